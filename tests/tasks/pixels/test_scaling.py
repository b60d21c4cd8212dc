import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from clearstack.tasks.pixels.colour import decorrelate, recombine
from clearstack.tasks.pixels.scaling import Scale, fit_scale
from scenes import noisy


@given(arrays(st.sampled_from(["u1", "i1", "u2", "i2"]), (2, 3, 4)))
def test_small_integers_come_back_exactly(values):
    scale = fit_scale([values])
    np.testing.assert_array_equal(scale.undo(scale.apply(values), values.dtype), values)


@pytest.mark.parametrize(("offset", "spread"), [(1e9, 1), (0, 1e-30), (-1e30, 1e29)])
def test_floats_keep_their_detail_at_any_scale(offset, spread):
    values = offset + spread * np.random.default_rng(0).random((2, 3, 4))
    scale = fit_scale([values])
    np.testing.assert_allclose(
        scale.undo(scale.apply(values), values.dtype), values, rtol=0, atol=1e-6 * spread
    )


def test_integers_are_clipped_to_their_bits():
    floats = np.float32([[[-3, 0.6, 1023.4, 1100]]])
    assert Scale().undo(floats, np.dtype("u2"), bits=10).ravel().tolist() == [0, 1, 1023, 1023]


def test_the_colour_transform_keeps_white_noise_and_is_undone():
    rgb = list(noisy(np.zeros((3, 2, 100, 100)), 1))
    opponents = decorrelate(rgb)
    np.testing.assert_allclose(np.cov(np.reshape(opponents, (3, -1))), np.eye(3), atol=0.03)
    np.testing.assert_allclose(recombine(opponents), rgb, atol=1e-5)
