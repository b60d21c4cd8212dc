"""Finding the times of frames whose packets are gone, from the gaps that they leave among the others."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from clearstack.storage.formats.video.structure.transport import LONGEST_PAUSE
from clearstack.storage.model.clip import Playback
from clearstack.storage.model.layout import Array

_SMALLEST_SHARE = 8  # a lost frame is taken to have had the usual size over this, at least
_FURTHEST_REORDERING = 16  # packets


class Damage(NamedTuple):
    """What a video's packets show of it. They are numbered in the order of decoding."""

    flawed: frozenset[int] = frozenset()
    breaks: frozenset[int] = frozenset()  # packets before which others may be gone, or their count at the end
    first: int | None = None  # when the frames start, if the first may be lost
    end: int | None = None  # and when the last ends, if that may be
    found: bool = False  # also where it is to no frame


class Pace(NamedTuple):
    """How far frames usually lie apart."""

    ticks: Fraction
    size: float  # in bytes
    second: Fraction  # in ticks

    @staticmethod
    def of(playback: Playback, times: Array, sizes: Array) -> "Pace":
        """The stated rate is the more exact, but may be that of fields, or the highest of a variable one."""
        stated, steps = 1 / (playback.rate * playback.time_base), np.diff(np.unique(times))
        usual = Fraction(np.quantile(steps, 0.5, method="lower").item()) if len(steps) else stated
        ticks = stated if abs(usual - stated) < 1 else usual
        return Pace(ticks, float(np.median(sizes)), 1 / playback.time_base)

    def between(self, before: int, after: int) -> list[int]:
        """The times of the frames that fit between two. Where a clock rounds, they are rounded alike."""
        count, first = round((after - before) / self.ticks), round(before / self.ticks)
        if abs(after - before - count * self.ticks) > 1:
            return [before + (after - before) * number // count for number in range(1, count)]
        rounded = [int(number * self.ticks + Fraction(1, 2)) for number in range(first, first + count)]
        return [before + time - rounded[0] for time in rounded[1:]]

    def is_outage(self, ticks: int, size: int) -> bool:
        """Whether a gap is of lost frames, and no leap of the clock. A long one must have their bytes."""
        return (
            ticks <= LONGEST_PAUSE * self.second or ticks / self.ticks * self.size <= size * _SMALLEST_SHARE
        )

    def down_to(self, first: int, start: int) -> list[int]:
        """The times of the frames that come before one, from a start on."""
        count = math.floor((first - start + 1) / self.ticks) if self.ticks > 1 else first - start
        earliest = max(first - round(count * self.ticks), start)
        return [earliest, *self.between(earliest, first)] if count > 0 else []

    def up_to(self, last: int, end: int) -> list[int]:
        """The times of the frames that follow one, up to an end."""
        return self.between(last, last + round(round((end - last) / self.ticks) * self.ticks))


def lost_times(times: Array, positions: Array, numbers: Array, damage: Damage, pace: Pace) -> Array:
    """Given those of the packets that are shown. A gap that is not at a break is a pause."""
    order = np.argsort(times, kind="stable")
    reach = min(np.abs(order - np.arange(len(order))).max(), _FURTHEST_REORDERING)
    times, positions, numbers = times[order], positions[order], numbers[order]
    breaks, lost = np.array(sorted(damage.breaks), int), list[int]()
    for at in np.flatnonzero(np.diff(times) > float(pace.ticks)):
        (early, late), (before, after) = sorted(numbers[at : at + 2]), times[at : at + 2].tolist()
        near = ((early - reach < breaks) & (breaks <= late + reach)).any()
        if near and pace.is_outage(after - before, abs(int(positions[at + 1] - positions[at]))):
            lost += pace.between(before, after)
    if damage.first is not None:
        lost += pace.down_to(int(times[0]), damage.first)
    if damage.end is not None:
        lost += pace.up_to(int(times[-1]), damage.end)
    return np.setdiff1d(np.array(lost, np.int64), times)
