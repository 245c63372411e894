"""The process's entry point, for `python -m dotmpi` and the `dotmpi` script."""

import gc
import sys


def run() -> None:
    # Loading the libraries makes a million objects and no garbage, and a small run is mostly
    # loading; looking for cycles among them, then and at exit, would take a fifth of its time.
    gc.set_threshold(200_000, 5, 100)
    from dotmpi.cli import main

    status = main()
    gc.freeze()
    sys.exit(status)


if __name__ == "__main__":
    run()
