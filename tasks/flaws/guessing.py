"""Taking flaws out of a plane (t, y, x) of any type: stripes are subtracted, and the rest gets a guess."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from clearstack.tasks.kernels.jit import Flags, Floats, Indices
from clearstack.tasks.noise.blanks import constant_areas
from clearstack.tasks.noise.glow import SIDES, Steps

Plane = NDArray[Any]
Places = tuple[Indices, ...]  # t, y and x of each sample
_FARTHEST = 8  # pixels to a sound one
_ALONG = 8  # rows each way, over which a scratch is about the same
_GOLDEN = (5**0.5 - 1) / 2


def subtract(plane: Plane, offsets: Floats, origin: tuple[int, int], most: float) -> None:
    """Subtract `offsets` (y, x) in place, except from bars and from what is saturated at 0 or at the `most`.

    Whole numbers are rounded by turns up and down, since a remainder that stayed would be a stripe again.
    The plane starts at the frame and the row of its `origin`.
    """
    for t, frame in enumerate(plane):
        floats = frame.astype(np.result_type(frame, np.float32))
        constant = constant_areas(floats[None].astype(np.float32, copy=False))
        live = np.ones(frame.shape, bool) if constant is None else ~constant[0]
        floats -= offsets
        if plane.dtype.kind != "f":
            least = np.iinfo(plane.dtype).min
            live &= (frame != least) & (frame != most)
            turns = (origin[0] + t + origin[1] + np.arange(len(frame))) * _GOLDEN % 1
            floats = np.floor(floats + turns[:, None].astype(np.float32)).clip(least, most)
        np.copyto(frame, floats, "unsafe", live)


def interpolate(plane: Plane, places: Places, unsound: Flags, most: float, ways: Steps = SIDES) -> None:
    """From the nearest sound sample in each of these ways, which is linear across a line."""
    (t, y, x), (_, height, width) = places, plane.shape
    sums, weights = np.zeros((2, len(t)))
    for down, across in ways:
        along, side = (y, height) if down else (x, width)
        left, room = np.arange(len(t)), along if down + across < 0 else side - 1 - along
        for distance in range(1, _FARTHEST + 1):
            if not len(left := left[room[left] >= distance]):
                break
            at = t[left], y[left] + distance * down, x[left] + distance * across
            values = plane[at]
            sound = ~unsound[at] & np.isfinite(values)
            sums[left[sound]] += values[sound] / distance
            weights[left[sound]] += 1 / distance
            left = left[~sound]
    _put(plane, places, sums, weights, most)


def see_through(plane: Plane, places: Places, unsound: Flags, most: float) -> None:
    """Interpolate across scratches, and give back the detail that shows through them.

    A scratch changes slowly along its length. So of all that interpolating takes away, what changes faster
    is the picture's.
    """
    if not len(places[0]):
        return
    t, y, x = places
    given = plane[places].astype(np.result_type(plane, np.float32))
    interpolate(plane, places, unsound, most, SIDES[:2])
    guesses, padded = plane[places], (len(plane), plane.shape[1] + 2 * _ALONG, plane.shape[2])
    taken = np.zeros(padded, np.float32)
    taken[t, y + _ALONG, x] = given - guesses
    taken[:, :_ALONG], taken[:, -_ALONG:] = taken[:, _ALONG, None], taken[:, -_ALONG - 1, None]
    along = sliding_window_view(taken, 2 * _ALONG + 1, axis=1)[places]
    detail = along[:, _ALONG] - np.sort(along)[:, _ALONG]
    _put(plane, places, guesses + detail, np.isfinite(detail).astype(np.float32), most)


def borrow(
    plane: Plane, places: Places, sources: Indices, lights: Floats, unsound: Flags, most: float
) -> None:
    """From two other frames, which are darker by `lights`. `sources` (sample, 2, 3) are the steps there."""
    sums, weights = np.zeros((2, len(sources)))
    for steps, light in zip(sources.swapaxes(0, 1), lights.T, strict=True):
        wanted = np.add(places, steps.T)
        at = tuple(wanted.clip(0, np.array(plane.shape)[:, None] - 1))
        values = plane[at]
        sound = (at[0] == wanted[0]) & ~unsound[at] & np.isfinite(values)
        # A place beyond the border is only better than none.
        weight = np.where((wanted == at).all(0), 1, 1e-3)[sound]
        sums[sound] += weight * (values[sound] + light[sound])
        weights[sound] += weight
    _put(plane, places, sums, weights, most)


def _put(plane: Plane, places: Places, sums: Floats, weights: Floats, most: float) -> None:
    known = weights > 0
    means = sums[known] / weights[known]
    if plane.dtype.kind != "f":
        means = np.rint(means).clip(np.iinfo(plane.dtype).min, most)
    plane[tuple(axis[known] for axis in places)] = means
