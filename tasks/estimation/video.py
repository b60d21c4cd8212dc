"""The noise of a video: what neighbouring frames show of it, corrected by frames further apart."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from clearstack.tasks.estimation.lasting import Lasting, measure_lasting
from clearstack.tasks.estimation.tied_colours import are_tied, tied
from clearstack.tasks.kernels.jit import Flags, Floats
from clearstack.tasks.noise.model import FLAT, ChannelNoise, Measured, noise_of
from clearstack.tasks.noise.sampling import Patches, collect, decorrelated
from clearstack.tasks.patches.grain import AREA

_LASTS = 1.2  # the least growth with the lag that counts in noise that no codec has smoothed
_MOST_OVER_MEDIAN = 1.5  # the variance that is believed of a moving picture, against its median patch's
_SLIGHTEST = 0.01  # smoothed noise always lasts a little, and is filtered as such


def over_time(
    near: Measured,
    patches: Sequence[Patches],
    samples: Sequence[Sequence[Floats]],
    valid: Sequence[Sequence[Flags]],
    *,
    rgb: bool,
) -> Measured:
    """Correct the noise `near`, which the `patches` of neighbouring frames gave, by the later frames."""
    frames, extent = min(len(planes[0]) for planes in samples), float(np.ptp(patches[0].values))
    if frames < 3 or _is_plainly_white(near.channels[0], samples, valid, extent):
        return near
    lags = [patches, *(collect(samples, valid, later) for later in range(2, frames))]
    found = [measure_lasting(pairs, extent) for pairs in zip(*lags, strict=True)]
    if rgb and (green := found[1]) and green.smoothed and green.belief:
        mixed = [measure_lasting(pairs, extent) for pairs in zip(*map(decorrelated, lags), strict=True)]
        opponents = [own.variances if own else np.zeros(AREA) for own in mixed]
        if are_tied(opponents):
            return tied(
                _corrected(near.channels[1], green._replace(variances=np.mean(opponents, 0))), opponents
            )
    channels = list(map(_corrected, near.channels, found))
    same = all(a.spectrum == b.spectrum for a, b in zip(channels, near.channels, strict=True))
    return Measured(channels, near.opponents if same else [])


def _is_plainly_white(
    noise: ChannelNoise, samples: Sequence[Sequence[Floats]], valid: Sequence[Sequence[Flags]], extent: float
) -> bool:
    """A glance at a few samples of the luma spares most white noise the rest."""
    if not noise.sigma or noise.spectrum != FLAT:
        return False
    frames, flags = [planes[:1] for planes in samples[::3]], [planes[:1] for planes in valid[::3]]
    found = measure_lasting([collect(frames, flags, later)[0] for later in (1, 2)], extent)
    return not found or not (found.smoothed or found.growth > _LASTS)


def _corrected(near: ChannelNoise, found: Lasting | None) -> ChannelNoise:
    """Between what neighbouring frames show and what all lags do, as far as the latter is believed."""
    if not found:
        return near
    if found.belief < 1 and near.sigma:  # neighbouring frames then differ most where the picture moves
        most = (_MOST_OVER_MEDIAN * found.median) ** 0.5
        near = replace(near.louder(min(most / near.sigma, 1)), unevenness=0.0) if most else ChannelNoise(0.0)
    if found.belief < 1 and (quiet := noise_of(found.quiet)).sigma > 2 * near.sigma:
        near = replace(quiet, lasting=_SLIGHTEST)  # flattened blocks had passed for a clean picture
    if not found.belief:
        return near
    growth, whole = found.growth**found.belief, noise_of(found.variances)
    if near.sigma and not found.smoothed:
        gain = min(growth**0.5, max(whole.sigma / near.sigma, 1))
        return replace(near.louder(gain), lasting=1 - gain**-2) if growth > _LASTS else near
    # A codec spends its bits as it likes, so a curve or a map of the level would only follow the motion.
    sigma = found.belief * whole.sigma + (1 - found.belief) * near.sigma
    return replace(whole, sigma=sigma, lasting=max(1 - 1 / growth, _SLIGHTEST)) if sigma else whole
