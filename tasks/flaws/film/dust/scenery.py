"""What is in one place for one frame, and yet belongs to the scene.

Dust falls anywhere, in any direction. So blotches are no dust if they line up in time, crowd one place, or
share a direction more than chance would have them.
"""

import math
from typing import NamedTuple

import numpy as np

from clearstack.tasks.flaws.film.dust.blotches import Blotches
from clearstack.tasks.kernels.jit import Doubles, Flags, Floats, Indices, Offsets, inline, kernel, routine

_CHANCE, _FIRM = 0.01, 0.001  # that a speck is spared by one of these tests; and a stricter one
_LIKELY = 1.0, 0.15  # specks that may lie within a thing's reach by chance: from its track, and from a guess
_FASTEST = 0.3  # of the shorter side, in a frame
_TRACK = 4  # frames that a track is followed each way
_HOPELESS = 20_000  # tries times blotches in a frame, among which chance makes any track
_NEAR, _BESIDE = 8, 3  # pixels beyond two blotches, and frames
_LONG = 2.5  # times its width: a streak
_PARALLEL = math.radians(14)
_FEWEST_STREAKS, _MOST_ASKEW, _STRIPS = 8, 0.4, 16


class Shapes(NamedTuple):
    """Of each blotch, in the order of their frames."""

    frames: Indices
    places: Doubles  # (blotch, 2): its centre
    lengths: Doubles
    widths: Doubles
    directions: Doubles  # of its length, as a complex number of twice the angle
    contrasts: Doubles  # with their signs
    values: Floats
    starts: Indices  # the first blotch of each frame, and then the end


def shapes_of(blotches: Blotches, pixels: Offsets, length: int) -> Shapes:
    areas = blotches["area"]
    starts = np.cumsum(areas) - areas

    def mean(values: Doubles) -> Doubles:
        return np.asarray(np.add.reduceat(values, starts) / areas)

    points = pixels[:, 0] + 1j * pixels[:, 1]
    centres = mean(points)
    points -= centres.repeat(areas)
    spread, stretch = mean(np.abs(points) ** 2), mean(points**2)
    # A bar of n pixels has a variance of (n * n - 1) / 12.
    lengths, widths = (np.sqrt(6 * (spread + sign * np.abs(stretch)).clip(0) + 1) for sign in (1, -1))
    places, directions = np.stack([centres.real, centres.imag], 1), np.exp(1j * np.angle(stretch))
    contrasts, frames = blotches["sign"] * np.float64(blotches["contrast"]), blotches["frame"].astype(np.intp)
    starts = np.searchsorted(frames, range(length + 1))
    return Shapes(frames, places, lengths, widths, directions, contrasts, blotches["value"].copy(), starts)


def belongs_to_scene(shapes: Shapes, asked: Flags, plain: Flags, height: int, width: int) -> Flags:
    """Which of the blotches that are `asked` about are things that fly, restless places, or rain.

    Those that are `plain` dust but for this need more of a crowd.
    """
    found, pixels = _rain(shapes, width), height * width
    chances, speeds = np.ones((2, len(asked)))
    _follow_all(shapes, found, pixels, _FASTEST * min(height, width), chances, speeds)
    things = np.where(chances < _FIRM, np.arange(len(asked)), -1)
    _spread_tracks(shapes, asked, speeds, pixels, things, np.empty(len(asked), np.intp))
    found |= (chances < _CHANCE) | (things >= 0)
    _mark_crowded(shapes, asked & ~found, np.where(plain, _FIRM, _CHANCE), pixels, found)
    return found


def _rain(shapes: Shapes, columns: int) -> Flags:
    """Streaks that share a direction, and all that is as thin and bright as they are: the ends of others."""
    found = np.zeros(len(shapes.frames), bool)
    for alike in (shapes.contrasts > 0, shapes.contrasts < 0):
        streaks = alike & (shapes.lengths > _LONG * np.maximum(shapes.widths, 1.5))
        turns = np.abs(np.angle(shapes.directions * np.conj(shapes.directions[streaks].sum()))) / 2
        drops = streaks & (turns < _PARALLEL)
        # The pieces of a scratch share a direction too, but rain falls from side to side.
        counts = np.histogram(shapes.places[drops, 1], _STRIPS, (0, columns))[0]
        falling = counts.clip(max=3 * np.median(counts) + 1).sum()
        if falling >= max(_FEWEST_STREAKS, (1 - _MOST_ASKEW) * streaks.sum(), len(shapes.starts) - 1):
            width, contrast = np.quantile(
                [shapes.widths[drops], np.abs(shapes.contrasts[drops])], 0.9, axis=1
            )
            thin = (shapes.widths < 1.5 * width) | (shapes.lengths > 1.5 * shapes.widths)
            found |= drops | (alike & thin & (np.abs(shapes.contrasts) < 1.3 * contrast))
    return found


@kernel
def _follow_all(
    shapes: Shapes, skipped: Flags, pixels: int, fastest: float, chances: Doubles, speeds: Doubles
) -> None:
    for one in range(len(chances)):
        if not skipped[one]:
            chances[one], speeds[one] = _best_track(shapes, one, pixels, fastest)


