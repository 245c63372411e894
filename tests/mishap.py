"""dotmpi's command line, with something real going wrong at an exact moment.

    mishap.py WHAT FUNCTION RANK CALLS ARGUMENTS...

WHAT happens to RANK once it has entered dotmpi's FUNCTION and made CALLS more calls, or as it
leaves FUNCTION. A timer could not aim at stages that last a few milliseconds.
"""

import os
import resource
import signal
import sys

import psutil

import dotmpi.cli

PACKAGE = os.path.dirname(dotmpi.__file__)


def kill_one():
    os.kill(os.getpid(), signal.SIGKILL)


def kill_all():
    for rank in psutil.Process().parent().children():
        if rank.pid != os.getpid():
            rank.kill()
    kill_one()


def signal_mpirun():
    """As a scheduler would. The rank holds still until mpirun has passed the signal on."""
    woken, waker = os.pipe()
    os.set_blocking(waker, False)
    signal.set_wakeup_fd(waker)
    os.kill(os.getppid(), signal.SIGUSR1)
    os.read(woken, 1)


def hold():
    """Until the test closes standard input."""
    sys.stdin.read()


def exception():
    raise ZeroDivisionError("a bug on one rank")


def limit_file_size():
    resource.setrlimit(resource.RLIMIT_FSIZE, (8000, 8000))


def arm(what, function, calls):
    entered = False

    def strike():
        sys.settrace(None)
        print(f"{what.__name__} in {function}", file=sys.stderr, flush=True)
        what()

    def on_leaving(frame, event, _):
        if event == "return":
            strike()

    def on_call(frame, event, _):
        nonlocal entered, calls
        code = frame.f_code
        entering = not entered and code.co_name == function and code.co_filename.startswith(PACKAGE)
        entered |= entering
        calls -= entered
        if calls < 0:
            return strike()
        return on_leaving if entering else None

    sys.settrace(on_call)


if __name__ == "__main__":
    what, function, rank, calls, *arguments = sys.argv[1:]
    if int(rank) == dotmpi.environment.current_launch().rank:
        arm(globals()[what], function, int(calls))
    sys.exit(dotmpi.cli.main(arguments))
