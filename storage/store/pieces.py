"""Decoding a clip into a store a piece at a time: anywhere, and in any order.

A video's pieces start at key frames. The first frames after each are decoded twice, once from that key frame
and once from the one before, which shows whether it can be entered exactly.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from clearstack.storage.model.clip import Frame, Index, planes_of
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.layout import Array, Layout
from clearstack.storage.model.stack import Stack
from clearstack.storage.places.fingerprints import digest
from clearstack.storage.places.paths import remove
from clearstack.storage.store import arrays
from clearstack.storage.store.ledger import Notes, checksum_of


class Piece(NamedTuple):
    """The frames that one task writes. They share no chunk with another piece."""

    frames: range
    entry: int  # the frame at which their decoding starts
    continued: bool = False  # whether the next piece has the same entry
    seams: tuple[range, ...] = ()  # the frames to compare with another piece's


class Decoded(NamedTuple):
    """What decoding a piece has shown."""

    timing: Array  # each frame's start and duration, and whether it is interlaced
    seams: dict[int, str]  # a checksum for each, by its first frame
    concealed: Sequence[int] = ()  # the numbers of such frames

    @staticmethod
    def noted(notes: Notes, piece: Piece) -> "Decoded | None":
        if not (document := notes.read(piece.frames.start)):
            return None
        timing, seams, *concealed = document  # which older notes lack
        return Decoded(np.array(timing, np.int64).reshape(-1, 3), dict(seams), *concealed)


def anywhere(layout: Layout, size: int) -> list[Piece]:
    """The pieces of a clip that can be read from any frame on."""
    return [Piece(range(span.start, span.stop), span.start) for span in layout.spans(size)]


def in_turn(layout: Layout, size: int) -> list[Piece]:
    """The pieces of a clip that can be read only from its start."""
    return [Piece(piece.frames, 0, piece.frames.stop < layout.length) for piece in anywhere(layout, size)]


def from_entries(layout: Layout, index: Index, size: int) -> list[Piece]:
    """The pieces of a video. A long way from one entry to the next makes several."""
    chunk, entries = arrays.input_chunk(layout)[0], [0]
    for entry in map(int, index.entries):
        if entries[-1] + size <= entry <= layout.length - size // 4:
            entries.append(entry)
    seams = [range(entry, entry + index.overlap) for entry in entries[1:]]
    edges = [0, *(-(-seam.stop // chunk) * chunk for seam in seams), layout.length]
    pieces = []
    for number, (entry, (first, last)) in enumerate(zip(entries, itertools.pairwise(edges), strict=True)):
        cuts = [first, *range(first + size, last - size // 2, size), last]
        for start, stop in itertools.pairwise(cuts):
            own = seams[max(number - 1, 0) : number] * (start == first)
            following = seams[number : number + 1] * (stop == last)
            pieces.append(Piece(range(start, stop), entry, stop < last, (*own, *following)))
    return pieces


@dataclass(frozen=True)
class Decoder:
    """All that a worker needs to decode a piece, or to delete one."""

    frames_from: Callable[[int], Iterator[Frame]]
    stack: Stack  # endless, if the length is not known
    notes: Notes  # which outlast the pieces
    held: Notes  # which of them the store has
    # A decoding that the next piece can go on with, if it comes to this process, and the frame that is next.
    _paused: dict[int, tuple[int, Iterator[Frame]]] = field(default_factory=dict)

    def __reduce__(self) -> tuple[type["Decoder"], tuple[object, ...]]:
        return Decoder, (self.frames_from, self.stack, self.notes, self.held)

    def decode(self, piece: Piece) -> None:
        position, frames = self._paused.pop(piece.entry, (arrays.ENDLESS, iter(())))
        if position > piece.frames.start:
            position, frames = piece.entry, self.frames_from(piece.entry)
        checksums, concealed = dict[int, tuple[str, int, int]](), list[int]()

        def own_frames() -> Iterator[Frame]:
            for number, frame in zip(range(position, piece.frames.stop), frames, strict=False):
                if any(number in seam for seam in piece.seams):
                    checksums[number] = checksum_of(frame.planes), frame.start, frame.duration
                if number in piece.frames:
                    concealed.extend([number] * frame.concealed)
                    yield frame

        timing = self._write(piece.frames.start, own_frames())
        self._check_end(piece, len(timing), frames)
        if piece.continued and len(timing) == len(piece.frames):
            self._paused[piece.entry] = piece.frames.stop, frames
        seams = [(seam.start, digest([checksums[number] for number in seam])) for seam in piece.seams]
        self.notes.write(piece.frames.start, [timing, seams, concealed])
        self.held.write(piece.frames.start, True)

    def free(self, piece: Piece) -> None:
        remove(self.held.entry(piece.frames.start))
        arrays.free(self.stack, piece.frames)

    def _write(self, start: int, frames: Iterator[Frame]) -> list[tuple[int, int, bool]]:
        layout, timing = self.stack.layout, list[tuple[int, int, bool]]()
        while batch := list(itertools.islice(frames, arrays.input_chunk(layout)[0])):
            self.stack.write((slice(start, start := start + len(batch)), *layout.box[1:]), planes_of(batch))
            timing += [(int(frame.start), int(frame.duration), bool(frame.interlaced)) for frame in batch]
        return timing

    def _check_end(self, piece: Piece, count: int, rest: Iterator[Frame]) -> None:
        """Asking for a frame beyond the last also lets the reader check the end of its file."""
        length = self.stack.layout.length
        if length != arrays.ENDLESS and (
            count < len(piece.frames) or (piece.frames.stop == length and next(rest, None))
        ):
            raise FileError(f"the input no longer has {length} frames: run this again once it is complete")
