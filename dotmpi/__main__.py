"""The process's entry point, for `python -m dotmpi` and the `dotmpi` script."""

import gc
import os
import sys


def run() -> None:
    # Loading the libraries makes a million objects and no garbage, and a small run is mostly
    # loading; looking for cycles among them, then and at exit, would take a fifth of its time.
    gc.set_threshold(200_000, 5, 100)
    from dotmpi.cli import main

    try:
        status = main()
        sys.stdout.flush()
    except BrokenPipeError:  # as under `| head`; the work is done and saved
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = 0
    gc.freeze()
    sys.exit(status)


if __name__ == "__main__":
    run()
