"""Collaborative hard thresholding and Wiener filtering, in the transform of a whole group.

The transform is a DCT of each patch, then Walsh-Hadamard across the patches, whose number must be a
power of 2. The mean of a group is never shrunk, so the result does not depend on where zero is.
After Danielyan, "Block-based Collaborative 3-D Transform Domain Modeling in Inverse Imaging".
"""

from clearstack.tasks.aggregation import Canvas, aggregate, average, blank_canvas
from clearstack.tasks.jit import Floats, Offsets, kernel
from clearstack.tasks.matching import Groups
from clearstack.tasks.spectra import blank_spectra, gather
from clearstack.tasks.transforms import hadamard_lanes, hadamard_runs
from clearstack.tasks.vector import LANES, first, fma, load, ramp, splat, store, total, where_less


def threshold(noisy: Floats, pilot: Floats, groups: Groups, *, level: float) -> Floats:
    """Drop the coefficients under `level`. The pilot only fills what no group covers."""
    canvas = blank_canvas(noisy.shape)
    _threshold(noisy, groups.corners, level, canvas, blank_spectra(groups))
    return average(canvas, noisy, pilot)


def wiener(noisy: Floats, pilot: Floats, groups: Groups, *, variance: float) -> Floats:
    """Scale each coefficient by p^2 / (p^2 + variance), where p is the pilot's."""
    canvas = blank_canvas(noisy.shape)
    _wiener(noisy, pilot, groups.corners, variance, canvas, blank_spectra(groups), blank_spectra(groups))
    return average(canvas, noisy, pilot)


@kernel
def _threshold(noisy: Floats, groups: Offsets, level: float, canvas: Canvas, spectra: Floats) -> None:
    size, zero, one, square = groups.shape[1], splat(0), splat(1), splat(level * level)
    for index in range(len(groups)):
        gather(noisy, groups[index], spectra)
        hadamard_runs(spectra, LANES, size, spectra.size)
        kept, limit = zero, where_less(ramp(), one, splat(-1), square)
        for at in range(0, spectra.size, LANES):
            value = hadamard_lanes(load(spectra, at))
            gain = where_less(limit, value * value, one, zero)
            store(spectra, at, hadamard_lanes(value * gain))
            kept, limit = kept + gain, square
        hadamard_runs(spectra, LANES, size, spectra.size)
        aggregate(canvas, groups[index], spectra, 1 / first(total(kept)))


@kernel
def _wiener(
    noisy: Floats,
    pilot: Floats,
    groups: Offsets,
    variance: float,
    canvas: Canvas,
    spectra: Floats,
    model: Floats,
) -> None:
    size, zero, noise = groups.shape[1], splat(0), splat(variance)
    for index in range(len(groups)):
        gather(noisy, groups[index], spectra)
        gather(pilot, groups[index], model)
        hadamard_runs(spectra, LANES, size, spectra.size)
        hadamard_runs(model, LANES, size, spectra.size)
        kept, floor = zero, where_less(ramp(), splat(1), splat(1e12), zero)
        for at in range(0, spectra.size, LANES):
            expected = hadamard_lanes(load(model, at))
            power = fma(expected, expected, floor)
            gain = power / (power + noise)
            store(spectra, at, hadamard_lanes(hadamard_lanes(load(spectra, at)) * gain))
            kept, floor = fma(gain, gain, kept), zero
        hadamard_runs(spectra, LANES, size, spectra.size)
        aggregate(canvas, groups[index], spectra, 1 / first(total(kept)))
