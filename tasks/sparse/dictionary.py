"""Dictionaries of sharp patches (atom, y, x), each with a margin around its 8x8 for the blur to draw on."""

from collections.abc import Iterable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.patches.distances import PATCH
from clearstack.tasks.sparse.pursuit import matching_pursuit

_SAMPLED, _TRAINED = 20_000, 4096
_SWEEPS, _SPARSITY = 8, 3
_FLAT = 0.03  # of a strong patch's contrast: a fainter one is mostly noise


def middles(atoms: Floats) -> Floats:
    margin = (atoms.shape[1] - PATCH) // 2
    return atoms[:, margin : margin + PATCH, margin : margin + PATCH].reshape(len(atoms), PATCH * PATCH)


def sampled(pictures: Iterable[Floats], margin: int) -> Floats:
    """Distinct patches, with a mean of 0 and a norm of 1 in the middle. One picture is held at a time."""
    rng, side = np.random.default_rng(0), PATCH + 2 * margin
    atoms, lots = np.empty((0, side, side), np.float32), np.empty(0)
    for picture in pictures:
        if min(picture.shape) < PATCH:
            continue
        squares = sliding_window_view(np.pad(picture, margin, "symmetric"), (side, side))
        places = rng.choice(count := squares[..., 0, 0].size, min(count, 4 * _SAMPLED), replace=False)
        patches = squares[np.divmod(places, squares.shape[1])]
        patches = patches[np.isfinite(patches).all((1, 2))]
        patches -= middles(patches).mean(1)[:, None, None]
        norms = np.linalg.norm(middles(patches), axis=1)
        strong = norms > np.maximum(_FLAT * np.quantile(norms, 0.95), 1e-3) if len(norms) else []
        atoms = np.concatenate([atoms, patches[strong] / norms[strong, None, None]])
        lots = np.concatenate([lots, rng.random(len(atoms) - len(lots))])
        _, distinct = np.unique(np.rint(middles(atoms) * 64).astype(np.int8).view("V64"), return_index=True)
        kept = distinct[np.argsort(lots[distinct])[:_SAMPLED]]
        atoms, lots = atoms[kept], lots[kept]
    return atoms


def trained(samples: Floats) -> Floats:
    """K-SVD, with one power iteration for each SVD. The middles are coded, and the margins follow them."""
    signals, whole = middles(samples), samples.reshape(len(samples), -1)
    atoms = samples[:_TRAINED].copy()
    flat = atoms.reshape(len(atoms), -1)
    for _ in range(_SWEEPS):
        codes = matching_pursuit(np.ascontiguousarray(middles(atoms)), signals, 1e-3, _SPARSITY)
        residuals, used = whole - codes.synthesis(flat), codes.coefficients != 0
        users, weights, which = np.nonzero(used)[0], codes.coefficients[used], codes.atoms[used]
        order = np.argsort(which, kind="stable")
        for atom, own in enumerate(np.split(order, np.cumsum(np.bincount(which))[:-1])):
            if len(own):
                errors = residuals[users[own]] + np.outer(weights[own], flat[atom])
                flat[atom] = weights[own] @ errors
                flat[atom] /= np.linalg.norm(middles(atoms[atom : atom + 1]))
                fitted = middles(errors.reshape(-1, *atoms.shape[1:])) @ middles(atoms[atom : atom + 1])[0]
                residuals[users[own]] = errors - np.outer(fitted, flat[atom])
    return atoms
