import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, ndimage

from clearstack.tasks.filters.shrinkage import threshold
from clearstack.tasks.filters.small_patches import threshold_small
from clearstack.tasks.inverse import psfs
from clearstack.tasks.inverse.blur import Blur
from clearstack.tasks.inverse.correlation import BLUR, HEAVY_NOISE, Covariance, PatchModel
from clearstack.tasks.inverse.equilibrium import MOST_ITERATIONS, equilibrium
from clearstack.tasks.inverse.observation import Observation
from clearstack.tasks.inverse.problem import Problem
from clearstack.tasks.kernels.eigen import symmetric_eigen
from clearstack.tasks.kernels.transforms import HAAR
from clearstack.tasks.patches.grain import WHITE
from clearstack.tasks.patches.matching import Search, in_plane, match
from clearstack.tasks.patches.tracks import no_motion
from references import filtered, hadamard
from scenes import noisy, pan, rms

seeds = st.integers(0, 999)


def grouped(seed, side):
    frames = noisy(pan(2, 27, 33, seed=seed) / 10, 1, seed)
    return frames, match(frames, no_motion(2), Search(8, 1, 3, 1, 1, 4, 0.0, side=side))


def lopsided(seed, shape):
    psf = np.random.default_rng(seed).random(shape, np.float32) ** 3
    return psf / psf.sum()


@pytest.mark.parametrize(("rule", "side"), [(threshold, 8), (threshold_small, 4)])
def test_synthesis_after_analysis_is_the_identity(rule, side):
    frames, groups = grouped(0, side)
    covered = np.s_[:, : side - 9, : side - 9]
    np.testing.assert_allclose(
        rule(frames, 0 * frames, groups, WHITE, level=0.0)[covered], frames[covered], atol=1e-4
    )


@given(seeds)
def test_the_small_threshold_is_its_reference(seed):
    frames, groups = grouped(seed, 4)
    sums, weights = np.zeros(frames.shape), np.zeros(frames.shape)
    for corners in groups.corners:
        boxes = [
            np.s_[t, y : y + 4, x : x + 4]
            for t, y, x in np.transpose(np.unravel_index(corners, frames.shape))
        ]
        spectra = np.tensordot(HAAR, fft.dctn([frames[box] for box in boxes], axes=(1, 2), norm="ortho"), 1)
        kept = np.abs(spectra) > 2.5
        kept[0, 0, 0] = True
        patches = fft.idctn(np.tensordot(HAAR.T, spectra * kept, 1), axes=(1, 2), norm="ortho")
        for box, patch in zip(boxes, patches, strict=True):
            sums[box] += patch / kept.sum()
            weights[box] += 1 / kept.sum()
    expected = np.divide(sums, weights, out=frames.astype(float), where=weights > 0)
    assert rms(threshold_small(frames, frames, groups, WHITE, level=2.5), expected) < 2e-3


@pytest.mark.parametrize("size", [8, 16])
def test_the_planes_of_a_group_have_their_own_thresholds(size):
    def rule(spectra, _):
        spectra = hadamard(spectra, 0)
        kept = np.abs(spectra) > np.where(np.arange(size) == 0, 0.8, 4)[:, None]
        kept[0, 0] = True
        return hadamard(spectra * kept, 0), 1 / kept.sum()

    frames, _ = grouped(1, 8)
    groups = match(frames, no_motion(2), in_plane(size, 4, (3, 2)))
    expected = filtered(frames, frames, groups, WHITE, rule)
    assert rms(threshold(frames, frames, groups, WHITE, level=4.0, dc=0.2), expected) < 1e-3


@pytest.mark.parametrize(("side", "reach"), [(3, 8), (4, 3), (5, 5), (9, 4)])
def test_patches_of_any_side_are_the_nearest_within_reach(side, reach):
    frame = noisy(pan(1, 40, 44), 10)
    groups = match(frame, no_motion(1), Search(10, 1, 7, 1, 0, 5, 0.0, least=10, side=side).within(reach))
    patches = np.lib.stride_tricks.sliding_window_view(frame[0], (side, side))[
        : 41 - max(side, 8), : 45 - max(side, 8)
    ]
    for ys, xs in zip(*np.divmod(groups.corners, 44), strict=True):
        costs = np.square(patches - patches[ys[0], xs[0]]).sum((2, 3))
        near = costs[max(ys[0] - reach, 0) : ys[0] + reach + 1, max(xs[0] - reach, 0) : xs[0] + reach + 1]
        np.testing.assert_allclose(costs[ys, xs], np.sort(near, None)[:10], rtol=2e-3)


