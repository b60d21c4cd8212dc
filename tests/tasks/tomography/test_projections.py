import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from skimage.transform import radon

from clearstack.tasks.tomography.projections import Projections
from clearstack.tasks.tomography.radon import Radon
from scenes import picture, rms


@given(st.integers(2, 70), st.integers(1, 40), st.floats(0, 1))
def test_the_projector_and_its_adjoint_pass_the_dot_product_test(side, count, place):
    rng = np.random.default_rng(side)
    operator = Radon(side, rng.uniform(-7, 7, count), place * (side - 1))
    slice_, sinogram = (np.float32(rng.normal(size=(rows, side))) for rows in (side, count))
    projected = operator.forward(slice_)
    gap = np.vdot(projected, sinogram) - np.vdot(slice_, operator.adjoint(sinogram))
    assert abs(gap) < 1e-5 * np.linalg.norm(projected) * np.linalg.norm(sinogram)


@pytest.mark.parametrize("side", [48, 51])
def test_the_projector_agrees_with_tracing_rays(side):
    angles, inside = np.arange(0, 360, 7.0), np.add.outer(*[(np.arange(side) - side // 2) ** 2] * 2) < 21**2
    expected = radon(picture(side, side) * inside, angles).T
    assert rms(
        Radon(side, np.radians(angles), side // 2).forward(picture(side, side) * inside), expected
    ) < 0.004 * rms(expected)


def test_repeated_fits_solve_the_normal_equations():
    operator, start = Radon(32, np.arange(20) / 8, 14.5), picture(32, 32, 1)[None]
    projections = Projections(operator, operator.forward(picture(32, 32)))
    for _ in range(150):
        found = projections.fit(start, 30)
    assert rms(operator.adjoint(projections.values - operator.forward(found[0])), 30 * (found - start)) < 1
