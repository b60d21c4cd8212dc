"""One run for each output. The lock of a run that has died holds no other back."""

import fcntl
import json
import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from clearstack.storage.model.errors import FileError
from clearstack.storage.places.repeating import repeating
from clearstack.storage.places.s3 import S3Path

_RENEWAL, _EXPIRY = 15, 90  # seconds


def _busy(target: object) -> FileError:
    return FileError(f"another run is writing {target}: wait for it, or choose another output")


@contextmanager
def file_lock(path: Path, target: Path) -> Iterator[None]:
    """Hold the lock file of a target. The system releases it when the process ends."""
    try:
        path.parent.mkdir(exist_ok=True)
        lock = path.open("w")
    except OSError as error:
        raise FileError(
            f"cannot write in {target.parent} ({error.strerror}): choose another output"
        ) from error
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError as error:
            raise _busy(target) from error
        except OSError:
            pass  # some cluster file systems have no locks
        if not path.exists() or not os.path.samestat(os.fstat(lock.fileno()), path.stat()):
            raise _busy(target)  # which has just finished, and taken the file away
        yield


@contextmanager
def lease(path: S3Path, target: object) -> Iterator[None]:
    """An object that its run renews. It lapses when that stops, or at once if the run was on this machine."""

    def claim() -> str:
        return json.dumps({"host": socket.gethostname(), "pid": os.getpid(), "until": time.time() + _EXPIRY})

    with suppress(FileNotFoundError):
        if _is_alive(path.read_text()):
            raise _busy(target)
        path.remove()
    try:
        path.create(claim())
    except FileExistsError as error:
        raise _busy(target) from error
    try:
        with repeating(lambda: path.write_text(claim()), _RENEWAL, FileError):
            yield
    finally:
        path.remove()


def _is_alive(claim: str) -> bool:
    try:
        holder = json.loads(claim)
        if holder["host"] == socket.gethostname():
            with suppress(PermissionError):
                os.kill(holder["pid"], 0)
        return bool(holder["until"] > time.time())
    except (ValueError, KeyError, ProcessLookupError):
        return False