@given(seeds, st.tuples(st.integers(1, 3), st.integers(1, 6), st.integers(1, 6)), st.integers(1, 4))
def test_a_blur_is_a_convolution_and_has_its_adjoint(seed, shape, factor):
    blur, rng = Blur(psf := lopsided(seed, shape), factor, (4, 9, 20)), np.random.default_rng(seed)
    fine, coarse = (rng.standard_normal(sides, np.float32) for sides in (blur.shape, blur.coarse))
    middle = slice((factor - 1) // 2, None, factor)
    np.testing.assert_allclose(
        blur.forward(fine), ndimage.convolve(fine, psf, mode="wrap")[:, middle, middle], atol=1e-5
    )
    assert np.vdot(blur.forward(fine), coarse) == pytest.approx(np.vdot(fine, blur.adjoint(coarse)), abs=1e-3)


@pytest.mark.parametrize("factor", [1, 2])
def test_a_fit_solves_its_normal_equations_where_samples_are_missing(factor):
    frames = noisy(pan(1, 20, 22), 3)
    frames[np.random.default_rng(0).random(frames.shape) < 0.1] = np.nan
    observation = Observation(Problem(frames, 200, lopsided(0, (1, 4, 6)), factor))
    start = observation.spread()
    fit = observation.fit(start, 0.05, steps=60)
    residual = (observation.values - observation.blurred(fit)) * ~observation.unknown
    assert rms(observation.blur.adjoint(residual), 0.05 * (fit - start)) < 0.002 * rms(fit, start)


def test_iteration_stops_on_convergence_and_else_at_a_limit():
    calls = []

    def halved(values):
        calls.append(1)
        return values / 2

    assert equilibrium(halved, np.copy, np.ones(4), 0.01, momentum=0)[0] == 2**-7
    assert len(calls) == 7
    assert (
        equilibrium(lambda values: values + 1, np.copy, np.zeros(4), 0.01, momentum=0)[0] == MOST_ITERATIONS
    )


@given(seeds, st.integers(1, 20), st.sampled_from([2, 8, 10]))
def test_jacobi_gives_the_eigenvectors(seed, count, order):
    halves = np.random.default_rng(seed).random((count, order, order), np.float32)
    matrices = halves @ halves.mT / order
    values, vectors = symmetric_eigen(matrices)
    np.testing.assert_allclose(np.sort(values), np.linalg.eigvalsh(matrices), atol=1e-3)
    np.testing.assert_allclose(vectors * values[:, None] @ vectors.mT, matrices, atol=3e-3)


@pytest.mark.parametrize(("parameters", "psf"), [(HEAVY_NOISE, np.ones((1, 1))), (BLUR, lopsided(2, (2, 3)))])
@pytest.mark.parametrize("share", [0, 0.1])
def test_the_two_eigendecompositions_solve_the_kronecker_system(parameters, psf, share):
    rng, side = np.random.default_rng(0), parameters.side
    groups = noisy(rng.normal(0, 1.5, (3, 1, side**2)).repeat(parameters.patches, 1), 1)
    missing, model = rng.random(groups.shape) < share, PatchModel.of(psf, parameters)
    # The covariances, from the blur as a matrix on a grid that holds a patch and all that it sees.
    places = np.indices((side + 6, side + 6)).reshape(2, -1)
    truth = parameters.rho ** np.hypot(*(places[:, :, None] - places[:, None]))
    points = np.eye(len(truth)).reshape(-1, side + 6, side + 6)
    inner, blur = (
        p[:, 3:-3, 3:-3].reshape(len(truth), -1).T for p in (points, ndimage.convolve(points, psf[None]))
    )
    np.testing.assert_allclose(model.cross, blur @ truth @ inner.T, atol=1e-5)
    covariance = Covariance(groups, missing if share else None, model, parameters)
    for between, group, lacking, found in zip(
        covariance.between, groups, missing, covariance.solve(groups), strict=True
    ):
        seen, expected = ~lacking.ravel(), np.zeros(group.size)
        whole = np.kron(between, blur @ truth @ blur.T) + np.eye(group.size)
        expected[seen] = np.linalg.solve(whole[np.ix_(seen, seen)], group.ravel()[seen])
        np.testing.assert_allclose(found.ravel(), expected, atol=0.025 if share else 0.01)  # iterated


@pytest.mark.parametrize(("steps", "factor"), [((1, 1), 2), ((1, 1), 3), ((2, 2), 1), ((1, 2), 4)])
def test_a_psf_keeps_its_centre_and_its_width_on_another_grid(steps, factor):
    psf = psfs.regridded(psfs.gaussian(2.0), steps, factor)[0]
    for line, step in zip((psf.sum(1), psf.sum(0)), steps, strict=True):
        offsets = np.arange(len(line)) - (len(line) - 1) / 2
        assert len(line) % 2 == factor % 2
        assert (line.sum(), line @ offsets, line @ offsets**2) == pytest.approx((1, 0, 4 / step**2), abs=0.01)


def test_the_named_shapes():
    assert psfs.disk(3.3).sum() / 16 == pytest.approx(np.pi * 3.3**2, rel=0.01)
    np.testing.assert_allclose(psfs.trimmed(psfs.motion(5, 90)), np.full((1, 5, 1), 0.2))
    np.testing.assert_allclose(psfs.trimmed(psfs.box(1, 2.5))[0, 0], [0.3, 0.4, 0.3])
    rising = psfs.trimmed(psfs.motion(9, 45))[0]
    assert rising[0, -1] > 0 == rising[0, 0]
