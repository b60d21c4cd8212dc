"""Putting the recordings that were joined in one MPEG stream on one clock.

The picture tells where they meet. All streams of a recording then move by as much, and so stay in step.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from fractions import Fraction
from itertools import islice, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import av
import numpy as np

from clearstack.storage.formats.video.structure.demuxing import demuxed, main_stream, open_container
from clearstack.storage.formats.video.structure.losses import Pace
from clearstack.storage.formats.video.structure.transport import LONGEST_PAUSE, SECOND
from clearstack.storage.formats.video.structure.wholeness import is_broken_between
from clearstack.storage.formats.video.timing.stamps import UNKNOWN, Stamps, stamps_of, wrapped
from clearstack.storage.model.layout import Array

JOINABLE = ("mpegts", "mpeg", "hls")  # demuxers. In all others, a step forward is a pause.
_REORDERING = SECOND // 2  # by which frames may go back within a group
_PADDING = SECOND // 10  # by which an encoder's sound outlasts its picture, at both ends together
_PLACES = 16
_JITTER = SECOND // 500
_MUXING_LAG = 50  # packets, by which one stream's jump may lie beside the picture's


class Recording(NamedTuple):
    """In ticks of the file's own clock."""

    first: int  # the start of its first frame
    last: int  # and of its last
    shift: int  # which puts it after the one before
    position: int  # the byte of its first packet


class Timeline(NamedTuple):
    """A file's recordings, and the stamps of its streams on one clock."""

    recordings: Sequence[Recording]
    stamps: dict[int, Stamps]
    jumps: bool = False  # whether those are other times than the file's

    def retimed(self, packets: Iterable[Any]) -> Iterator[Any]:
        """The packets of any of the streams, from their start. Those that a join overlaps are left out."""
        counts = dict.fromkeys(self.stamps, 0)
        for packet in packets:
            if self.jumps and packet.size and (index := packet.stream.index) in counts:
                stamps, number = self.stamps[index], counts[index]
                counts[index] += 1
                if not stamps.shown[number]:
                    continue
                packet.dts, packet.pts = int(stamps.dts[number]), int(stamps.pts[number])
            yield packet


UNREAD = Timeline((), {})  # which leaves all times as they are


class Joins:
    """Follows a video's packets. `recordings` is asked only where their clock jumps.

    A decoder starts afresh at a join. Else, short of a key frame there, it mixes frames from both sides.
    """

    def __init__(self, recordings: Callable[[], Sequence[Recording]]) -> None:
        self._recordings, self._last = recordings, UNKNOWN

    def at(self, packet: Any) -> bool:
        """Whether it starts another recording."""
        if packet.dts is None:
            return False
        last, self._last = self._last, packet.dts
        if last == UNKNOWN or 0 < packet.dts - last <= LONGEST_PAUSE * SECOND // 2:
            return False
        return any(packet.pos == recording.position for recording in self._recordings()[1:])


def is_joinable(container: Any) -> bool:
    ticks = {stream.time_base for stream in container.streams}
    return container.format.name in JOINABLE and all(tick == Fraction(1, SECOND) for tick in ticks)


def has_leap(starts: Array, demuxer: str, period: int) -> bool:
    """Whether frames at these times may be of several recordings."""
    return demuxer in JOINABLE and bool((np.diff(np.sort(starts)) > LONGEST_PAUSE * SECOND + period).any())


