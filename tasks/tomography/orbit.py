"""How a scan went round its sample: the angles, the axis, and which rays it has seen twice."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from clearstack.tasks.kernels.jit import Doubles, Floats

TURN = 2 * np.pi
_WIDEST_SHARE = 3  # times the usual step: a wider gap between angles is a wedge that was not scanned
_NEAR_AN_EDGE = 1 / 3  # of the detector


class Orbit(NamedTuple):
    angles: Doubles  # in radians
    centre: float  # the column of the axis
    columns: int

    @property
    def side(self) -> int:
        """Of a slice: as wide as the detector, or as all that a full turn sees with its axis near an edge."""
        near, far = sorted((self.centre, self.columns - 1 - self.centre))
        widened = near < _NEAR_AN_EDGE * self.columns and is_full_turn(self.angles)
        return math.ceil(2 * far + 1) if widened else self.columns


def nearest_column(centre: float) -> int:
    """Halves go up. Rounding to even would depend on how many columns have been added on the left."""
    return math.floor(centre + 0.5 + 1e-9)


def _gaps(angles: Doubles, period: float) -> tuple[Doubles, NDArray[np.intp], NDArray[np.intp]]:
    """From each distinct direction to the next; which of them each angle is; and how many each has."""
    directions, which, counts = np.unique(
        angles.round(9) % period // 1e-6, return_inverse=True, return_counts=True
    )
    return np.diff(directions * 1e-6, append=directions[0] * 1e-6 + period), which, counts


def _widest_step(gaps: Doubles) -> float:
    return _WIDEST_SHARE * float(np.quantile(gaps, 0.95, method="lower"))


def is_full_turn(angles: Doubles) -> bool:
    gaps = _gaps(angles, TURN)[0]
    return bool(gaps.max() <= min(_widest_step(gaps), TURN / 8))


def unwound(angles: Doubles) -> Doubles:
    """Counted from the end of the widest gap, within one turn."""
    around = np.sort(angles % TURN)
    return np.asarray((angles % TURN - around[np.diff(around, prepend=around[-1] - TURN).argmax()]) % TURN)


def in_turn(angles: Doubles) -> slice | NDArray[np.intp]:
    """An index that puts projections next to their neighbours, as an interlaced scan does not have them."""
    steps = np.diff(angles)
    return slice(None) if (steps >= 0).all() or (steps <= 0).all() else unwound(angles).argsort(kind="stable")


def shares(angles: Doubles) -> Floats:
    """The part of a half turn that each projection stands for. Those from one direction share theirs.

    In a full turn a ray's opposite may miss the detector, so each half counts for itself.
    """
    period = TURN if is_full_turn(angles) else np.pi
    gaps, which, counts = _gaps(angles, period)
    gaps = np.where(gaps > _widest_step(gaps), np.median(gaps), gaps)
    return np.asarray(((gaps + np.roll(gaps, 1)) / 2 / counts)[which] * np.pi / period, np.float32)


def opposites(sinogram: Floats, angles: Doubles) -> Floats:
    """For each projection (angle, column) of a full turn, the one half a turn on, between the two nearest."""
    order = np.argsort(angles % TURN, kind="stable")
    around = np.append(angles[order] % TURN, angles[order[0]] % TURN + TURN)
    wanted = (angles + np.pi - around[0]) % TURN + around[0]
    places = np.interp(wanted, around, np.arange(len(around)))
    before, part = places.astype(int), (places % 1).astype(np.float32)[:, None]
    earlier, later = (sinogram[order[(before + step) % len(order)]] for step in (0, 1))
    return np.asarray(earlier + part * (later - earlier))
