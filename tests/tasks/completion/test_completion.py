import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

from clearstack.tasks.completion import rows
from clearstack.tasks.completion.reliability import belief
from clearstack.tasks.completion.rood import KEPT, rood_search
from clearstack.tasks.noise.blanks import constant_areas
from clearstack.tasks.noise.model import Impulses
from clearstack.tasks.pixels.holes import fill
from clearstack.tasks.pixels.median import adaptive_median
from scenes import noisy, pan, rms, spoilt

seeds = st.integers(0, 2**16)


def plain_median(frame, y, x):
    for radius in (1, 2, 3):
        window = np.sort(
            frame[max(y - radius, 0) : y + radius + 1, max(x - radius, 0) : x + radius + 1], None
        )
        least, median, most = window[[0, len(window) // 2, -1]]
        if least == most or least < median < most:
            break
    return frame[y, x] if least < frame[y, x] < most else median


@given(seeds, st.sampled_from([0, 0.2, 0.7]))
def test_the_adaptive_median_is_its_reference(seed, share):
    frames = spoilt(pan(1, 11, 14, seed=seed), share, seed)
    expected = [plain_median(frames[0], y, x) for y, x in np.ndindex(11, 14)]
    np.testing.assert_array_equal(adaptive_median(frames).ravel(), expected)


def test_the_rood_search_finds_a_shift_and_sorts_its_matches():
    frames = ndimage.gaussian_filter(pan(3, 64, 64, speed=(2, 3)), (0, 1, 1))
    places = np.arange(16, 40, 3, dtype=np.int32)
    found = rood_search(frames, 1, range(3), places, places).reshape(8, 8, 3, KEPT)
    t, y, x = np.unravel_index(found, frames.shape)
    assert (t == np.arange(3)[:, None]).all()
    assert np.mean((y[:, :, 2, 0] == places[:, None] - 2) & (x[:, :, 2, 0] == places - 3)) > 0.9
    patches = np.lib.stride_tricks.sliding_window_view(frames, (8, 8), (1, 2))
    costs = np.square(patches[t, y, x] - patches[1][places][:, places, None, None]).sum((-1, -2))
    assert (np.diff(costs[..., :4]) >= -1e-2).all()


def plain_completion(matrix):
    """(patch, pixel) to the mean patch."""
    kept = np.square(matrix - matrix.mean(0)) < 1.001 * matrix.var(0) + 1e-6
    mean = np.sum(matrix * kept, 0) / kept.sum(0)
    values = (matrix - mean) * kept

    def fit(factors, targets, weights):
        normal = np.einsum("nk,ka,kb->nab", weights, factors, factors)
        normal = normal * (1 + rows.RIDGE * np.eye(2)) + rows.RIDGE * np.eye(2)
        return np.linalg.solve(normal, (targets @ factors)[..., None])[..., 0]

    basis = np.stack([np.ones(64), values[len(values) // 2]], 1)
    for _ in range(rows.SWEEPS):
        loadings = fit(basis, values, kept)
        basis = fit(loadings, values.T, kept.T)
    return mean + basis @ loadings.mean(0)


def test_the_published_completion_is_its_reference():
    frames = spoilt(noisy(pan(4, 14, 17), 5), 0.2)
    ys, xs = (np.arange(0, side - 7, rows.STEP, dtype=np.int32) for side in frames.shape[1:])
    patches = np.lib.stride_tricks.sliding_window_view(frames, (8, 8), (1, 2))
    sums, counts = np.zeros(frames.shape), np.zeros(frames.shape)
    for t in range(4):
        found = rood_search(adaptive_median(frames), t, range(4), ys, xs)
        for (row, y), (column, x) in ((a, b) for a in enumerate(ys) for b in enumerate(xs)):
            matrix = patches[np.unravel_index(found[row, column], frames.shape)].reshape(-1, 64)
            sums[t, y : y + 8, x : x + 8] += plain_completion(matrix.astype(float)).reshape(8, 8)
            counts[t, y : y + 8, x : x + 8] += 1
    assert rms(rows.complete_rows(frames.copy(), Impulses(), (0, 0, 0)), sums / counts) < 0.02


def test_belief_is_bayes_rule():
    values, estimate = np.float32([[0, 3, 40, 50, 99, 100]]), np.float32([[2, 2, 44, 10, 97, 97]])
    impulses = Impulses(pepper=0.1, salt=0.05, random=0.2, low=0, high=100)
    noise = stats.norm(estimate, 2)
    own = 0.65 * np.select([values == 0, values == 100], [noise.cdf(0), noise.sf(100)], noise.pdf(values))
    other = np.select([values == 0, values == 100], [0.1 + 0.2 / 256, 0.05 + 0.2 / 256], 0.2 / 100)
    found = belief(values, estimate, np.full_like(values, 4), impulses)
    np.testing.assert_allclose(found, own / (own + other), atol=1e-5)


def test_holes_are_filled_from_what_surrounds_them():
    frames = np.full((3, 40, 50), 7, np.float32)
    frames[0, 5:35, 5:45] = frames[2] = np.nan
    np.testing.assert_allclose(fill(frames), 7, rtol=1e-5)


@given(seeds)
def test_constant_areas_are_the_opening_by_a_square(seed):
    rng = np.random.default_rng(seed)
    frames = rng.normal(size=(1, 30, 41)).astype(np.float32)
    for y, x, height, width in [(0, 0, 5, 5), *rng.integers([0, 0, 1, 1], [30, 41, 9, 9], (6, 4))]:
        frames[0, y : y + height, x : x + width] = 3
    expected = ndimage.binary_opening(frames == 3, np.ones((1, 5, 5)))
    np.testing.assert_array_equal(constant_areas(frames), expected)
