"""From the model of a shot's noise to the grain of one component in one window."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from clearstack.tasks.kernels.jit import Flags, Floats
from clearstack.tasks.noise.levels import block_means, level_map, pooled
from clearstack.tasks.noise.model import ChannelNoise
from clearstack.tasks.noise.over_time import frame_variances
from clearstack.tasks.noise.spectrum import halved
from clearstack.tasks.noise.streaks import turned
from clearstack.tasks.patches.grain import Grain, grain_of
from clearstack.tasks.patches.tracks import Motion

_COARSE, _COARSE_CHROMA, _TURNING = 1.8, 2.7, 0.35
_LEEWAY = 0.3  # on the level of streaks, where neighbouring slices vouch for it
_LASTING = 1.03, 0.5  # where none of the noise lasts, and the rise until all does


def emphasis(model: ChannelNoise, *, chroma: bool) -> float:
    """The factor on the true level at which the filters do best.

    They take the patches of a group to have independent noise. What the patches share, because the noise
    is wider than the step between them or lasts from frame to frame, they would keep as picture.
    """
    if model.lasting:
        return _LASTING[0] + _LASTING[1] * model.lasting
    if model.turning:
        return 1 + _TURNING * min(model.turning, 1)
    return 1.0 if not model.coarse else _COARSE_CHROMA if chroma else _COARSE


class ComponentNoise(NamedTuple):
    """The noise of one stabilized component, from which its grain in a window is made."""

    model: ChannelNoise  # for what stabilizing leaves as it was: how the noise varies, and what it shares
    variances: ArrayLike  # in each of 8x8 frequencies
    strength: float
    outside: Flags | None = None  # of a scan: what holds no noise to measure
    curve: ChannelNoise | None = None  # if the component is only scaled, and not stabilized
    factors: Floats | None = None  # a map of the level, if it is known

    def grain(self, plane: Floats, motion: Motion) -> Grain:
        model, grain = self.model, grain_of(self.variances, self.model.correlation)
        factors = grain.factors if self.factors is None else self.factors
        if self.curve:
            means = block_means(plane)
            # Few photons give a poor mean, and too low a one would pass them for detail.
            means = np.maximum(means, pooled(means, 1)) if model.skew else means
            factors = self.curve.sigma_at(means).astype(np.float32)
        if model.turning:
            grain = turned(self._inside(plane), grain)
            # Dense detail, such as a lung's vessels, reads as loud noise. The curve knows better.
            loudest = np.float32(1 + model.turning + _LEEWAY * (len(plane) > 1)) * factors
            factors = np.minimum(grain.factors[: -(-len(plane) // 2)], loudest)
        elif model.unevenness:  # the map follows a pulse too
            factors = level_map(self._inside(plane), motion, grain, factors)
        elif model.pulse:
            grain = grain._replace(pulse=frame_variances(plane))
        return grain._replace(factors=factors).louder(self.strength)

    def halved(self) -> "ComponentNoise":
        """The noise that is left in the means of 2x2 pixels."""
        even = ChannelNoise(1.0, correlation=self.model.correlation, coarse=self.model.coarse)
        return ComponentNoise(even, halved(self.variances), self.strength)

    def _inside(self, plane: Floats) -> Floats:
        if self.outside is None or self.outside.shape != plane.shape:
            return plane
        return np.where(self.outside, np.float32(np.nan), plane)
