"""One run for each output. The lock of a run that has died holds no other back."""

import fcntl
import json
import os
import secrets
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from clearstack.storage.model.errors import FileError
from clearstack.storage.places.paths import as_remote, is_remote, remove
from clearstack.storage.places.repeating import repeating

_RENEWAL, _EXPIRY = 15, 90  # seconds
_NO_LOCKS = (
    "locks do not work on the file system of the output or the scratch, and a lease is less sure: "
    "do not start two runs of one output"
)


class Lock(NamedTuple):
    is_held: Callable[[], bool]  # still: a user may delete a lock, and a lease may lapse
    warning: str | None = None


def _busy(target: Path) -> FileError:
    return FileError(f"another run is writing {target}: wait for it, or choose another output")


@contextmanager
def locked(folder: Path, target: Path) -> Iterator[Lock]:
    """Hold a working folder of the target: by a lock that ends with this process, or else by a lease."""
    path = folder / "lock"
    if is_remote(folder):
        with _lease(path, target) as is_held:
            yield Lock(is_held)
        return
    with os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666), "rb") as file:

        def is_there() -> bool:
            return path.exists() and os.path.samestat(os.fstat(file.fileno()), path.stat())

        if _take(file.fileno(), target):
            if not is_there():
                raise _busy(target)  # which has just finished, and taken the file away
            yield Lock(is_there)
            return
    with _lease(folder / "lease", target) as is_held:
        yield Lock(is_held, _NO_LOCKS)


def _take(descriptor: int, target: Path) -> bool:
    """False where the file system has no locks, as some on clusters."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError as error:
        raise _busy(target) from error
    except OSError:
        return False
    return True


@contextmanager
def _lease(path: Path, target: Path) -> Iterator[Callable[[], bool]]:
    """A file that its run renews. It lapses when that stops, or at once if the run was on this machine."""
    holder = {"host": _machine(), "pid": os.getpid(), "run": secrets.token_hex(8)}

    def claim() -> str:
        return json.dumps(holder | {"until": time.time() + _EXPIRY})

    def is_held() -> bool:
        return str(holder["run"]) in _claim_in(path)

    def renew() -> None:
        if is_held():
            path.write_text(claim())

    if path.exists():
        if _is_alive(_claim_in(path)):
            raise _busy(target)
        remove(path)
    try:
        _create(path, claim())
    except FileExistsError as error:
        raise _busy(target) from error
    try:
        with repeating(renew, _RENEWAL, FileError, OSError):
            yield is_held
    finally:
        if is_held():
            remove(path)


def _create(path: Path, text: str) -> None:
    if remote := as_remote(path):
        remote.create(text)
    else:
        with path.open("x") as file:
            file.write(text)


def _claim_in(path: Path) -> str:
    with suppress(FileNotFoundError, UnicodeError):
        if not path.read_text():  # its holder may be writing it
            time.sleep(1)
        return path.read_text()
    return ""


def _is_alive(claim: str) -> bool:
    try:
        holder = json.loads(claim)
        if holder["host"] == _machine():
            with suppress(PermissionError):
                os.kill(holder["pid"], 0)
        return bool(holder["until"] > time.time())
    except (ValueError, KeyError, ProcessLookupError):
        return False


def _machine() -> str:
    """Where process numbers mean the same. Containers may share a host's name, and not its processes."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {Path('/proc/self/ns/pid').readlink()}"
    except OSError:
        return socket.gethostname()
