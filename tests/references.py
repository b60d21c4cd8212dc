"""The group filters in plain NumPy, as their formulas read."""

import numpy as np
from scipy import fft, linalg

from clearstack.tasks.filters import lowrank
from clearstack.tasks.patches.aggregation import FURTHEST

WINDOW = np.outer(np.kaiser(8, 2), np.kaiser(8, 2))


def places(shape, corners, depth):
    return [
        np.s_[t : t + depth, y : y + 8, x : x + 8]
        for t, y, x in zip(*np.unravel_index(corners, shape), strict=True)
    ]


def hadamard(values, axis):
    size = values.shape[axis]
    return np.moveaxis(np.tensordot(linalg.hadamard(size) / size**0.5, values, (1, axis)), 0, axis)


def to_spectra(plane, boxes):
    """(patch, frequency)."""
    patches = np.array([plane[box] for box in boxes], np.float64)
    return hadamard(fft.dctn(patches, axes=(2, 3), norm="ortho"), 1).reshape(len(boxes), -1)


def to_patches(spectra):
    return fft.idctn(hadamard(spectra.reshape(len(spectra), -1, 8, 8), 1), axes=(2, 3), norm="ortho")


def filtered(noisy, pilot, groups, grain, rule):
    """`rule` turns the noisy and the pilot's whitened spectra into an estimate and its weight."""
    sums, weights = np.zeros(noisy.shape), np.zeros(noisy.shape)
    layers = np.sqrt(1 + grain.correlation * np.array([1, -1])) if groups.depth == 2 else [1]
    for corners, size in zip(groups.corners, groups.sizes, strict=True):
        boxes = places(noisy.shape, corners[:size], groups.depth)
        t, y, x = np.unravel_index(corners[0], noisy.shape)
        cell = np.minimum([t // 2, (y + 4) // 8, (x + 4) // 8], np.subtract(grain.factors.shape, 1))
        place = np.minimum([t // 8, (y + 4) // 16, (x + 4) // 16], np.subtract(grain.colouring.shape[:3], 1))
        pulse = np.mean([grain.pulse[box[0]] for box in boxes]) if len(grain.pulse) > 1 else 1
        level = grain.factors[tuple(cell)] * pulse**0.5
        deviations = np.outer(layers, grain.colouring[(*place, 0)]).ravel() * level
        spectra, weight = rule(to_spectra(noisy, boxes) / deviations, to_spectra(pilot, boxes) / deviations)
        for box, patch in zip(boxes, to_patches(spectra * deviations), strict=True):
            sums[box] += weight * WINDOW * patch
            weights[box] += weight * WINDOW
    reach = FURTHEST * grain.level * grain.factors.max()
    means = (sums / np.maximum(weights, 1e-30)).clip(noisy - reach, noisy + reach)
    return np.where(weights > 0, means, pilot)


def threshold(noisy, _, level):
    coefficients = hadamard(noisy, 0)
    kept = np.abs(coefficients) > level
    kept[0, 0] = True
    return hadamard(coefficients * kept, 0), 1 / kept.sum()


def haar_threshold(noisy, _, level):
    basis = np.ones((1, 1))
    while len(basis) < 8:
        basis = np.vstack([np.kron(basis, [1, 1]), np.kron(np.eye(len(basis)), [1, -1])]) / 2**0.5
    turn = basis @ fft.idct(np.eye(8), axis=0, norm="ortho")
    turn = np.kron(np.eye(noisy.shape[1] // 64), np.kron(turn, turn))
    estimate, weight = threshold(noisy @ turn.T, None, level)
    return estimate @ turn, weight


def wiener(noisy, pilot, variance):
    power = hadamard(pilot, 0) ** 2
    gains = power / (power + variance)
    gains[0, 0] = 1
    return hadamard(hadamard(noisy, 0) * gains, 0), 1 / np.sum(gains**2)


def low_rank(noisy, pilot, variance, rank, floor):
    size, expected, powers = len(noisy), pilot.mean(0), pilot.var(0)
    mean_gains = expected**2 / (expected**2 + lowrank.MEAN_VARIANCE / size)
    mean_gains[0] = 1
    while np.sum(powers > floor) > rank:
        floor *= lowrank.RAISE
    joint, centred, model = powers > floor, noisy - noisy.mean(0), pilot - expected
    estimate = centred * powers / (powers + variance)
    covariance = model[:, joint].T @ model[:, joint] / size
    covariance += lowrank.LOADING * np.diag(covariance.diagonal())
    estimate[:, joint] = centred[:, joint] @ np.linalg.solve(
        covariance + variance * np.eye(joint.sum()), covariance
    )
    return estimate + noisy.mean(0) * mean_gains, 1.0
