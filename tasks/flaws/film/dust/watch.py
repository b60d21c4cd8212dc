"""Looking at each frame beside its neighbours, and judging the blotches of all."""

from collections import deque
from typing import NamedTuple

import numpy as np

from clearstack.tasks.flaws.film.dust import blotches
from clearstack.tasks.flaws.film.dust.blotches import BLOTCH, REACH, Around, Blotches
from clearstack.tasks.flaws.film.dust.probes import PAD
from clearstack.tasks.flaws.film.dust.scenery import Shapes, belongs_to_scene, shapes_of
from clearstack.tasks.flaws.film.dust.suspects import find_suspects
from clearstack.tasks.flaws.pairs import BACKWARD, FORWARD, Pair, difference
from clearstack.tasks.kernels.jit import Flags, Floats, Offsets

FAINTEST = 0.035  # of the range
_HELD = 2 * REACH + 1
_SUSPICIOUS = 3.2  # deviations of the difference of two smoothed frames
_SMOOTHED = 0.375  # what a binomial filter leaves of white noise
_CUT = 3  # times the difference from its other neighbour: a frame beyond a cut, or a flash
_SURE, _PLAIN = 1.3, 6  # the prominence of dust, and of dust that leaves next to no doubt
_LARGE, _THIN, _NEAR = 20, 7, 8  # pixels; what is thinner may be a scratch


class Dust(NamedTuple):
    """Blotches, and their pixels (y, x) in turn."""

    blotches: Blotches = np.zeros(0, BLOTCH)
    pixels: Offsets = np.zeros((0, 2), np.int32)

    def chosen(self, flags: Flags) -> "Dust":
        return Dust(self.blotches[flags], self.pixels[flags.repeat(self.blotches["area"])])

    @staticmethod
    def joined(some: list["Dust"]) -> "Dust":
        return Dust(*map(np.concatenate, zip(Dust(), *some, strict=True)))


class _View(NamedTuple):
    """A smoothed frame, and one beside it that is moved onto it and given its light."""

    way: int
    own: Floats
    other: Floats
    light: float  # which that was given
    level: float  # the deviation of their difference
    vectors: Floats
    dominant: Floats
    cell: int

    @staticmethod
    def of(pair: Pair, way: int) -> "_View":
        own, other = pair.frames[way], pair.other(way)
        light, level = difference(own, other)
        other += light
        return _View(way, own, other, light, level, pair.vectors(way), pair.dominant[way], pair.cell)


