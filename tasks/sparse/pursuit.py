"""Greedy sparse coding: orthogonal matching pursuit, and the subspace pursuit of Dai and Milenkovic.

Atoms are rows of norm 1, whose length is a multiple of 8.
"""

from typing import NamedTuple

import numpy as np

from clearstack.tasks.kernels.jit import Floats, Offsets, inline, kernel, routine, scratch
from clearstack.tasks.kernels.matrices import invert
from clearstack.tasks.kernels.vector import LANES, broadcast, first, fma, load, splat, store, total

MOST_ATOMS = LANES
_BATCH, _PAGE = 512, 1024  # signals and atoms, whose products stay in cache


class Codes(NamedTuple):
    """A row for each signal. Beyond its count, the coefficients are 0."""

    atoms: Offsets
    coefficients: Floats
    counts: Offsets

    def synthesis(self, atoms: Floats) -> Floats:
        out = np.zeros((len(self.counts), atoms.shape[1]), np.float32)
        for place in range(self.counts.max(initial=0)):
            out += self.coefficients[:, place, None] * atoms[self.atoms[:, place]]
        return out


class Support(NamedTuple):
    """The state of one signal's pursuit."""

    chosen: Offsets
    coefficients: Floats
    residual: Floats
    gram: Floats


def blank_support(length: int) -> Support:
    return Support(
        np.zeros(MOST_ATOMS, np.int32), scratch(MOST_ATOMS), scratch(length), scratch(MOST_ATOMS**2)
    )


@inline
def dot(a: Floats, a_at: int, b: Floats, b_at: int, length: int) -> float:
    sums = splat(0)
    for at in range(0, length, LANES):
        sums = fma(load(a, a_at + at), load(b, b_at + at), sums)
    return float(first(total(sums)))


@routine
def _refit(atoms: Floats, signal: Floats, support: Support, count: int, ridge: float) -> float:
    """Least squares on the first `count` chosen atoms. Returns the energy of the residual."""
    (chosen, coefficients, residual, gram), length = support, len(signal)
    for i in range(count):
        store(gram, i * LANES, splat(0))
        gram[i * LANES + i] = 1 + ridge
        for j in range(i):
            gram[i * LANES + j] = dot(atoms, chosen[i] * length, atoms, chosen[j] * length, length)
            gram[j * LANES + i] = gram[i * LANES + j]
    invert(gram, LANES, count)
    solution = splat(0)
    for i in range(count):
        solution = fma(
            load(gram, i * LANES), splat(dot(atoms, chosen[i] * length, signal, 0, length)), solution
        )
    store(coefficients, 0, solution)
    for at in range(0, length, LANES):
        left = load(signal, at)
        for i in range(count):
            left = left - broadcast(coefficients, i) * load(atoms, chosen[i] * length + at)
        store(residual, at, left)
    return dot(residual, 0, residual, 0, length)


def matching_pursuit(atoms: Floats, signals: Floats, tolerance: float, most: int = MOST_ATOMS) -> Codes:
    """Add atoms until a residual's energy is under `tolerance`. BLAS finds the next for all signals."""
    shape = len(signals), MOST_ATOMS
    codes = Codes(np.zeros(shape, np.int32), np.zeros(shape, np.float32), np.zeros(len(signals), np.int32))
    residuals, support = signals.copy(), blank_support(signals.shape[1])
    for _ in range(most):
        unfinished = np.flatnonzero(np.einsum("nk,nk->n", residuals, residuals) > tolerance)
        for start in range(0, len(unfinished), _BATCH):
            batch = unfinished[start : start + _BATCH].astype(np.int32)
            left, strongest, best = residuals[batch], scratch(len(batch)), np.zeros(len(batch), np.int32)
            for page in range(0, len(atoms), _PAGE):
                _keep_strongest(
                    (left @ atoms[page : page + _PAGE].T).view(np.int32), page, strongest.view(np.int32), best
                )
            _extend(atoms, signals, batch, best, codes, residuals, support)
    return codes


@kernel
def _keep_strongest(products: Offsets, start: int, strongest: Offsets, best: Offsets) -> None:
    """Without their sign, floats order as their bits do, and a maximum of integers vectorizes."""
    for signal in range(len(products)):
        most = np.int32(0)
        for atom in range(products.shape[1]):
            most = max(most, np.int32(products[signal, atom] & 0x7FFFFFFF))
        if most > strongest[signal]:
            atom = 0
            while products[signal, atom] & 0x7FFFFFFF != most:
                atom += 1
            strongest[signal], best[signal] = most, start + atom


@kernel
def _extend(
    atoms: Floats,
    signals: Floats,
    batch: Offsets,
    best: Offsets,
    codes: Codes,
    residuals: Floats,
    work: Support,
) -> None:
    for number in range(len(batch)):
        signal = batch[number]
        codes.atoms[signal, codes.counts[signal]] = best[number]
        codes.counts[signal] += 1
        own = Support(codes.atoms[signal], codes.coefficients[signal], residuals[signal], work.gram)
        _refit(atoms, signals[signal], own, codes.counts[signal], 1e-5)


@routine
def subspace_pursuit(
    atoms: Floats, signal: Floats, count: int, ridge: float, support: Support, scores: Floats
) -> None:
    """Leave `count` atoms, up to 4, in the support: add as many, keep the better half, while that helps."""
    chosen, length, held, energy = support.chosen, len(signal), 0, np.inf
    for at in range(0, length, LANES):
        store(support.residual, at, load(signal, at))
    for _ in range(4):
        for atom in range(len(atoms)):
            scores[atom] = abs(dot(atoms, atom * length, support.residual, 0, length))
        for place in range(held + count):
            if place >= held:
                chosen[place] = scores.argmax()
            scores[chosen[place]] = -1
        if held:
            _refit(atoms, signal, support, held + count, ridge)
            _strongest_first(support, held + count)
        last, energy, held = energy, _refit(atoms, signal, support, count, ridge), count
        if energy > 0.95 * last:
            break


@inline
def _strongest_first(support: Support, count: int) -> None:
    chosen, values = support.chosen, support.coefficients
    for end in range(1, count):
        for at in range(end, 0, -1):
            if abs(values[at]) > abs(values[at - 1]):
                chosen[at], chosen[at - 1] = chosen[at - 1], chosen[at]
                values[at], values[at - 1] = values[at - 1], values[at]