@kernel
def _spread_tracks(
    shapes: Shapes, asked: Flags, speeds: Doubles, pixels: int, things: Indices, queue: Indices
) -> None:
    """Follow each thing beyond its track, since it may bounce, fold its wings or be seen in pieces.

    For each blotch, `things` has one on a track that shows the same thing, or else -1.
    """
    done = count = 0
    for one in range(len(things)):
        queue[count], count = one, count + (things[one] >= 0)
    while done < count:
        one, done = queue[done], done + 1
        thing, t, y, x = things[one], shapes.frames[one], shapes.places[one, 0], shapes.places[one, 1]
        for step in range(-2, 3):
            reach, lost, rivals = 1.2 * speeds[thing] * abs(step) + shapes.lengths[thing], True, 0
            for other in _of_frames(shapes, t + step, t + step + 1):
                near = _away(shapes, other, y, x) - shapes.lengths[other] / 2 < reach
                lost &= not (step and near and things[other] >= 0)
                rivals += asked[other] and not near and _may_show(shapes, thing, other)
            # Among much dust this would spare all of it, above all where one guess rests on another.
            if not lost or rivals * math.pi * reach**2 > _LIKELY[int(one != thing)] * pixels:
                continue
            for other in _of_frames(shapes, t + step, t + step + 1):
                near = _away(shapes, other, y, x) - shapes.lengths[other] / 2 < reach
                if near and things[other] < 0 and _may_show(shapes, thing, other):
                    things[other], queue[count], count = thing, other, count + 1


@kernel
def _mark_crowded(shapes: Shapes, asked: Flags, limits: Doubles, pixels: int, found: Flags) -> None:
    for one in range(len(asked)):
        if asked[one]:
            found[one] = _crowding(shapes, one, pixels) < limits[one]


@inline
def _of_frames(shapes: Shapes, first: int, stop: int) -> range:
    last = len(shapes.starts) - 1
    return range(shapes.starts[min(max(first, 0), last)], shapes.starts[min(max(stop, 0), last)])


@inline
def _away(shapes: Shapes, one: int, y: float, x: float) -> float:
    return math.hypot(shapes.places[one, 0] - y, shapes.places[one, 1] - x)


@routine
def _crowding(shapes: Shapes, one: int, pixels: int) -> float:
    """The chance of so many blotches nearby. Wings, water and spokes defeat the motion time and again."""
    t, y, x, near, expected = shapes.frames[one], shapes.places[one, 0], shapes.places[one, 1], 0, 0.0
    for other in _of_frames(shapes, t - _BESIDE, t + _BESIDE + 1):
        rival = abs(shapes.contrasts[other]) > abs(shapes.contrasts[one]) / 2
        if shapes.frames[other] != t and rival and shapes.lengths[other] > shapes.widths[one] / 2:
            radius = _NEAR + (shapes.lengths[one] + shapes.lengths[other]) / 2
            near += _away(shapes, other, y, x) < radius
            expected += math.pi * radius**2 / pixels
    # The first term of a Poisson tail is about a third of it.
    chance = 3 * math.exp(near * math.log(expected + 1e-9) - expected - math.lgamma(near + 1))
    return chance if near > max(2 * expected, 1) else 1.0


@inline
def _same_shade(shapes: Shapes, one: int, other: int, slack: float) -> bool:
    """A thing that covers the scene keeps its value, and one that lets it through keeps its contrast."""
    a, b = shapes.contrasts[one], shapes.contrasts[other]
    same_value = abs(shapes.values[one] - shapes.values[other]) < slack * (abs(a) + abs(b)) / 5
    return bool(a * b > 0 and (same_value or max(a / b, b / a) < 1 + slack))


@inline
def _alike(shapes: Shapes, one: int, other: int) -> bool:
    ratio = shapes.lengths[one] / shapes.lengths[other]
    return bool(0.6 < ratio < 1 / 0.6 and _same_shade(shapes, one, other, 1))


@inline
def _may_show(shapes: Shapes, thing: int, other: int) -> bool:
    """It may be a piece of the thing, or the thing may be one. No track vouches for its shade."""
    return bool(shapes.lengths[other] < 3 * shapes.lengths[thing] and _same_shade(shapes, thing, other, 0.5))


@routine
def _best_track(shapes: Shapes, one: int, pixels: int, fastest: float) -> tuple[float, float]:
    """The chance that like blotches line up with this one as well as they do, and their speed."""
    t, y, x = shapes.frames[one], shapes.places[one, 0], shapes.places[one, 1]
    tries, least, speed = 0, 1.0, 0.0
    for other in _of_frames(shapes, t - 1, t + 2):
        if tries * (shapes.starts[t + 1] - shapes.starts[t]) > _HOPELESS:
            return 1.0, 0.0
        way, away = shapes.frames[other] - t, _away(shapes, other, y, x)
        if way and away < fastest and _alike(shapes, one, other):
            chance = _chance(shapes, one, other, way, pixels) * _chance(shapes, other, one, -way, pixels)
            tries += 1
            if chance < least:
                least, speed = chance, away
    return least * max(tries, 1), speed


@routine
def _chance(shapes: Shapes, before: int, last: int, way: int, pixels: int) -> float:
    """That dust goes on as well from two blotches, this way in time. A frame may have missed the thing."""
    y, x, t, chance = shapes.places[last, 0], shapes.places[last, 1], shapes.frames[last], 1.0
    dy, dx, misses = y - shapes.places[before, 0], x - shapes.places[before, 1], 0
    for _ in range(_TRACK):
        y, x, t, count, nearest, least = y + dy, x + dx, t + way, 0, 0, np.inf
        for other in _of_frames(shapes, t, t + 1):
            if _alike(shapes, last, other):
                count, away = count + 1, _away(shapes, other, y, x)
                nearest, least = (other, away) if away < least else (nearest, least)
        if least < 2 + 0.3 * (math.hypot(dy, dx) + shapes.lengths[last]):
            chance *= min((3 + 3 * misses) * count * math.pi * (least + 1.5) ** 2 / pixels, 1)
            down, across = shapes.places[nearest, 0] - y, shapes.places[nearest, 1] - x
            y, x = y + down, x + across
            dy, dx, misses = dy + down / (1 + misses), dx + across / (1 + misses), 0
        elif misses:
            break
        else:
            misses = 1
    return chance
