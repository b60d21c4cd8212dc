"""Going past a video's damage, with a frame for each that it had before, at its own time.

Decoding is as ever up to the first sign of damage. What is left of that group of pictures is then salvaged,
always from the key frame before its own. So it is the same wherever the decoding started.
"""

import itertools
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import av
import numpy as np

from clearstack.storage.formats.video.decoding import Picture, Pictures, Video
from clearstack.storage.formats.video.entering import Entrances
from clearstack.storage.formats.video.salvaging import Salvage
from clearstack.storage.formats.video.structure.demuxing import packets_from
from clearstack.storage.formats.video.structure.losses import Damage, Pace
from clearstack.storage.formats.video.structure.transport import LONGEST_PAUSE
from clearstack.storage.formats.video.timing.joins import Joins
from clearstack.storage.formats.video.timing.stamps import wrapped
from clearstack.storage.model.clip import Frame
from clearstack.storage.model.errors import DamagedVideoError, InexactEntryError

Slots = Generator[Picture | None, None, None]  # one for each frame, and None for one that is lost

_NEAR = 16  # packets, within which a gap may come of damage


class _Mark(NamedTuple):
    """How far the decoding had come at a frame."""

    number: int  # of the furthest packet that has given one
    time: int | None
    position: int

    def is_past(self, number: int, time: int | None) -> bool:
        """Whether a frame is earlier, both by its packet and by its time."""
        return number < self.number and time is not None and self.time is not None and time < self.time


class _Stamps:
    """Follows the packets that go to a decoder, to tell the times of the frames that come from it."""

    def __init__(self, lag: int | None, salvage: Salvage) -> None:
        self._lag, self._salvage = lag, salvage  # only an AVI has a lag
        self._waiting, self._recent = deque[int](), deque[int](maxlen=_NEAR)
        self.count = self.position = 0

    @property
    def latest(self) -> int:
        return max(self._recent, default=0)

    def has_troubles_near(self, number: int) -> bool:
        """From a little before this packet on."""
        return not self._salvage.troubles.isdisjoint(range(number - _NEAR, self.count))

    def noting(self, packets: Iterator[Any]) -> Iterator[Any]:
        for packet in (packet for packet in packets if packet.size):
            if (time := packet.pts if self._lag is None else packet.dts) is not None:
                self._recent.append(time)
            self._waiting.append(packet.dts or 0)
            self.count, self.position = self.count + 1, packet.pos or self.position
            yield packet
            if self.count - 1 in self._salvage.refused:
                self._waiting.pop()
            while len(self._waiting) > (self._lag or 0):  # a frame was dropped with no error
                self._waiting.popleft()

    def of(self, frame: av.VideoFrame) -> int | None:
        """An AVI has only the times of its packets, which the frames take in turn."""
        if self._lag is None:
            return frame.pts
        return self._waiting.popleft() if self._waiting else None


@dataclass(frozen=True)
class InTurn:
    """Conceals a video that cannot be entered. Nothing lists its frames, so lost ones show as gaps."""

    video: Video
    damage: Damage
    pace: Pace

    def frames(self, first: int = 0) -> Iterator[Frame]:
        return self.video.frames_of(self.pictures(first), first)

    def pictures(self, first: int) -> Pictures:
        count = 0
        if not self.damage.found:
            with suppress(av.FFmpegError, DamagedVideoError), closing(self.video.pictures(first)) as pictures:
                for picture in pictures:
                    yield picture
                    count += 1
                return
        with packets_from(self.video.path, "", None, self.damage.found) as packets:
            salvaged = enumerate(self._filled(packets))
            wanted = (one for number, one in salvaged if not self._is_before(first, number, one.frame))
            yield from itertools.islice(wanted, count, None)

    def _is_before(self, first: int, number: int, frame: av.VideoFrame) -> bool:
        return (
            number < first if frame.pts is None else bool(first) and frame.pts < self.video.time_before(first)
        )

    def _filled(self, packets: Iterator[Any]) -> Iterator[Picture]:
        video = self.video
        salvage = Salvage(self.damage, picky=False, joins=Joins(lambda: video.recordings))
        stamps, last = _Stamps(video.origin, salvage), None
        mark = _Mark(-1, self.damage.first, 0)
        for number, picture in salvage.pictures(stamps.noting(packets)):
            if picture.concealed and not video.fits(picture.frame):
                continue
            time = stamps.of(picture.frame)
            if mark.is_past(number, time) and stamps.has_troubles_near(number):
                continue  # the decoder held it back over a hole, and its place is filled
            before, mark = mark, _Mark(max(number, mark.number), time, stamps.position)
            if stamps.has_troubles_near(before.number) and (last or self.damage.first is not None):
                yield from _repeated(video, last or picture, self._lost(before, mark, salvage.refused))
            last = picture._replace(frame=_placed(video, picture.frame, mark.time))
            yield last
        if last:
            yield from _repeated(video, last, self._lost_at_end(mark, stamps, salvage.refused))

    def _lost(self, before: _Mark, after: _Mark, refused: set[int]) -> Sequence[int | None]:
        """The times of the frames between two. Where there are none, each packet that failed was a frame."""
        if before.time is None or after.time is None:
            return [None] * len(refused.intersection(range(before.number + 1, after.number)))
        if not self.pace.is_outage(after.time - before.time, after.position - before.position):
            return []
        if self._is_join(before.time, after.time):
            return []
        if before.number < 0:
            return self.pace.down_to(after.time, before.time)
        return self.pace.between(before.time, after.time)

    def _is_join(self, before: int, after: int) -> bool:
        """The sound is moved up to the last recording there, so no frames may come between."""
        if after - before <= LONGEST_PAUSE * self.pace.second or not self.video.recordings:
            return False
        return not any(
            min(wrapped(before - first), wrapped(last - after)) >= 0
            for first, last, *_ in self.video.recordings
        )

    def _lost_at_end(self, last: _Mark, stamps: _Stamps, refused: set[int]) -> Sequence[int | None]:
        if last.time is None:
            return self._lost(last, last._replace(number=stamps.count), refused)
        ends = [self.damage.end or last.time]
        if stamps.has_troubles_near(last.number) and self.pace.is_outage(stamps.latest - last.time, 0):
            ends.append(stamps.latest + int(self.pace.ticks))
        return self.pace.up_to(last.time, max(ends))