class DustWatch:
    """Takes the frames in turn, and holds five."""

    def __init__(self, span: float) -> None:
        self._frames: Floats = np.empty(0, np.float32)
        self._pairs = deque[Pair | None](maxlen=REACH + 1)
        self._faintest, self._size, self._count = FAINTEST * span, (0, 0), 0
        self._found: list[Dust] = []
        self._boxes: list[Offsets] = []  # of all suspects, each with its frame
        self._outlined: list[Flags] = []  # which of them are among those found

    def add(self, frame: Floats, pair: Pair | None) -> None:
        """`pair` is the frame before and this one, both smoothed."""
        import cv2

        if not self._count:
            self._size = height, width = frame.shape
            self._frames = np.empty((_HELD, height + 2 * PAD, width + 2 * PAD), np.float32)
        cv2.copyMakeBorder(frame, PAD, PAD, PAD, PAD, cv2.BORDER_REPLICATE, self._frames[self._count % _HELD])
        self._count += 1
        self._look(self._count - 1 - REACH, pair)

    def finish(self) -> Dust:
        if self._count <= REACH:
            return Dust()
        for t in range(self._count - REACH, self._count):
            self._look(t, None)
        found = Dust.joined(self._found)
        if not len(found.blotches):
            return found
        shapes = shapes_of(*found, self._count)
        prominence, boxes = _prominence(found.blotches, shapes), np.concatenate(self._boxes)
        sure, plain = prominence > _SURE, prominence > _PLAIN
        of_boxes, (widths, sides) = np.zeros(len(boxes)), np.sort(boxes[:, 2:4] - boxes[:, :2]).T
        of_boxes[np.concatenate(self._outlined)] = prominence
        # A part of something large that is no dust, unless it is a plain speck.
        parts = _beside(boxes[(of_boxes <= _SURE) & (sides > _LARGE) & (widths > _THIN)], shapes, 1)
        sure &= ~parts | (plain & (shapes.lengths < _LARGE / 2))
        # Large dust misleads the motion, which leaves echoes of the other sign around it.
        echoes = _beside(boxes[(of_boxes > _PLAIN) & (sides > _LARGE / 2)], shapes, -1)
        sure &= ~echoes | (prominence > _PLAIN / 2)
        return found.chosen(sure & ~belongs_to_scene(shapes, sure, plain, *self._size))

    def _look(self, t: int, newest: Pair | None) -> None:
        self._pairs.append(newest)
        if t < 0:
            return
        views = [
            _View.of(pair, way) for pair, way in zip(self._pairs, (BACKWARD, FORWARD), strict=False) if pair
        ]
        level = min(view.level for view in views)
        views = [view for view in views if view.level <= _CUT * level + self._faintest / 2]
        before, after = views[0], views[-1]
        threshold = max(_SUSPICIOUS * level, self._faintest / 2)
        suspects = find_suspects(before.own, before.other, after.other, threshold)
        times = np.arange(t - REACH, t + REACH + 1, dtype=np.int32)
        first, last = 0 if before.way == BACKWARD else t, self._count - 1 if after.way == FORWARD else t
        slots = np.where((times >= first) & (times <= last), times % _HELD, -1)
        vectors = np.stack([before.vectors, after.vectors])
        dominant = np.stack([before.dominant, after.dominant])
        lights = np.array([before.light, after.light], np.float32)
        around = Around(self._frames, slots, lights, vectors, dominant, before.cell)
        found = Dust(*blotches.examine(around, suspects, self._faintest))
        found.blotches["frame"], found.blotches["noise"] = t, level / _SMOOTHED
        self._boxes.append(np.insert(suspects, 5, t, axis=1))
        self._outlined.append(found.blotches["area"] > 0)
        self._found.append(found.chosen(self._outlined[-1]))


def _prominence(found: Blotches, shapes: Shapes) -> Floats:
    """The contrast of each blotch, over all that speaks against it.

    A wrong motion leaves slivers along edges. The sources have those nearby, and differ under them.
    """
    contrast, noise = found["contrast"], np.square(found["noise"])
    misfit = np.sqrt((np.square(found["misfits"].mean(1)) - noise).clip(0) + noise / np.sqrt(found["area"]))
    discord = np.sqrt((np.square(found["discord"]) - noise * 2 / np.pi).clip(0))
    doubt = (misfit + discord / 2 + contrast / 50) * (1 + 3 * np.square(found["likeness"]))
    doubt *= (shapes.lengths / shapes.widths).clip(max=2.5)
    # Thick dust is even, whatever it covers. A piece of the scene seldom is.
    doubt *= (1.5 * found["spread"] / contrast + 8 / found["area"]).clip(0.25, 1)
    # What has just come into view is in neither of two sources on the same side, let alone in a single one.
    one, other = found["sources"][:, :, 0].T
    doubt *= 1 + (one * other > 0) + 2 * (one == other)
    return np.asarray(contrast / doubt)


def _beside(boxes: Offsets, shapes: Shapes, alike: int) -> Flags:
    """The blotches near these suspects, in their frames or the next, with their sign times `alike`."""
    found, ys, xs = np.zeros(len(shapes.frames), bool), *shapes.places.T
    for top, left, bottom, right, sign, t in boxes:
        some = slice(shapes.starts[max(t - 1, 0)], shapes.starts[min(t + 2, len(shapes.starts) - 1)])
        gaps = np.max([top - ys[some], ys[some] - bottom, left - xs[some], xs[some] - right], axis=0)
        found[some] |= (gaps < _NEAR + shapes.lengths[some] / 2) & (shapes.contrasts[some] * sign * alike > 0)
    return found