def seems_joined(path: Path) -> bool:
    """Whether its clock goes back or leaps between a few places, which are quick to look at."""
    with open_container(path) as container:
        main = main_stream(container)
        if container.format.name == "hls" or main.start_time is None:
            return False
        times = [main.start_time]
        for place in range(1, _PLACES):
            with suppress(av.FFmpegError):
                container.seek(container.size * place // _PLACES, unsupported_byte_offset=True)
                times += islice((one.dts for one in demuxed(container, main) if one.dts is not None), 1)
        steps = wrapped(np.diff([*times, main.start_time + (main.duration or 0)]))
    return bool(steps.min() <= 0 or steps.max() > LONGEST_PAUSE * SECOND + 4 * np.median(steps))


def recordings_of(path: Path) -> list[Recording]:
    """None, and nothing is read, unless the file may have been joined."""
    with open_container(path) as container:
        return (
            list(timeline_of(container, main_stream(container)).recordings) if is_joinable(container) else []
        )


def timeline_of(container: Any, main: Any) -> Timeline:
    """Reads the whole of a newly opened file."""
    stated = stamps_of(container)
    if not is_joinable(container) or main.index not in stated:
        return Timeline((), stated)
    stamps = {index: _unwrapped(one) for index, one in stated.items()}
    video, period = stamps[main.index], round(SECOND / (main.guessed_rate or main.average_rate or 25))
    if len(video.dts) > 1:  # the rate of a time lapse is guessed too high
        period = max(period, int(np.median(np.diff(video.dts))))
    joins = [join for join in _joins(video, period) if not _is_hole(container, main, video, join, period)]
    edges = {main.index: [0, *joins, len(video.dts)]}
    for index in stamps.keys() - {main.index}:
        edges[index] = _edges(stamps[index], video, joins, sparse=container.streams[index].type == "subtitle")
    for index, one in stamps.items():
        _align(one, edges[index], video.dts[edges[main.index][:-1]])
    sounds = [index for index in stamps if container.streams[index].type == "audio"]
    recordings = _recordings(video, edges[main.index], [(stamps[i], edges[i]) for i in sounds], period)
    for index, one in stamps.items():
        shifts = np.repeat([recording.shift for recording in recordings], np.diff(edges[index]))
        stamps[index] = one._replace(dts=one.dts + shifts, pts=one.pts + shifts)
    for index in sounds:
        one = stamps[index]
        if joins or -LONGEST_PAUSE * SECOND < np.diff(one.dts).min(initial=0) < 0:
            stamps[index] = one._replace(shown=_without_overlaps(one.dts, one.durations))
    jumps = any((one.dts != stated[index].dts).any() or not one.shown.all() for index, one in stamps.items())
    return Timeline(recordings, stamps, jumps)


def _unwrapped(stamps: Stamps) -> Stamps:
    dts = stamps.dts[0] + np.cumsum(wrapped(np.diff(stamps.dts, prepend=stamps.dts[0])))
    return stamps._replace(dts=dts, pts=dts + wrapped(stamps.pts - stamps.dts))


def _align(stamps: Stamps, edges: list[int], pictures: Array) -> None:
    """Put each recording in the same round of the clock as its picture."""
    for (start, stop), picture in zip(pairwise(edges), pictures, strict=True):
        if start < stop:
            apart = stamps.dts[start] - picture
            stamps.dts[start:stop] -= apart - wrapped(apart)
            stamps.pts[start:stop] -= apart - wrapped(apart)


def _joins(video: Stamps, period: int) -> list[int]:
    """The numbers of the packets that start another recording."""
    steps, longest = np.diff(video.dts), LONGEST_PAUSE * SECOND + period
    # Times of decoding, where a file has its own, go back only by rounding.
    slack = min(2 * period, _REORDERING) if (video.dts != video.pts).any() else _REORDERING
    back = (steps < -slack) | ((steps <= 0) & video.keys[1:])
    suspects = np.flatnonzero(back | (steps > longest // 2)) + 1
    gaps = [after.min() - before.max() for before, after in pairwise(np.split(video.pts, suspects))]
    # Within one encoding, frames from both sides of a pause are decoded among each other.
    return [
        int(number)
        for number, gap in zip(suspects, gaps, strict=True)
        if gap > longest or (gap <= 0 and back[number - 1])
    ]


def _is_hole(container: Any, main: Any, video: Stamps, number: int, period: int) -> bool:
    """Whether the clock leaps to this packet over damaged bytes, which are enough to have held the frames."""
    leap = int(video.dts[number] - video.dts[number - 1])
    start, stop = video.places[number - 1 : number + 1].tolist()
    pace = Pace(Fraction(period), float(np.median(video.sizes)), Fraction(SECOND))
    return (
        leap > 0
        and pace.is_outage(leap, stop - start)
        and is_broken_between(Path(container.name), container.format.name, main.id, start, stop)
    )


def _between(stamps: Stamps, video: Stamps, join: int) -> tuple[int, int]:
    """The packets that lie after one recording's last picture, and before the next one's first."""
    start, stop = np.searchsorted(stamps.places, video.places[join - 1 : join + 1])
    return int(start), int(stop)


def _edges(stamps: Stamps, video: Stamps, joins: list[int], *, sparse: bool) -> list[int]:
    """The number of another stream's first packet in each recording, and at last of all its packets."""
    edges = [0]
    for join in joins:
        edge = _sparse_edge(stamps, video, join) if sparse else _edge(stamps, video, join, edges[-1])
        edges.append(max(edge, edges[-1]))
    return [*edges, len(stamps.dts)]


def _edge(stamps: Stamps, video: Stamps, join: int, previous: int) -> int:
    """In a stream that has no pauses, it is where the clock jumps the most."""
    start, stop = _between(stamps, video, join)
    for lag in (0, _MUXING_LAG):
        first = max(start - lag, previous + 1)
        if (jumps := _jumps(stamps, first, stop + lag)).any():
            return first + int(jumps.argmax())
        if start <= previous < len(stamps.dts) and _is_nearer_after(stamps.dts[previous], video, join):
            return previous  # the recording before lacks this stream
        if stop == len(stamps.dts):  # the next one does
            break
    return stop


def _jumps(stamps: Stamps, first: int, last: int) -> Array:
    """How far each of these packets starts from the end of the one before."""
    dts, durations = stamps.dts[first - 1 : last + 1], stamps.durations[first - 1 : last + 1]
    apart = np.abs(np.diff(dts) - durations[:-1])
    return np.where(apart > _JITTER, apart, 0)


def _sparse_edge(stamps: Stamps, video: Stamps, join: int) -> int:
    start, stop = _between(stamps, video, join)
    return next((n for n in range(start, stop) if _is_nearer_after(stamps.dts[n], video, join)), stop)


def _is_nearer_after(time: int, video: Stamps, join: int) -> bool:
    before, after = np.abs(wrapped(video.dts[join - 1 : join + 1] - time))
    return bool(after < before)


def _recordings(
    video: Stamps, edges: list[int], sounds: list[tuple[Stamps, list[int]]], period: int
) -> list[Recording]:
    """Each picture follows the last at once, or as many frames later as the sound of the two needs."""
    recordings, ends = list[Recording](), dict[int, int]()
    for number, (start, stop) in enumerate(pairwise(edges)):
        first, last, shift = int(video.pts[start:stop].min()), int(video.pts[start:stop].max()), 0
        heard = {
            track: (int(one.dts[a]), int(one.dts[b - 1] + one.durations[b - 1]))
            for track, (one, own) in enumerate(sounds)
            if (a := own[number]) < (b := own[number + 1])
        }
        if recordings:
            before = recordings[-1]
            shift = before.last + before.shift + period - first
            overlap = max((ends[n] - heard[n][0] - shift for n in heard.keys() & ends.keys()), default=0)
            if overlap > _PADDING:
                shift += -(-overlap // period) * period
            if first > before.last and overlap > _PADDING:  # under a long still, the sound has not jumped
                shift = min(shift, before.shift)
        recordings.append(Recording(first, last, shift, int(video.places[start])))
        ends |= {track: end + shift for track, (_, end) in heard.items()}
    return recordings


def _without_overlaps(starts: Array, durations: Array) -> Array:
    """Which packets of sound to keep, so that it is in step even for a player that ignores their times."""
    kept, played, earliest = np.zeros(len(starts), bool), int(starts[0]), int(starts[0])
    for number, (start, duration) in enumerate(zip(starts.tolist(), durations.tolist(), strict=True)):
        if start > played + duration:  # a true gap
            played = start
        if start >= max(played - duration // 2, earliest):
            kept[number], played, earliest = True, played + duration, start + _JITTER
    return kept
