"""The patches that noise is measured on: pairs that show one thing in two frames, or single ones."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from clearstack.tasks.kernels.jit import Flags, Floats, Offsets, kernel
from clearstack.tasks.kernels.transforms import DCT
from clearstack.tasks.noise.model import ChannelNoise
from clearstack.tasks.noise.stabilization import stabilizer
from clearstack.tasks.patches.distances import PATCH, clamp, distance
from clearstack.tasks.patches.tracks import Motion, follow
from clearstack.tasks.pixels.colour import decorrelate
from clearstack.tasks.registration.motion import SMALLEST, estimate_motion

_MOST = 1500
_BLANK_SHADES = 3
_MOSTLY = 0.7
_PADDED = 0.01  # the least share of the patches that one shade of padding fills
_CLEAN, _NOISELESS = 0.1, 0.4  # the shares of patches with constant areas of other shades than those
_ORDER = np.arange(PATCH)
BAND = np.add.outer(_ORDER, _ORDER).ravel()  # of each frequency: from 0 for the mean to 14 for the finest
RADIUS = np.hypot.outer(_ORDER, _ORDER).ravel()


class Patches(NamedTuple):
    """(patch, frame, y, x), of one frame or two. What is not `valid` holds a guess."""

    values: Floats
    valid: Flags

    @property
    def paired(self) -> bool:
        return bool(self.values.shape[1] == 2)

    def take(self, which: Flags | NDArray[np.intp]) -> "Patches":
        return Patches(self.values[which], self.valid[which])

    def stabilized(self, noise: ChannelNoise) -> "Patches":
        return Patches(stabilizer(noise).apply(self.values.copy()), self.valid)

    def powers(self) -> tuple[Floats, Floats]:
        """(patch, frequency), of the picture and of the noise, which only a pair can tell apart.

        The sum of a pair is independent of its difference, so choosing by the one does not bias the other.
        """
        first, last = self.values[:, 0], self.values[:, -1]
        valid = self.valid.all(1)
        boost = 1 / np.maximum(valid.mean((1, 2), np.float32), 0.01)[:, None]
        if not self.paired:
            own = powers_of(first - first[:, :1, :1]) * boost
            return own, own
        both = first + last
        return powers_of(both - both[:, :1, :1]) / 2, powers_of((first - last) * valid) * (boost / 2)


def collect(
    samples: Sequence[Sequence[Floats]], valid: Sequence[Sequence[Flags]], later: int = 1
) -> list[Patches]:
    """The same patches from each of several planes: in the first frame, and in a `later` one if any."""
    paired = any(len(planes[0]) > later for planes in samples)
    found: list[list[Patches]] = []
    for planes, flags in zip(samples, valid, strict=True):
        if paired and len(planes[0]) <= later:
            continue
        corners, both = [grid(*planes[0].shape[1:])], np.s_[: later + 1 : later]
        if paired:
            corners.append(partners(np.ascontiguousarray(planes[0][both]), corners[0]))
        pairs = zip(planes, flags, strict=True)
        found.append([Patches(cut_out(a[both], corners), cut_out(b[both], corners)) for a, b in pairs])
    return [Patches(*map(np.concatenate, zip(*plane, strict=True))) for plane in zip(*found, strict=True)]


def decorrelated(rgb: Sequence[Patches]) -> list[Patches]:
    valid = np.all([own.valid for own in rgb], axis=0)
    planes = decorrelate([own.values.reshape(1, -1, PATCH) for own in rgb])
    return [Patches(plane.reshape(valid.shape), valid) for plane in planes]


def telling(patches: Patches) -> Flags:
    """Which patches tell of the noise: not those that are mostly invalid, or have a constant 3x3 area.

    Bars, masks and clipped areas have few values. Constant areas of many are a clean picture, and count.
    """
    values, share = patches.values, patches.valid.all(1).mean((1, 2))
    level = (values[..., :-2] == values[..., 1:-1]) & (values[..., 1:-1] == values[..., 2:])
    upright = values[..., :-1, 1:-1] == values[..., 1:, 1:-1]
    constant = level[:, :, :-2] & level[:, :, 1:-1] & level[:, :, 2:] & upright[:, :, :-1] & upright[:, :, 1:]
    blank = constant.any((1, 2, 3))
    shades = np.where(constant[blank], values[blank][..., 1:-1, 1:-1], -np.inf).max((1, 2, 3))
    others = np.sort(np.unique(shades, return_counts=True)[1])[:-_BLANK_SHADES].sum()
    if others > _NOISELESS * len(blank):
        return np.zeros(len(blank), bool)
    clean = others > _CLEAN * np.sum(~blank)
    still = patches.paired & (values[:, 0] == values[:, -1]).all((1, 2))  # as a caption is
    if still[~blank].sum() > _MOSTLY * np.sum(~blank):  # then it is the picture that has no noise
        still[:] = False
    captions = still & (np.ptp(values, (1, 2, 3)) > 0)
    return np.asarray((clean | ~blank) & ~captions & (share > 0.6 * np.percentile(share, 90)))


def unpadded(patches: Patches) -> Flags:
    """Which patches lie outside bars and clipped areas. A codec's constant patches have many shades."""
    values = patches.values.reshape(len(patches.values), -1)
    constant = np.ptp(values, axis=1) == 0
    shades, counts = np.unique(values[constant, 0], return_counts=True)
    commonest = np.argsort(counts, kind="stable")[-_BLANK_SHADES:]
    padding = shades[commonest[counts[commonest] > _PADDED * len(values)]]
    return np.asarray(~(constant & np.isin(values[:, 0], padding)))


