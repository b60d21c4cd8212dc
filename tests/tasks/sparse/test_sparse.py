import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from clearstack.tasks.kernels.jit import kernel, scratch
from clearstack.tasks.patches.tracks import no_motion
from clearstack.tasks.sparse import dictionary, propagation, pursuit
from clearstack.tasks.sparse.deblurring import blurred_and_sharp
from clearstack.tasks.sparse.pursuit import subspace_pursuit
from clearstack.tasks.sparse.scobep import candidates
from scenes import noisy, pan, picture


def random_atoms(rng, count):
    atoms = rng.normal(size=(count, 64))
    return np.float32(atoms / np.linalg.norm(atoms, axis=1, keepdims=True))


@given(st.integers(0, 999), st.integers(9, 2100))
def test_matching_pursuit_is_the_textbook_one(seed, count):
    rng = np.random.default_rng(seed)
    atoms, signals = random_atoms(rng, count), np.float32(rng.normal(size=(3, 64)))
    codes = pursuit.matching_pursuit(atoms, signals, 40)
    for signal, found, own, length in zip(
        signals, codes.synthesis(atoms), codes.atoms, codes.counts, strict=True
    ):
        chosen, fit = [], 0
        while len(chosen) < 8 and np.sum((signal - fit) ** 2) > 40:
            chosen.append(np.abs(atoms @ (signal - fit)).argmax())
            fit = np.linalg.lstsq(atoms[chosen].T, signal)[0] @ atoms[chosen]
        assert list(own[:length]) == chosen
        np.testing.assert_allclose(found, fit, atol=1e-3)


@kernel
def pursue(atoms, signal, support, scores):
    subspace_pursuit(atoms, signal, 4, 0.0, support, scores)


@given(st.integers(0, 999))
def test_subspace_pursuit_recovers_a_sparse_signal(seed):
    rng = np.random.default_rng(seed)
    atoms, truth, support = random_atoms(rng, 49), np.zeros(49, "f4"), pursuit.blank_support(64)
    truth[rng.choice(49, 4, replace=False)] = 3, -2, 1.5, 1
    pursue(atoms, truth @ atoms, support, scratch(49))
    np.testing.assert_allclose(truth[support.chosen[:4]], support.coefficients[:4], atol=1e-3)
    assert np.abs(support.residual).max() < 1e-3


@pytest.mark.parametrize("shape", [(1, 5), (5, 1)])
def test_beliefs_on_a_chain_are_the_exact_marginals(shape):
    rng = np.random.default_rng(0)
    moves, priors = rng.integers(-3, 3, (5, 3, 2), np.int32), rng.random((5, 3), np.float32)
    expected = np.zeros((5, 3))
    for labels in itertools.product(range(3), repeat=5):
        steps = np.square(np.diff(moves[range(5), labels], axis=0)).sum(1)
        expected[range(5), labels] += priors[range(5), labels].prod() * propagation.AFFINITIES[steps].prod()
    found = propagation.propagated(moves.reshape(*shape, 3, 2), priors.reshape(*shape, 3))
    np.testing.assert_allclose(found.reshape(5, 3), expected / expected.sum(1, keepdims=True), rtol=1e-4)


def test_scobep_finds_the_motion_through_a_change_of_light():
    frames, grid = noisy(pan(3, 64, 64), 1), np.arange(8, 44, 4, dtype=np.int32)
    frames[2] = 0.7 * frames[2] + 30
    moves, beliefs = candidates(frames[1], frames, no_motion(3), 1, range(3), grid, grid, 16)
    best = np.take_along_axis(moves, beliefs.argmax(3)[..., None, None], 3)[..., 0, :]
    assert (best == np.array([[1, 2], [0, 0], [-1, -2]])[:, None, None]).all(3).mean() > 0.9


def test_atoms_are_blurred_as_a_picture_is():
    psf, atoms = np.float32([[0, 0, 1], [2, 3, 1]]) / 7, dictionary.sampled([picture(20, 20)], 3)
    blurred, sharp = blurred_and_sharp(atoms, psf[None])
    expected = dictionary.middles(ndimage.convolve(atoms, psf[None]))
    means, norms = expected.mean(1, keepdims=True), 8 * expected.std(1, keepdims=True)
    np.testing.assert_allclose(blurred * norms + means, expected, atol=1e-4)
    np.testing.assert_allclose(sharp * norms + means, dictionary.middles(atoms), atol=1e-4)


def test_training_beats_sampling_with_as_many_atoms(monkeypatch):
    monkeypatch.setattr(dictionary, "_TRAINED", 48)
    samples, unseen = (dictionary.sampled([picture(48, 48, seed)], 2) for seed in (0, 1))
    signals = dictionary.middles(unseen)
    sampled, trained = (
        np.square(pursuit.matching_pursuit(atoms, signals, 0, 3).synthesis(atoms) - signals).mean()
        for atoms in map(dictionary.middles, (samples[:48], dictionary.trained(samples)))
    )
    assert trained < 0.9 * sampled
