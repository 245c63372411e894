#!/usr/bin/env bash
# Makes .venv on top of a Python that has MPI, PETSc and parallel HDF5, and installs dotmpi in it.
# The distribution's packages are installed only when no such Python is found.
set -euo pipefail
cd "$(dirname "$0")/.."

debian_stack=(python3-venv python3-numpy python3-scipy python3-mpi4py python3-petsc4py-real
    python3-h5py-mpi python3-h5py openmpi-bin libopenblas0-pthread)

has_stack() {
    "$1" scripts/check_stack.py || return
    command -v mpirun >/dev/null || command -v srun >/dev/null ||
        { echo "neither mpirun nor srun is on PATH" >&2 && false; }
}

choose_python() {
    if [[ -n ${PYTHON:-} ]]; then
        python=$PYTHON
    else
        for python in python3 /usr/bin/python3; do
            has_stack "$python" 2>/dev/null && return
        done
        scripts/install-packages.sh "${debian_stack[@]}"
    fi
    local reason
    if ! reason=$(has_stack "$python" 2>&1); then
        echo "dotmpi cannot be set up on $python: $reason. See docs/install.md." >&2
        exit 1
    fi
}

make_venv() {
    echo "Making .venv on $(command -v "$python")" >&2
    "$python" -m venv --clear --system-site-packages .venv
    # A venv made from a venv sees only the base Python's packages, and the stack may be in between.
    local packages='import sysconfig; print(sysconfig.get_path("platlib"))'
    if "$python" -c 'import sys; sys.exit(sys.prefix == sys.base_prefix)'; then
        "$python" -c "$packages" >"$(.venv/bin/python -c "$packages")/stack.pth"
    fi
}

if [[ -n ${PYTHON:-} || ! -x .venv/bin/pip ]] || ! has_stack .venv/bin/python 2>/dev/null; then
    choose_python
    if [[ $(command -v "$python") == "$PWD"/.venv/* || $python == .venv/* ]]; then
        echo "PYTHON must name a Python outside .venv, which is made anew from it." >&2
        exit 1
    fi
    make_venv
fi

# mpi4py, petsc4py and h5py were compiled against this NumPy, so pip must leave it in place.
numpy=$(.venv/bin/python -c 'import numpy; print(numpy.__version__)')
echo "Installing dotmpi and its Python libraries, on NumPy $numpy" >&2
.venv/bin/python -m pip install --quiet --disable-pip-version-check "numpy==$numpy" --editable '.[dev]'
# pip compiles what it copies, but not an editable package, and Python may be told not to.
.venv/bin/python -m compileall -q dotmpi

# Root's mpirun needs a variable, which no file of Open MPI's can supply. See the wrapper's header.
wrapper=/usr/local/bin/mpirun
if ((EUID == 0)) && [[ $(command -v mpirun) == /usr/bin/mpirun && ! -e $wrapper ]] &&
    [[ $(mpirun --version) == *"Open MPI"* ]]; then
    install -D --mode=755 scripts/mpirun-as-root.sh "$wrapper"
    echo "Installed $wrapper, which lets root run dotmpi under Open MPI. Delete it to undo." >&2
fi
