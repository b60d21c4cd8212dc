"""An input that workers decode into a store: a little ahead of the tiles, and deleted behind them."""

import asyncio
import bisect
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from clearstack.runtime.executors.executor import Task, frames_named
from clearstack.runtime.flow.piping import PipeReader
from clearstack.runtime.flow.site import Site
from clearstack.runtime.flow.supply import Deletion, untimed
from clearstack.runtime.plan import PART
from clearstack.storage.model.clip import Clip, Frame, Index, batch_length
from clearstack.storage.model.errors import FileError, InexactEntryError
from clearstack.storage.model.layout import Array
from clearstack.storage.store import arrays, pieces
from clearstack.storage.store.ledger import Notes, names_in
from clearstack.storage.store.pieces import Decoded, Decoder, Piece

_REFERENCES = 24  # frames that a video's decoder may hold


class Feed:
    """Without an `index`, a video is decoded from its start, and its length is known only at its end."""

    def __init__(self, site: Site, clip: Clip, index: Index | None, *, by_rows: bool = False) -> None:
        self._lane, self._timed, layout = site.lane, bool(clip.playback), clip.layout
        frames_from: Callable[[int], Iterator[Frame]] = partial(_from_the_start, clip)
        if index and index.length:
            layout, frames_from = replace(layout, length=index.length), index.frames_from
            self._pieces = pieces.from_entries(layout, index, PART)
        elif clip.seeks_exactly:
            self._pieces, frames_from = pieces.anywhere(layout, PART), partial(Clip.frames_from, clip)
        elif layout.slices or layout.kind == "image":
            self._pieces = pieces.in_turn(layout, PART)
        else:
            layout, self._pieces = replace(layout, length=arrays.ENDLESS), [Piece(range(PART), 0, True)]
        self.length = None if layout.length == arrays.ENDLESS else layout.length
        self.stack = arrays.input_stack(store := site.scratch / "frames", layout, by_rows=by_rows)
        self._notes, held = Notes(site.folder / "pieces"), Notes(store / "held")
        decoder = Decoder(frames_from, self.stack, self._notes, held)
        self._pipe = PipeReader(decoder) if clip.piped else None
        # A single picture is decoded as it is opened, and a worker should not keep it.
        self._parcel = site.parcel(self._pipe.for_workers if self._pipe else decoder, kept=layout.length > 1)
        self._noted, self._held = names_in(self._notes.folder), names_in(held.folder)  # by earlier runs
        self._kind = "decoding" if self._timed else "reading"
        self._memory = decoding_bytes(clip)
        self._decodings: dict[int, asyncio.Task[None]] = {}  # by the piece's number
        self._turns = defaultdict[int, asyncio.Lock](asyncio.Lock)  # among the pieces of an entry
        self._decoded: dict[int, Decoded] = {}
        self._seams: dict[int, str] = {}
        self._released = 0  # pieces

    async def reach(self, stop: int) -> int:
        while self.length is None and (last := self._pieces[-1]).frames.start < stop:
            count = len((await self._shown_by(len(self._pieces) - 1)).timing)
            if count < PART:
                self.length = last.frames.start + count
            elif last is self._pieces[-1]:
                self._pieces.append(last._replace(frames=range(last.frames.stop, last.frames.stop + PART)))
        return min(stop, arrays.ENDLESS if self.length is None else self.length)

    async def timing(self, frames: range) -> Array:
        if not self._timed:
            return untimed(frames)
        numbers = self._numbers_of(frames)
        timing = np.concatenate([one.timing for one in await self._lane.all(map(self._shown_by, numbers))])
        return timing[frames.start - self._pieces[numbers[0]].frames.start :][: len(frames)]

    async def provide(self, frames: range) -> None:
        for decoding in list(map(self._decoding_of, self._numbers_of(frames))):
            await decoding

    async def concealed(self, frames: range) -> list[int]:
        """The numbers of those among these frames that are."""
        shown = await self._lane.all(map(self._shown_by, self._numbers_of(frames)))
        return [number for decoded in shown for number in decoded.concealed if number in frames]

    def release(self, before: int) -> list[Deletion]:
        count = bisect.bisect_right(self._pieces, before, key=lambda piece: piece.frames.stop)
        numbers, self._released = range(self._released, count), max(count, self._released)
        for number in numbers:
            self._decodings.pop(number, None)
            self._held.discard(str(self._pieces[number].frames.start))
        return [self._parcel.call(Decoder.free, self._pieces[number]) for number in numbers]

    def _numbers_of(self, frames: range) -> range:
        after = partial(bisect.bisect_right, self._pieces, key=lambda piece: piece.frames.start)
        return range(after(frames.start) - 1, after(frames.stop - 1))

    def _decoding_of(self, number: int) -> asyncio.Task[None]:
        if number not in self._decodings:
            self._decodings[number] = self._lane.spawn(self._decode(self._pieces[number]))
        return self._decodings[number]

    async def _decode(self, piece: Piece) -> None:
        if str(piece.frames.start) in self._held and Decoded.noted(self._notes, piece):
            return
        if self._pipe:
            await self._pipe.decode(piece)
            return
        shared = piece.continued or piece.frames.start - piece.entry >= PART
        call, rank = self._parcel.call(Decoder.decode, piece), (0, piece.frames.start)
        task = Task(self._kind, frames_named(piece.frames), call, self._memory, rank)
        async with self._turns[piece.entry]:
            await self._lane.run(task._replace(affinity=(id(self), piece.entry) if shared else None))

    async def _shown_by(self, number: int) -> Decoded:
        """From a piece's note, so one that an earlier run has decoded is not decoded for this."""
        piece = self._pieces[number]
        if number in self._decoded:
            return self._decoded[number]
        if not (str(piece.frames.start) in self._noted and (decoded := Decoded.noted(self._notes, piece))):
            await self._decoding_of(number)
            if not (decoded := Decoded.noted(self._notes, piece)):
                raise FileError(f"a note in {self._notes.folder} is damaged: run this again, which mends it")
        if any(self._seams.setdefault(first, mark) != mark for first, mark in decoded.seams.items()):
            raise InexactEntryError("a key frame gives other frames than a decoding from the start")
        return self._decoded.setdefault(number, decoded)


def decoding_bytes(clip: Clip) -> int:
    """The memory of the task that decodes a piece."""
    frames = 3 * batch_length(clip.layout, 4) + _REFERENCES * bool(clip.container)
    return min(frames, 3 * clip.layout.length) * clip.layout.bytes_per_frame


def _from_the_start(clip: Clip, entry: int) -> Iterator[Frame]:
    return clip.frames()
