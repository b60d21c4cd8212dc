"""Fitting frames to a file that has one rate and no timestamps. None is dropped, and each keeps its time."""

from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import Any, NamedTuple

import av
import numpy as np

from clearstack.storage.formats.video.timing.joins import Timeline
from clearstack.storage.model.layout import Array

_WHOLE_RATES = (24, 25, 30, 48, 50, 60, 100, 120)
STANDARD_RATES = sorted(
    [*map(Fraction, _WHOLE_RATES), *(Fraction(1000 * rate, 1001) for rate in _WHOLE_RATES if rate % 25)]
)
_MULTIPLES = (2, 3, 4, 5, 6, 8, 10, 12, 16, 24, 32, 48, 64)
_DISTINCT = 0.9  # of the times, or else they are not those that decoding will give
_EARLY = 0.6  # of a frame. Just over a half, so that jitter repeats none.
_IN_STEP = 0.045  # seconds by which a frame may move, unnoticed beside its sound
_ROUNDING = 0.002  # seconds: Matroska counts in thousandths
_WITH_PICTURE = 0.01  # seconds: less than half a packet of sound


class Heard(NamedTuple):
    """How a stream of sound lies beside the picture, in seconds."""

    before: float
    after: float
    unbroken: bool  # whether it is in step if played from the first frame on, packet after packet


class Cadence(NamedTuple):
    rate: Fraction
    exact: bool  # whether each frame is shown once, at its own time
    sounds: dict[int, Heard]  # by the index of their streams


def played(
    timeline: Timeline, container: Any, main: Any, concealed: Array | None
) -> tuple[Array, dict[int, Heard]]:
    """The starts of a file's frames, in seconds, and its sounds. Empty if only decoding would tell them.

    `concealed` has them in ticks, if some frames are made up for and have no packet.
    """
    video = timeline.stamps.get(main.index)
    if video is None or not video.shown.any():
        return np.empty(0), {}
    ticks = video.dts if container.format.name == "avi" else video.pts
    ticks = np.sort(ticks[video.shown & (ticks >= ticks[video.keys.argmax()])])
    starts = (ticks if concealed is None or timeline.jumps else concealed) * float(main.time_base)
    if not len(starts) or len(np.unique(starts)) < _DISTINCT * len(starts):
        return np.empty(0), {}
    end, sounds = starts[-1] + 1 / float(main.guessed_rate or 25), {}
    for stream in container.streams.audio:
        if (sound := timeline.stamps.get(stream.index)) and sound.shown.any():
            times, lengths = (
                one[sound.shown] * float(stream.time_base) for one in (sound.pts, sound.durations)
            )
            gapless = sound.shown.all() and (np.abs(np.diff(times) - lengths[:-1]) <= _ROUNDING).all()
            unbroken = bool(gapless and abs(times[0] - starts[0]) <= _WITH_PICTURE)
            sounds[stream.index] = Heard(starts[0] - times[0], times[-1] + lengths[-1] - end, unbroken)
    return starts, sounds


def fitting_rate(starts: Array, own: Fraction, *, standard: bool) -> tuple[Fraction, bool] | None:
    """The rate for frames that start at these seconds, and whether it is exact. None if all are too slow."""
    faster = [rate for rate in STANDARD_RATES if rate >= own * Fraction(998, 1000)]
    rates = faster if standard else [own, *faster, *(own * factor for factor in _MULTIPLES)]
    fits = []
    for rate in rates:
        due, numbers = (starts - starts[0]) * float(rate), np.arange(len(starts))
        slots = numbers + np.maximum.accumulate(np.floor(due + 1 - _EARLY) - numbers)
        error, repeats = np.abs(slots - due).max() / float(rate), slots[-1] >= len(starts)
        if error <= _IN_STEP and rate == own:
            return own, bool(not repeats and error <= _ROUNDING)
        if error <= _IN_STEP:
            fits.append((repeats, (rate / own).denominator > 1, rate))
    return (min(fits)[2], False) if fits else None


class Slots:
    """Gives each packet of a video its number in the file. They must come in the order of showing."""

    def __init__(self, rate: Fraction, own: Fraction, *, repeats: bool) -> None:
        """Without `repeats`, the file can leave a slot empty. With them, each frame must decode alone."""
        self._rate, self._repeats, self._last_slots = rate, repeats, max(round(rate / own), 1)
        self.repeated: set[int] = set()
        self.end = float("inf")  # in seconds, once the last packet has passed

    def filled(self, packets: Iterable[Any]) -> Iterator[Any]:
        held, first, free = None, 0, 0
        for packet in packets:
            seconds = packet.pts * packet.time_base
            first = seconds if held is None else first
            slot = max(int((seconds - first) * self._rate + 1 - _EARLY), free)
            yield from self._again(held, range(free, slot))
            yield (held := self._placed(packet, slot))
            free = slot + 1
        yield from self._again(held, range(free, stop := free + self._last_slots - 1))
        self.end = float(stop / self._rate)

    def _again(self, packet: Any, slots: range) -> Iterator[Any]:
        for slot in slots if self._repeats else ():
            self.repeated.add(slot)
            copy = av.Packet(bytes(packet))
            copy.stream, copy.is_keyframe = packet.stream, True
            yield self._placed(copy, slot)

    def _placed(self, packet: Any, slot: int) -> Any:
        packet.pts, packet.dts, packet.duration, packet.time_base = slot, slot, 1, 1 / self._rate
        return packet
