import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage.data import shepp_logan_phantom
from skimage.transform import radon, resize

from beamline import expose, grains, normalized, project, tube
from clearstack.tasks.pixels.holes import bridge
from clearstack.tasks.tomography import counts
from clearstack.tasks.tomography.noise import noise_level
from clearstack.tasks.tomography.recognition import recognize
from clearstack.tasks.tomography.stripes import destriped
from scenes import rms

ANGLES, COLUMNS, CENTRE = np.arange(240) * 0.75, 256, 123.3
SAMPLES = {
    "grains": grains(1),
    "in a tube": np.vstack([grains(2, radius=0.7), tube()]),
    "in a tube that wobbles": np.vstack([grains(2, radius=0.7), tube(off=0.015)]),
    "a wire on the axis": np.vstack([grains(3), [[0, 0, 0.03, 0.03, 0, 6]]]),
    "a fibre on the axis": np.array([[0, 0, 0.02, 0.02, 0, 20], [0, 0, 0.7, 0.7, 0, 0.3]]),
    "layers": np.vstack([tube(radius, 0.03, 0.008) for radius in np.arange(0.1, 0.8, 0.07)]),
    "a thick tube": tube(0.7, 0.2),
    "a cylinder": np.array([[0, 0, 0.6, 0.6, 0, 1.5]]),
    "too wide": grains(4, radius=1.8) * [1, 1, 1, 1, 1, 0.5],
}
each_sample = pytest.mark.parametrize("sample", SAMPLES.values(), ids=SAMPLES)


def lines_of(sample=SAMPLES["grains"], angles=ANGLES):
    return project(sample, angles, COLUMNS, CENTRE)


def stripiness(errors):
    """What the ramp filter turns into rings."""
    return rms(np.diff(errors.mean(0)))


@given(st.integers(1, 30), st.floats(0, 1))
def test_bridges_are_linear_interpolation(width, share):
    rng = np.random.default_rng(width)
    rows, missing = np.float32(rng.normal(size=(4, width))), rng.random((4, width)) < share
    expected = [
        row if gaps.all() else np.interp(range(width), np.flatnonzero(~gaps), row[~gaps])
        for row, gaps in zip(rows, missing, strict=True)
    ]
    np.testing.assert_allclose(bridge(rows.copy(), missing), expected, atol=1e-5)


@pytest.mark.parametrize("shut", [[0, 1], [2], [4, 5]])
def test_flats_that_had_no_beam_are_left_out(shut):
    flats = np.full((6, 2, 3), 5000)
    flats[shut] = 100
    np.testing.assert_array_equal(counts.typical_exposure(flats, lit=True), 5000)


def test_a_zinger_in_a_flat_is_left_out_of_the_mean():
    flats = np.full((5, 2, 3), 60_000, np.uint16)
    flats[2, 1, 1] = 65_535
    np.testing.assert_array_equal(counts.typical_exposure(flats), 60_000)
    np.testing.assert_array_equal(counts.typical_exposure(flats[1:3])[1], [60_000, 62_767.5, 60_000])


@each_sample
def test_stripes_and_flawed_pixels_are_mended(sample):
    truth = lines_of(sample)
    flawed = counts.mended(normalized(expose(truth[:, None], stripes=0.01, flawed=True))[0])
    mended, broken = destriped(flawed.values, CENTRE)
    assert flawed.dead == len(ANGLES)
    assert broken[[148, 149, 168]].all()
    assert broken.sum() <= 4
    # The noise alone leaves 0.001. Among round layers stripes stay, and a bridge misses a layer.
    assert stripiness(mended - truth) < (0.04 if sample is SAMPLES["layers"] else 0.012)
    assert stripiness(flawed.values - truth) > 0.02
    assert np.quantile(truth - mended, 0.9999) < 0.25  # a zinger is about 1.5


@each_sample
def test_a_flawless_scan_keeps_its_sample(sample):
    truth = lines_of(sample)
    found = counts.mended(normalized(expose(truth[:, None], 5e4))[0])
    mended, broken = destriped(found.values, CENTRE)
    assert (found.dead, found.zingers, broken.any()) == (0, 0, False)
    assert rms(mended, truth) < 1.15 * rms(found.values, truth)


