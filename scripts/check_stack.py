"""Exit with 0 if this Python has what pip cannot supply, and otherwise say what it lacks."""

import importlib
import runpy
import sys
from pathlib import Path


def main() -> None:
    if sys.version_info < (3, 10):  # noqa: UP036 (any Python on PATH may be running this)
        sys.exit("it is older than Python 3.10")
    runpy.run_path(str(Path(__file__).parents[1] / "dotmpi" / "environment.py"))["prepare"]()
    try:
        # Login nodes may forbid starting MPI, and loading the libraries is proof enough.
        importlib.import_module("mpi4py").rc.initialize = False
        for name in ("ensurepip", "numpy", "mpi4py.MPI", "h5py"):
            importlib.import_module(name)
        importlib.import_module("petsc4py.lib").ImportPETSc()
        parallel = sys.modules["h5py"].get_config().mpi
    except Exception as error:  # a broken library may raise anything
        sys.exit(str(error))
    if not parallel:
        sys.exit("its h5py is a serial build")


if __name__ == "__main__":
    main()
