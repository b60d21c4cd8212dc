"""One file whose pixels lie at offsets that are known in advance.

The parts write the pixels, and the join writes all else: the skeleton.
"""

import fcntl
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from io import RawIOBase
from pathlib import Path
from typing import BinaryIO, Protocol

from clearstack.storage.formats.assembly.sparse import SparseFile
from clearstack.storage.formats.assembly.staging import BLOCK, Staging
from clearstack.storage.model.clip import Clip, Frame
from clearstack.storage.model.writers import Extent, Parts
from clearstack.storage.places.paths import sync

RECORD_ROOM = 32 << 10  # bytes that a format keeps free, if it has the record ahead of the pixels

Numbered = Iterable[tuple[int, Frame]]
Piece = tuple[int, memoryview]  # an offset in the file, and the bytes that belong there


class Places(Protocol):
    """Where a file has its pixels, and in what form."""

    def runs(self) -> list[range]:
        """The offsets of all bytes that the frames give."""

    def pieces(self, frames: Numbered) -> Iterator[Piece]: ...


LayOut = Callable[[Clip, SparseFile], Places]  # writes a clip's file but for the pixels


def skeleton_in_parts(lay_out: LayOut, clip: Clip, folder: Path) -> Parts:
    """The places are those of no record, since the record may change from run to run."""
    staging, places = Staging(folder), lay_out(replace(clip, record={}), SparseFile())
    return Parts(partial(_write_part, places, staging.output), partial(_join, lay_out, places, staging))


def _write_part(places: Places, path: Path, clip: Clip, numbers: range) -> list[Extent]:
    written = []
    with _opened(path) as file:
        for offset, content in places.pieces(zip(numbers, clip.frames(), strict=True)):
            with _locked(file, offset, len(content)):
                file.seek(offset)
                file.write(content)
                file.flush()
            written.append(range(offset, offset + len(content)))
    sync(path.parent)
    return [Extent(path, run.start, len(run)) for run in _merged(written)]


def _join(lay_out: LayOut, places: Places, staging: Staging, clip: Clip, parts: Sequence[range]) -> Path:
    skeleton, path = SparseFile(), staging.output
    runs = lay_out(clip, skeleton).runs()
    if runs != places.runs():
        path = _moved(staging, places.runs(), runs)
    with _opened(path) as file:
        start = 0
        for run in [*_merged(runs), range(skeleton.size, skeleton.size)]:
            _copy(skeleton, range(start, run.start), file, start)
            start = run.stop
        file.truncate(skeleton.size)
    return path


def _moved(staging: Staging, old: list[range], new: list[range]) -> Path:
    """For a record that outgrew its room. The pixels go into another file, so that the parts stay valid."""
    path = staging.aside / "moved"
    with staging.drafting(path) as draft, staging.output.open("rb") as source, draft.open("wb") as file:
        for before, after in zip(old, new, strict=True):
            _copy(source, before, file, after.start)
    return path


@contextmanager
def _opened(path: Path) -> Iterator[BinaryIO]:
    """Whoever comes first makes the file, and no one empties it."""
    with os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT, 0o666), "wb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


@contextmanager
def _locked(file: BinaryIO, offset: int, size: int) -> Iterator[None]:
    """Without a lock, NFS may write back whole pages, with stale bytes of another machine's part."""
    with suppress(OSError):  # some file systems have no locks
        fcntl.lockf(file, fcntl.LOCK_EX, size, offset)
    yield
    with suppress(OSError):
        fcntl.lockf(file, fcntl.LOCK_UN, size, offset)


def _copy(source: RawIOBase | BinaryIO, run: range, target: BinaryIO, offset: int) -> None:
    source.seek(run.start)
    target.seek(offset)
    for position in run[::BLOCK]:
        target.write(source.read(min(BLOCK, run.stop - position)))


def _merged(runs: Iterable[range]) -> list[range]:
    """In order, with neighbours as one."""
    merged: list[range] = []
    for run in sorted(runs, key=lambda run: run.start):
        start = merged.pop().start if merged and merged[-1].stop == run.start else run.start
        merged.append(range(start, run.stop))
    return merged
