"""Compiled kernels on disk, safe from damage and from processes that compile at the same time.

Numba's own files share an index, which two writers can point at the wrong code, and have no checksum.
"""

import hashlib
import os
import pickle
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numba
from numba.core import serialize


@cache
def kernel_version() -> str:
    """Numba does not notice when a callee in another file changes, so this hashes them all."""
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


@cache
def cache_folder() -> Path | None:
    """A writable folder for this version of the kernels, if there is one."""
    try:
        root = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(
            root, "clearstack", f"{kernel_version()}-{numba.__version__}-{sys.implementation.cache_tag}"
        )
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        return None
    return folder


class Entries(NamedTuple):
    """One kernel's: a file for each signature and CPU, which appears whole or not at all."""

    stem: Path

    def _path(self, key: Any) -> Path:
        return Path(f"{self.stem}-{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}")

    def load(self, key: Any) -> Any:
        try:
            content = self._path(key).read_bytes()
        except OSError:
            return None
        return pickle.loads(content[32:]) if hashlib.sha256(content[32:]).digest() == content[:32] else None

    def save(self, key: Any, data: Any) -> None:
        content = serialize.dumps(data)
        with suppress(OSError):  # a full disk only costs the next run its time
            with tempfile.NamedTemporaryFile(dir=self.stem.parent, delete=False) as file:
                file.write(hashlib.sha256(content).digest() + content)
            Path(file.name).replace(self._path(key))
