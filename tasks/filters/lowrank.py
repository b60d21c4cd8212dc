"""The low-rank group filter: a Wiener filter in the subspace that the pilot's patches span.

With the n centred spectra of the pilot as the columns of P, and the noisy ones as Y, the estimate is

    Y - r (P P' + r I)^-1 Y,    r = n * variance,

which shrinks each singular direction of P by s^2 / (s^2 + r) without an SVD. The pilot varies in
only a few frequencies, so only those enter the matrix, and the cost follows the group's content.
Each other frequency is shrunk on its own.
"""

from typing import NamedTuple

import numpy as np

from clearstack.tasks.kernels.jit import Floats, Offsets, inline, kernel, routine, scratch
from clearstack.tasks.kernels.matrices import gram, invert, product_block
from clearstack.tasks.kernels.vector import (
    LANES,
    broadcast,
    first,
    fma,
    load,
    load_block,
    splat,
    store,
    store_block,
    total,
    transpose,
)
from clearstack.tasks.patches.aggregation import Canvas, aggregate, average, blank_canvas
from clearstack.tasks.patches.grain import Grain, group_variance
from clearstack.tasks.patches.matching import Groups
from clearstack.tasks.patches.spectra import blank_spectra, gather

MEAN_VARIANCE = 0.05  # a pilot has lost faint detail, so the mean patch is shrunk less than theory says
LOADING = 1e-4  # raises the diagonal enough for float32, however small the noise is beside the signal
RAISE = 1.3


class _Workspace(NamedTuple):
    spectra: Floats  # (frequency, patch), noisy and then filtered
    model: Floats  # the pilot's
    means: Floats
    powers: Floats  # the pilot's variance in each frequency
    active: Offsets  # the frequencies that enter the matrix
    rows: Floats  # those rows of `model`, then of `spectra`
    columns: Floats  # the model's rows, transposed
    matrix: Floats


def low_rank(
    noisy: Floats, pilot: Floats, groups: Groups, grain: Grain, *, variance: float, rank: int, floor: float
) -> Floats:
    """Denoise (t, y, x). At most `rank` frequencies, whose power is over `floor`, enter the matrix.

    `rank` is a multiple of 8. `variance` and `floor` are in units of the grain's variance.
    """
    canvas, spectra = blank_canvas(noisy.shape), blank_spectra(groups)
    frequencies, size = spectra.shape
    vectors = scratch(frequencies), scratch(frequencies), np.zeros(frequencies + 1, np.int32)
    matrices = scratch(rank, size), scratch(size * rank), scratch(rank * rank)
    work = _Workspace(spectra, blank_spectra(groups), *vectors, *matrices)
    _low_rank(noisy, pilot, groups, grain, variance, floor, canvas, work)
    return average(canvas, noisy, pilot, grain)


@kernel
def _low_rank(
    noisy: Floats,
    pilot: Floats,
    groups: Groups,
    grain: Grain,
    variance: float,
    floor: float,
    canvas: Canvas,
    work: _Workspace,
) -> None:
    for index in range(len(groups.sizes)):
        size = groups.sizes[index]
        corners = groups.corners[index, :size]
        local = group_variance(grain, noisy, corners, groups.depth)
        ridge = variance * local * size
        gather(noisy, corners, grain, work.spectra, False, pilot)
        gather(pilot, corners, grain, work.model, False, canvas.sums)
        _centre(work, size, local)
        count, limit = _choose(work, floor * local)
        order = (count + LANES - 1) & -LANES
        _invert_covariance(work, size, count, order, ridge)
        _copy_active(work, work.spectra, size, count)
        _shrink_singly(work, size, limit, variance * local)
        _shrink_jointly(work, size, count, order, ridge)
        coming = groups.corners[min(index + 1, len(groups.sizes) - 1)]
        aggregate(canvas, corners, grain, work.spectra, 1.0, False, noisy, coming)


@inline
def _centre(work: _Workspace, size: int, local: float) -> None:
    """Take the mean patch out of both groups, keep the noisy one's shrunk, and measure the pilot's power."""
    spectra, model = work.spectra, work.model
    share, noise = splat(1 / size), splat(MEAN_VARIANCE * local / size)
    for frequency in range(len(spectra)):
        row = range(frequency * size, (frequency + 1) * size, LANES)
        mean = expected = power = splat(0)
        for at in row:
            mean, expected = mean + load(spectra, at), expected + load(model, at)
        mean, expected = total(mean) * share, total(expected) * share
        for at in row:
            deviation = load(model, at) - expected
            store(spectra, at, load(spectra, at) - mean)
            store(model, at, deviation)
            power = fma(deviation, deviation, power)
        gain = expected * expected / fma(expected, expected, noise)
        work.means[frequency] = first(mean * gain if frequency else mean)
        work.powers[frequency] = first(total(power) * share)


@inline
def _choose(work: _Workspace, limit: float) -> tuple[int, float]:
    """List the frequencies whose power is over a limit, raised until they fit. Returns count and limit."""
    while True:
        count = 0
        for frequency in range(len(work.powers)):
            work.active[count] = frequency
            count += work.powers[frequency] > limit
        if count <= len(work.rows):
            return count, limit
        limit *= RAISE


@inline
def _copy_active(work: _Workspace, source: Floats, size: int, count: int) -> None:
    for row in range(count):
        start = work.active[row] * size
        for lane in range(0, size, LANES):
            store(work.rows, row * size + lane, load(source, start + lane))


@routine
def _invert_covariance(work: _Workspace, size: int, count: int, order: int, ridge: float) -> None:
    """Rows beyond `count` hold leftovers, which reach only entries that are never read."""
    matrix = work.matrix
    _copy_active(work, work.model, size, count)
    for row in range(0, order, LANES):
        for lane in range(0, size, LANES):
            block = transpose(load_block(work.rows, row * size + lane, size))
            store_block(work.columns, lane * order + row, order, block)
    gram(work.columns, size, order, matrix)
    for at in range(0, count * order, order + 1):
        matrix[at] += ridge + LOADING * matrix[at]
    invert(matrix, order, count)


@inline
def _shrink_singly(work: _Workspace, size: int, limit: float, variance: float) -> None:
    """Shrink the frequencies left out of the matrix, and put the mean patch back."""
    spectra = work.spectra
    for frequency in range(len(spectra)):
        power, mean = work.powers[frequency], broadcast(work.means, frequency)
        gain = splat(1 if power > limit else power / (power + variance))
        for at in range(frequency * size, (frequency + 1) * size, LANES):
            store(spectra, at, fma(load(spectra, at), gain, mean))


@routine
def _shrink_jointly(work: _Workspace, size: int, count: int, order: int, ridge: float) -> None:
    spectra = work.spectra
    for start in range(0, order, LANES):
        for lane in range(0, size, LANES):
            noise = product_block(work.matrix, start, order, work.rows, lane, size, count)
            for row in range(LANES):
                if start + row < count:
                    at = work.active[start + row] * size + lane
                    store(spectra, at, fma(noise[row], splat(-ridge), load(spectra, at)))
