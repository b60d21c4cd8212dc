import json
from pathlib import Path

import numpy as np
import pytest
from scipy import fft

from clearstack import NoiseModel, denoise, estimate_noise
from clearstack.settings.verbs import Denoise
from clearstack.storage.model.errors import FileError
from commands import run, summary
from scenes import as_bytes, colour_pan, grainy, noisy, pan, photons, picture, psnr, rms, spoilt

NEW_IN_FORMAT_2 = ("lasting", "pulse", "turning", "coarse", "skew")
CLEAN = pan(12, 128, 160)


@pytest.mark.parametrize("clean", [CLEAN, picture(384, 384)], ids=["video", "image"])
@pytest.mark.parametrize(("gain", "sigma"), [(0.5, 2), (1, 8), (4, 3)])
def test_the_curve_of_poisson_gaussian_noise_is_within_a_tenth(clean, gain, sigma):
    populated = np.linspace(*np.percentile(clean, [2, 98]), 20)
    found = estimate_noise(photons(clean, gain, sigma)).sigma_at(populated)
    np.testing.assert_allclose(found, np.sqrt(gain * populated + sigma**2), rtol=0.1)


def test_the_spectrum_is_measured_and_used():
    data = grainy(CLEAN, 15, (0, 0.5, 1))
    blocks = (data - CLEAN).reshape(12, 16, 8, 20, 8)
    powers = np.square(fft.dctn(blocks, axes=(2, 4), norm="ortho")).mean((0, 1, 3))
    model = estimate_noise(data)
    assert model.sigma == pytest.approx(15, rel=0.08)
    np.testing.assert_allclose(model.spectrum(), powers / powers.mean(), rtol=0.25, atol=0.03)
    assert psnr(denoise(data), CLEAN) > psnr(denoise(data, sigma=15), CLEAN) + 2


def test_each_channel_has_its_own_level():
    clean = colour_pan(8, 96, 128)
    model = estimate_noise(clean + noisy(np.zeros_like(clean), 1) * np.float32([5, 10, 20]))
    np.testing.assert_allclose([model.sigma_at(128, c) for c in range(3)], [5, 10, 20], rtol=0.08)


def blanked(where, value):
    data = as_bytes(noisy(CLEAN, 10))
    data[where] = value
    return data


@pytest.mark.parametrize(
    "data",
    [
        blanked(np.s_[:, np.r_[:40, 88:128]], 16),
        blanked(np.s_[:, np.hypot(*np.ogrid[-64:64, -80:80]) > 50], 0),
        as_bytes(noisy(CLEAN + 120, 10)),
        as_bytes(noisy(CLEAN, 10)).repeat(3, axis=0),
    ],
    ids=["bars", "background", "clipped", "repeats"],
)
def test_what_holds_no_noise_does_not_drag_the_level_down(data):
    assert estimate_noise(data).sigma == pytest.approx(10, rel=0.08)


@pytest.mark.parametrize(("share", "extremes"), [(0, True), (0.005, True), (0.3, True), (0.1, False)])
def test_the_share_of_impulses_is_measured(share, extremes):
    model = estimate_noise(spoilt(as_bytes(noisy(CLEAN, 10)), share, extremes=extremes))
    assert model.impulse_share == pytest.approx(share, rel=0.25)
    assert model.sigma == pytest.approx(10, rel=0.15)


def test_a_clean_picture_of_flat_areas_has_no_noise():
    cartoon = as_bytes(CLEAN / 12) * 12
    assert estimate_noise(cartoon).sigma < 0.5
    assert estimate_noise(cartoon[0]).sigma < 0.5


def test_low_counts_are_no_impulses_and_keep_their_mean():
    counts = photons(CLEAN / 40, 1, 0)
    assert estimate_noise(counts).impulse_share == 0
    assert denoise(counts).mean() == pytest.approx(counts.mean(), rel=0.015)


