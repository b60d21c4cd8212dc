"""The log of a run: a line of JSON for each event, written as it happens. docs/clusters.md lists them."""

import json
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from clearstack.runtime.progress import Progress
from clearstack.settings.failures import explain
from clearstack.settings.version import __version__
from clearstack.storage.model.errors import FileError

FORMAT = 1
_START = b'{"time": '
_PROGRESS_SECONDS = 10


class _Log:
    def __init__(self, descriptor: int) -> None:
        self._descriptor, self._lock = descriptor, threading.Lock()
        self._due: dict[str | None, float] = {}  # the next line on the progress of each input

    def write(self, event: dict[str, Any]) -> None:
        """A log that can take no more is no reason to stop the work."""
        if event["event"] == "progress" and event["done"] < event["total"]:
            if time.monotonic() < self._due.get(event.get("input"), 0):
                return
            self._due[event.get("input")] = time.monotonic() + _PROGRESS_SECONDS
        with self._lock, suppress(OSError):
            line = json.dumps({"time": datetime.now(UTC).isoformat(timespec="milliseconds"), **event})
            os.write(self._descriptor, f"{line}\n".encode())

    def close(self) -> None:
        with self._lock:
            os.close(self._descriptor)
            self._descriptor = -1


@contextmanager
def logged(progress: Progress, path: Path | None, **facts: Any) -> Iterator[Progress]:
    """The same progress, with the log among its listeners. The `facts` go into the first line."""
    if not path:
        yield progress
        return
    log = _Log(_opened(path))
    log.write({"event": "start", "format": FORMAT, "version": __version__, **facts})
    try:
        yield replace(progress, listeners=[*progress.listeners, log.write])
        log.write({"event": "end"})
    except BaseException as error:
        log.write(
            {"event": "error", "text": explain(error)}
            if isinstance(error, Exception)
            else {"event": "interrupted"}
        )
        raise
    finally:
        log.close()


def _opened(path: Path) -> int:
    if str(path).startswith("s3:/"):
        raise FileError("a log is appended to, which S3 cannot do: give a file on this machine")
    if path.is_file():
        with path.open("rb") as file:
            if not _START.startswith(file.read(len(_START))):
                raise FileError(f"{path} exists, and is not a log of Clearstack's: choose another name")
    try:
        return os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o666)
    except OSError as error:
        raise FileError(f"cannot write the log {path} ({error.strerror}): choose another name") from error
