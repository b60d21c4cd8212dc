"""How much of its noise a slice shares with the next, as thin and overlapping ones do."""

from collections.abc import Sequence

import numpy as np

from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.noise.sampling import BAND, Patches, cut_out, grid, powers_of, telling
from clearstack.tasks.patches.distances import PATCH

_FLATTEST, _FEWEST = 0.2, 40
_SLIGHT, _MOST = 0.1, 0.8


def measure_correlation(samples: Sequence[Floats]) -> float:
    """Measure the noise's correlation r between neighbouring slices, from samples of three in a row.

    With a Gaussian profile the second neighbour has r^4, so the squared differences are as (1 + r)(1 + r^2).
    """
    triples = [
        cut_out(slices, [grid(*slices.shape[1:])] * 3)
        for slices in samples
        if len(slices) == 3 and min(slices.shape[1:]) >= PATCH
    ]
    if not triples:
        return 0.0
    values = np.concatenate(triples)
    values = values[np.isfinite(values).all((1, 2, 3))]
    if len(values) >= _FEWEST:
        values = values[telling(Patches(values, np.ones(values.shape, bool)))]
    if len(values) < _FEWEST:
        return 0.0
    count = max(int(_FLATTEST * len(values)), _FEWEST)
    flattest = np.argsort(values.sum(1).var((1, 2)), kind="stable")[:count]
    a, b, c = values[flattest].swapaxes(0, 1)
    near, far = ((powers_of(a - b) + powers_of(b - c)) / 2)[:, BAND > 2], powers_of(a - c)[:, BAND > 2]
    ratio = np.median(far.sum(1) / (near.sum(1) + 1e-30))
    candidates = np.linspace(0, _MOST, 81)
    found = float(np.interp(ratio, (1 + candidates) * (1 + candidates**2), candidates))
    return found if found > _SLIGHT else 0.0
