"""Compiled kernels on disk, safe from damage and from processes that compile at the same time.

Numba's own files share an index, which two writers can point at the wrong code, and have no checksum.
Nor does it read a folder that it cannot write.
"""

import hashlib
import os
import pickle
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult

_CHECKSUM_BYTES = hashlib.sha256().digest_size


@cache
def kernel_version() -> str:
    """A kernel holds callees and constants from other files, so this hashes all of the tasks."""
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


class KernelCache(NullCache):
    """One kernel's files: one for each signature and CPU, whoever compiled it, and wherever."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Numba would first import all that it can compile, which takes as long as a tile.
        name = self._file_name(sig, target_context.codegen())
        for folder in _folders():
            if content := _read_intact(folder / name):
                return CompileResult._rebuild(target_context, *pickle.loads(content))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:  # these are addresses in this process
            return
        name, content = self._file_name(sig, cres.codegen), serialize.dumps(cres._reduce())
        for folder in _folders():
            with suppress(OSError):  # a full or read-only disk only costs the next run its time
                _write_whole(folder / name, content)
                return

    def _file_name(self, signature: Any, codegen: Any) -> str:
        function, cpu = self._function, codegen.magic_tuple()
        key = repr((signature, cpu, function.__code__.co_code))
        return f"{function.__module__}.{function.__name__}-{hashlib.sha256(key.encode()).hexdigest()[:16]}"


@cache
def _folders() -> tuple[Path, ...]:
    """The folders for this version of the kernels, as far as the first that can be written."""
    version = f"{kernel_version()}-{numba.__version__}-{sys.implementation.cache_tag}"
    folders = []
    for root in _roots():
        folders.append(folder := root / "clearstack" / version)
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            break
    return tuple(folders)


def _roots() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
    with suppress(RuntimeError):  # a container's user may have no home
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")


def _read_intact(path: Path) -> bytes | None:
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return content if hashlib.sha256(content).digest() == checksum else None


def _write_whole(path: Path, content: bytes) -> None:
    draft = path.with_name(f".{uuid.uuid4().hex}")  # a file from `tempfile` would be closed to other users
    try:
        draft.touch(0o644, exist_ok=False)
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