@pytest.mark.parametrize("kind", ["growing", "nonlinear", "wide", "beside the axis"])
def test_stripes_of_other_kinds(kind):
    truth, columns = lines_of(), np.arange(COLUMNS)
    stripes = {
        "growing": np.outer(np.linspace(0, 0.08, len(ANGLES)), columns % 40 == 20),
        "nonlinear": 0.06 * truth * (columns % 40 == 20),
        "wide": 0.08 * (np.abs(columns - 90) < 3) + 0 * truth,
        "beside the axis": 0.08 * (columns == 124) + 0 * truth,
    }[kind]
    noisy = np.float32(truth + np.random.default_rng(0).normal(0, 0.005, truth.shape))
    left = destriped(np.float32(noisy + stripes), CENTRE)[0] - destriped(noisy, CENTRE)[0]
    assert rms(left) < 0.4 * rms(stripes)


def test_a_pore_that_moves_fast_is_no_zinger():
    pores = [[0.6 * np.cos(turn), 0.6 * np.sin(turn), 0.012, 0.012, 0, -4] for turn in range(6)]
    truth = lines_of(np.array([[0, 0, 0.8, 0.8, 0, 1], *pores]))
    assert counts.mended(normalized(expose(truth[:, None], 6e4))[0]).zingers == 0


def test_the_noise_of_each_ray_is_predicted():
    truth = lines_of(grains(1) * [1, 1, 1, 1, 1, 2])
    values, beam = normalized(expose(truth[:, None], 5e3))
    sigma, variances = counts.photon_noise(values, beam)
    errors = (values - truth) / np.sqrt(variances) / sigma
    assert variances.max() > 15 * variances.min()
    for rays in truth < 0.01, truth > 2:
        assert rms(errors[rays]) == pytest.approx(1, abs=0.12)


def test_noise_that_a_scintillator_has_blurred_is_not_underrated():
    white = np.random.default_rng(0).normal(size=(200, 300)).astype(np.float32)
    assert noise_level(white) == pytest.approx(1, abs=0.04)
    assert noise_level(ndimage.gaussian_filter1d(white, 0.6)) == pytest.approx(0.53, abs=0.05)


@each_sample
def test_line_integrals_are_never_taken_for_counts(sample):
    noisy = lines_of(sample) + np.random.default_rng(0).normal(0, 0.01, (len(ANGLES), COLUMNS))
    for values in lines_of(sample), noisy, noisy[:, 100:], noisy[:, 70:180], noisy.T:
        for unit in 0.1, 1, 300:
            # Fine layers in large numbers look like uneven gains, and are then refused.
            refused = ("counts without air",) * (sample is SAMPLES["layers"] and unit > 1)
            assert recognize(values[None], unit) in ("integrals", "doubtful", *refused)
    assert recognize(noisy[None], 2) == "integrals"


@each_sample
@pytest.mark.parametrize("columns", [np.s_[:], np.s_[100:], np.s_[70:180]], ids=["all", "half", "middle"])
def test_counts_never_pass_for_line_integrals(sample, columns):
    raw = expose(lines_of(sample)[:, None]).projections[:, 0, columns]
    assert recognize(np.float32(raw)[None]) in ("counts", "counts without air")
    assert recognize(np.float32(raw * 0.37)[None]) in ("counts", "counts without air")
    assert recognize(np.exp(-lines_of(sample))[None, :, columns]) in ("counts", "doubtful")


@pytest.mark.parametrize("name", ["grains", "a cylinder"])
def test_counts_are_recognized_between_slits(name):
    raw = np.float32(expose(lines_of(SAMPLES[name] * [0.8, 0.8, 0.8, 0.8, 1, 1])[:, None]).projections[:, 0])
    assert recognize(raw[None]) == "counts"
    raw[:, :10] = raw[:, -12:] = 100
    assert recognize(raw[None]) == "counts"


@pytest.mark.parametrize("columns", [61, 81, 101])
@pytest.mark.parametrize("peak", [0.5, 1.2, 60])
def test_the_inside_of_a_skull_is_not_taken_for_counts(columns, peak):
    lines = radon(resize(shepp_logan_phantom(), (192, 192)), ANGLES).T[:, 96 - columns // 2 :][:, :columns]
    assert recognize(lines[None], peak / lines.max()) in ("integrals", "doubtful")
