"""The process around a command: its signals, and how a failure becomes one line and an exit code."""

import atexit
import gc
import os
import signal
import sys
import threading
from typing import NoReturn

import typer

from clearstack.cli.commands import FAILED, INTERRUPTED, MISUSED, app
from clearstack.runtime.progress import printable
from clearstack.settings.failures import EXPECTED, JobFileError, explain


def _fail(message: str, status: int, *, escaped: bool = False) -> NoReturn:
    print(f"clearstack: {message if escaped else printable(message)}", file=sys.stderr)
    sys.exit(status)


def _repeat_lost_interrupt(lost: "sys.UnraisableHookArgs") -> None:
    """Python drops what is raised in a finalizer, and a signal may land in one."""
    if issubclass(lost.exc_type, KeyboardInterrupt):
        threading.Timer(0.01, os.kill, (os.getpid(), signal.SIGTERM)).start()
    else:
        sys.__unraisablehook__(lost)


def main() -> NoReturn:
    for library in ("OPENBLAS_NUM_THREADS", "OPENCV_FOR_THREADS_NUM"):  # so no idle pool is started
        os.environ.setdefault(library, "1")
    gc.set_threshold(100_000)  # the imports make a million objects and next to no garbage
    atexit.register(gc.freeze)  # nor is it worth half a second to collect them at the end
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    sys.unraisablehook = _repeat_lost_interrupt
    try:
        status = app(prog_name="clearstack", standalone_mode=False)
    except (KeyboardInterrupt, typer.Abort):
        status = INTERRUPTED
    except JobFileError as error:
        _fail("\n".join(map(printable, str(error).splitlines())), MISUSED, escaped=True)
    except EXPECTED as error:
        _fail(explain(error), FAILED)
    except typer.TyperException as error:
        _fail(f"{error.format_message().rstrip('.')} (see --help)", MISUSED)
    if status == INTERRUPTED:
        _fail("interrupted: the same command goes on from the finished tiles", INTERRUPTED)
    sys.exit(status)