@dataclass(frozen=True)
class ByGroups:
    """Conceals a video whose index has all its frames."""

    entrances: Entrances
    in_turn: InTurn  # should the index prove wrong

    def frames_from(self, entry: int) -> Iterator[Frame]:
        return self.entrances.video.frames_of(self._pictures(entry), entry)

    def frames(self, first: int = 0) -> Iterator[Frame]:
        return self.entrances.video.frames_of(self._from_about(first), first)

    def _from_about(self, first: int) -> Pictures:
        video, starts, count = self.entrances.video, self.entrances.starts, 0
        times = starts if video.origin is None else starts - starts[0]
        number = int(np.searchsorted(times, video.time_before(first))) if first else 0
        with suppress(InexactEntryError), closing(self._pictures(number)) as pictures:
            for picture in pictures:
                yield picture
                count += 1
            return
        with closing(self.in_turn.pictures(first)) as pictures:
            yield from itertools.islice(pictures, count, None)

    def _pictures(self, first: int) -> Pictures:
        entrances, last = self.entrances, None
        starts, at = entrances.starts, entrances.at(first)
        with closing(self._slots(at)) as slots:
            for number, slot in enumerate(slots, int(entrances.entries[at])):
                last = slot or last or self._stand_in(at)
                if number >= first:
                    yield slot or Picture(self._at_time(last.frame, int(starts[number])), True)

    def _at_time(self, frame: av.VideoFrame, start: int) -> av.VideoFrame:
        video = self.entrances.video
        _placed(video, frame, start - int(self.entrances.starts[0])).pts = start
        return frame

    def _stand_in(self, at: int) -> Picture:
        """For a lost frame at an entry: the last before it that is not lost, or else the first after."""
        for earlier in reversed(range(at)):
            with closing(self._slots(earlier)) as slots:
                if found := deque(filter(None, itertools.islice(slots, len(self._group(earlier)))), 1):
                    return found[0]
        with closing(self._slots(at)) as slots:
            if not (first := next(filter(None, slots), None)):
                raise self.entrances.inexact(0)
            return first

    def _group(self, at: int) -> range:
        """The frames from an entry to the next."""
        entries = self.entrances.entries
        return range(entries[at], entries[at + 1] if at + 1 < len(entries) else self.entrances.length)

    def _slots(self, at: int) -> Slots:
        entrances = self.entrances
        while at < len(entrances.entries):
            number = int(entrances.entries[at])
            with suppress(av.FFmpegError, InexactEntryError), closing(entrances.pictures(at)) as pictures:
                for picture in pictures:
                    if not entrances.video.fits(picture.frame):
                        break
                    yield picture
                    number += 1
                else:
                    return
            at = entrances.at(number)
            with closing(self._salvaged(at)) as slots:
                yield from itertools.islice(slots, number - self._group(at).start, None)
            at += 1

    def _salvaged(self, at: int) -> Slots:
        """A damaged key frame is concealed with the frames before it, so the decoder is given those first."""
        entrances, group, run_up = self.entrances, self._group(at), max(at - 1, 0)
        starts, salvage = entrances.starts, Salvage(entrances.damage, picky=entrances.picky)

        def lost(count: int) -> list[None]:
            if count and not (salvage.troubles or entrances.damage.found):
                raise entrances.inexact(group.start)  # since packets are not frames, as without concealing
            return [None] * count

        due = group.start
        with entrances.packets(run_up) as packets:
            for _, (frame, concealed) in salvage.pictures(packets, int(entrances.keys[run_up])):
                number = -1 if frame.pts is None else int(np.searchsorted(starts, frame.pts))
                if number >= group.stop:
                    break
                if number < due or starts[number] != frame.pts:
                    continue
                if entrances.video.fits(frame) or not salvage.troubles:
                    yield from lost(number - due)
                    yield Picture(self._at_time(frame, int(starts[number])), concealed)
                    due = number + 1
        yield from lost(group.stop - due)


def _repeated(video: Video, picture: Picture, times: Sequence[int | None]) -> Iterator[Picture]:
    return (Picture(_placed(video, picture.frame, time), True) for time in times)


def _placed(video: Video, frame: av.VideoFrame, time: int | None) -> av.VideoFrame:
    """The frame with this time, also where the clock of an AVI reads it."""
    frame.pts, frame.dts = time, None if time is None else time + (video.origin or 0)
    return frame