def test_the_level_is_followed_from_shot_to_shot():
    clean = np.concatenate([CLEAN, pan(12, 128, 160, seed=5), pan(12, 128, 160, seed=5)[::-1]])
    sigmas = [5, 25, 12]  # the last change comes with no cut
    data = clean + noisy(np.zeros_like(clean), 1) * np.float32(sigmas).repeat(12)[:, None, None]
    shots = estimate_noise(data).shots
    assert [shot.start for shot in shots] == [0, 12, 24]
    np.testing.assert_allclose([shot.noise.sigma for shot in shots], sigmas, rtol=0.08)
    for part, sigma, result in zip(
        np.split(np.arange(36), 3), sigmas, np.split(denoise(data), 3), strict=True
    ):
        assert psnr(result, clean[part]) > psnr(denoise(data[part], sigma=sigma), clean[part]) - 0.2


def test_noise_that_varies_across_the_picture_is_followed():
    data = CLEAN + noisy(np.zeros_like(CLEAN), 1) * np.linspace(5, 25, 160, dtype=np.float32)
    assert psnr(denoise(data), CLEAN) > psnr(denoise(data, sigma=16), CLEAN) + 1.5


def test_strength_scales_the_noise():
    data = noisy(CLEAN, 10)
    assert rms(denoise(data, sigma=20, strength=0.5), denoise(data, sigma=10)) < 0.3
    removed = [rms(denoise(data, strength=strength), data) for strength in (0, 0.5, 1)]
    assert 0 == removed[0] < removed[1] < 0.8 * removed[2]


def test_a_saved_model_gives_the_same_result(tmp_path):
    data = spoilt(as_bytes(photons(colour_pan(8, 96, 128), 1, 3)), 0.01)
    np.save(source := tmp_path / "in.npy", data)
    shown = run("inspect", source, "--save-noise", saved := tmp_path / "noise.json").stdout
    assert "pepper" in shown
    assert NoiseModel.load(saved) == estimate_noise(data)
    summary("denoise", source, tmp_path / "out.npy", "--noise-model", saved)
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), denoise(data))
    with pytest.raises(ValueError, match="3 rgb channels"):
        denoise(data[..., 0], noise_model=saved)


def test_a_model_of_format_1_opens():
    model = NoiseModel.load(Path(__file__).parents[2] / "stored/noise-model-1.json")
    assert [(shot.start, shot.stop) for shot in model.shots] == [(0, 8), (8, 16)]
    assert model.shots[0].noise.sigma_at(100) == pytest.approx(10, rel=0.05)
    assert model.shots[1].noise.impulse_share == pytest.approx(0.05, rel=0.1)
    assert not any(getattr(model.channels[0], key) for key in NEW_IN_FORMAT_2)


def test_a_model_of_format_1_reads_in_a_receipt_as_it_did():
    path = Path(__file__).parents[2] / "stored/noise-model-1.json"
    recorded = Denoise(noise_model=NoiseModel.load(path)).to_document()["noise_model"]
    assert json.loads(json.dumps(recorded["channels"])) == json.loads(path.read_text())["channels"]


def test_a_model_of_format_2_opens_and_is_written_back_the_same(tmp_path):
    path = Path(__file__).parents[2] / "stored/noise-model-2.json"
    model = NoiseModel.load(path)
    assert [getattr(model.channels[0], key) for key in NEW_IN_FORMAT_2] == [0.5, 0.1, 0.4, 0.2, 0.6]
    for words in (
        "50% lasts",
        "pulses by 10%",
        "streaks that turn",
        "20% coarser than a patch",
        "few photons",
    ):
        assert words in repr(model)
    model.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(path.read_text())


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda d: d.update(format=3), "later Clearstack"),
        (lambda d: d.update(kind="other"), "not a noise model"),
        (lambda d: d.pop("channels"), "lacks 'channels'"),
        (lambda d: d["channels"][0].pop("lasting"), "lacks 'lasting'"),
        (lambda d: d["channels"][0].update(lasting=1), "between 0 and 1"),
        (lambda d: d["channels"][0].update(pulse=-1), "negative"),
        (lambda d: d["channels"][0].update(sigma=-1), "positive"),
        (lambda d: d["channels"][0].update(spectrum=[1, 2]), "8x8"),
    ],
)
def test_a_damaged_model_is_refused_with_the_cause(tmp_path, change, cause):
    estimate_noise(noisy(CLEAN[:2], 10)).save(path := tmp_path / "noise.json")
    change(document := json.loads(path.read_text()))
    path.write_text(json.dumps(document))
    with pytest.raises(FileError, match=cause):
        NoiseModel.load(path)
