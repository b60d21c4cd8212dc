from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import references
from clearstack.tasks.filters.lowrank import low_rank
from clearstack.tasks.filters.shrinkage import threshold, wiener
from clearstack.tasks.patches.grain import WHITE, grain_of
from clearstack.tasks.patches.matching import Groups
from scenes import noisy, pan, rms

seeds = st.integers(0, 2**16)
shapes = st.tuples(st.integers(2, 5), st.integers(8, 30), st.integers(8, 37))


def problem(seed, shape, size, depth, *, ragged=False):
    """Groups of patches at random places, which leave some pixels uncovered, in coloured, uneven noise."""
    rng, count = np.random.default_rng(seed), 6
    corner = [
        rng.integers(0, side - extent + 1, (count, size))
        for side, extent in zip(shape, (depth, 8, 8), strict=True)
    ]
    sizes = 8 * rng.integers(1, size // 8 + 1, count) if ragged else np.full(count, size)
    groups = Groups(np.ravel_multi_index(corner, shape).astype(np.int32), sizes.astype(np.int32), depth)
    clean = pan(*shape, seed=seed) / 20
    grain = grain_of(rng.uniform(0.3, 2, (1, 2, 2, 64) if seed % 2 else 64), 0.3 * (seed % 3))._replace(
        factors=rng.uniform(0.7, 1.4, (2, 3, 3)).astype("f4"),
        pulse=rng.uniform(0.5, 2, shape[0] if seed % 4 < 2 else 1).astype("f4"),
    )
    return noisy(clean, 1, seed), noisy(clean, 0.2, seed + 1), groups, grain


@given(seeds, shapes, st.sampled_from([8, 16, 32]), st.sampled_from([1, 2]), st.booleans())
def test_threshold_is_its_reference(seed, shape, size, depth, haar):
    arguments = problem(seed, shape, size, depth)
    if haar:
        arguments = *arguments[:3], WHITE._replace(factors=arguments[3].factors)
    rule = references.haar_threshold if haar else references.threshold
    result = threshold(*arguments, level=2.7, haar=haar)
    levels = 2.7 * (1 + np.array([0, -1e-5, 1e-5]))  # float32 may put a coefficient on the other side
    assert any(
        rms(result, references.filtered(*arguments, partial(rule, level=one))) < 1e-4 for one in levels
    )


@given(seeds, shapes, st.sampled_from([8, 16, 32]), st.sampled_from([1, 2]))
def test_wiener_is_its_reference(seed, shape, size, depth):
    arguments = problem(seed, shape, size, depth)
    expected = references.filtered(*arguments, partial(references.wiener, variance=0.8))
    np.testing.assert_allclose(wiener(*arguments, variance=0.8), expected, atol=1e-3)


@given(seeds, shapes, st.sampled_from([8, 24, 64]), st.sampled_from([1, 2]), st.sampled_from([8, 40, 64]))
def test_low_rank_is_its_reference(seed, shape, size, depth, rank):
    arguments = problem(seed, shape, size, depth, ragged=True)
    options = {"variance": 1.1, "rank": rank, "floor": 0.05}
    expected = references.filtered(*arguments, partial(references.low_rank, **options))
    np.testing.assert_allclose(low_rank(*arguments, **options), expected, atol=5e-3)


@pytest.mark.parametrize("depth", [1, 2])
def test_aggregation_of_untouched_patches_is_the_identity(depth):
    plane, _, groups, grain = problem(0, (4, 20, 27), 16, depth)
    np.testing.assert_allclose(threshold(plane, plane, groups, grain, level=0.0), plane, atol=1e-4)


def test_low_rank_stays_finite_where_the_signal_dwarfs_the_noise():
    plane, _, groups, grain = problem(0, (3, 24, 24), 16, 1)
    plane *= 1e5
    assert rms(low_rank(plane, plane, groups, grain, variance=1.0, rank=40, floor=0.05), plane) < 5