def powers_of(patches: Floats) -> Floats:
    """The squared DCT of patches (patch, y, x), as (patch, frequency)."""
    rows = (patches.reshape(-1, PATCH) @ DCT.T).reshape(-1, PATCH, PATCH)
    spectra: Floats = np.tensordot(rows, DCT, (1, 1)).swapaxes(1, 2)
    return np.square(spectra, order="C").reshape(len(patches), PATCH * PATCH)


def grid(height: int, width: int) -> Offsets:
    """The corners (y, x) of a bounded number of patches, spread evenly.

    The step is odd, so that they do not all sit alike on the blocks of a codec.
    """
    step = max(3, int((height * width / _MOST) ** 0.5) | 1)
    ys, xs = np.arange(0, height - PATCH + 1, step), np.arange(0, width - PATCH + 1, step)
    return np.stack(np.meshgrid(ys, xs, indexing="ij"), -1).reshape(-1, 2).astype(np.int32)


def cut_out(frames: NDArray[Any], corners: Sequence[Offsets]) -> NDArray[Any]:
    squares = sliding_window_view(frames, (PATCH, PATCH), (1, 2))
    return np.stack([squares[t, places[:, 0], places[:, 1]] for t, places in enumerate(corners)], 1)


def partners(pair: Floats, corners: Offsets) -> Offsets:
    """Where each patch of the first frame is in the second.

    The patches around it decide, not the patch itself, whose noise would be matched as well.
    """
    found = corners.copy()
    if min(pair.shape[1:]) >= 2 * SMALLEST:
        _partners(pair, estimate_motion(pair), found)
    return found


@kernel
def _partners(pair: Floats, motion: Motion, corners: Offsets) -> None:
    _, height, width = pair.shape
    bottom, right = height - PATCH, width - PATCH
    for index in range(len(corners)):
        y, x = corners[index, 0], corners[index, 1]
        moved_y, moved_x = follow(motion, 0, 0, float(y), float(x))
        least = np.inf
        for choice in range(10):
            to_y = clamp(round(moved_y) + choice // 3 - 1, 0, bottom) if choice < 9 else y
            to_x = clamp(round(moved_x) + choice % 3 - 1, 0, right) if choice < 9 else x
            cost, sides = 0.0, 0
            for dy, dx in ((-PATCH, 0), (PATCH, 0), (0, -PATCH), (0, PATCH)):
                if min(y + dy, to_y + dy, x + dx, to_x + dx) < 0:
                    continue
                if max(y, to_y) + dy <= bottom and max(x, to_x) + dx <= right:
                    here, there = (y + dy) * width + x + dx, (height + to_y + dy) * width + to_x + dx
                    cost, sides = cost + distance(pair, here, there), sides + 1
            if sides and cost / sides < least:
                corners[index, 0], corners[index, 1], least = to_y, to_x, cost / sides
