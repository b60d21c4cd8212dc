"""Noise as codecs, scanners and cameras leave it."""

import av
import numpy as np
import pytest
from scipy import ndimage
from skimage.transform import iradon, radon

from clearstack import NoiseModel, denoise, estimate_noise
from clearstack.tasks.noise.model import ChannelNoise
from clearstack.tasks.noise.spectrum import halved
from clearstack.tasks.patches.blocks import block_spectra
from commands import run, summary
from scans import phantom
from scenes import as_bytes, colour_pan, grainy, noisy, pan, picture, psnr, rms, spoilt
from tiling import recipe_of, share_of_declared_memory, tiled

STILL = np.stack([picture(128, 160)] * 24)
PHOTO = ndimage.zoom(colour_pan(1, 86, 86)[0], (3, 3, 1))[:256, :256]  # finer texture would be like noise


def coded(frames, path, crf):
    """The luma that comes back from H.264."""
    _, height, width = frames.shape
    with av.open(str(path), "w") as file:
        stream = file.add_stream("libx264", 30, {"crf": str(crf), "threads": "1"})
        stream.height, stream.width = height, width
        for frame in as_bytes(frames):
            planes = np.vstack([frame, np.full((height // 2, width), 128, np.uint8)])
            file.mux(stream.encode(av.VideoFrame.from_ndarray(planes, format="yuv420p")))
        file.mux(stream.encode())
    with av.open(str(path)) as file:
        return np.stack([frame.to_ndarray()[:height] for frame in file.decode(video=0)])


def lasting(shape, sigma, share):
    noise = noisy(np.zeros(shape), sigma)
    for t in range(1, len(noise)):
        noise[t] = share * noise[t - 1] + (1 - share**2) ** 0.5 * noise[t]
    return noise


def from_camera(clean, sigma):
    """Most of the noise is in the luma, and that of the chroma is coarse."""
    luma = grainy(np.zeros(clean.shape[:2]), sigma, 0.8)[..., None]
    return as_bytes(clean + luma + grainy(np.zeros(clean.shape), sigma / 2, (2.5, 2.5, 0), seed=1))


@pytest.fixture(scope="module")
def low_dose():
    """A wide body with two bones, and its scan with few photons."""
    y, x = np.indices((160, 160)) - 80
    body = (np.hypot(y / 50, x / 76) < 1) * (1.0 + (np.hypot(y, np.abs(x) - 50) < 13)) * 0.04
    angles = np.arange(180.0)
    paths = radon(body, angles)
    counts = np.random.default_rng(0).poisson(5e4 * np.exp(-paths), (8, *paths.shape)).clip(1)
    scans = np.float32([iradon(lines, angles) for lines in (paths, *-np.log(counts / 5e4))]) * 25000 - 1000
    return np.stack([scans[0]] * 8), scans[1:], body > 0


@pytest.mark.parametrize("share", [0.4, 0.7])
def test_noise_that_lasts_is_measured_whole(share):
    clip = STILL + lasting(STILL.shape, 8, share)
    (noise,) = estimate_noise(clip).channels
    assert noise.sigma == pytest.approx(8, rel=0.1)
    assert noise.lasting == pytest.approx(share, abs=0.1)
    assert psnr(denoise(clip), STILL) > psnr(clip, STILL) + 6


def test_white_noise_has_none_of_the_other_traits():
    for data, kind in ((pan(12, 128, 160), "video"), (phantom(), "volume"), (PHOTO, "image")):
        for noise in estimate_noise(noisy(data, 10), kind=kind).channels:
            assert noise.lasting == noise.pulse == noise.turning == noise.coarse == noise.skew == 0


@pytest.mark.parametrize("preset", ["fast", "balanced"])
@pytest.mark.parametrize("clean", [STILL, pan(24, 128, 160)], ids=["still", "pan"])
def test_coded_noise_goes(tmp_path, clean, preset):
    clip = coded(grainy(clean, 6, (0, 0.6, 0.6)), tmp_path / "in.mkv", 25)
    assert psnr(denoise(clip, preset=preset), clean) > psnr(clip, clean) + 1.5


def test_coded_noise_goes_from_frames_that_were_decoded_to_rgb(tmp_path):
    luma = coded(grainy(STILL, 6, (0, 0.6, 0.6)), tmp_path / "in.mkv", 25)
    tint = np.float32([12, 0, -12])
    clip, clean = as_bytes(luma[..., None] + tint), STILL[..., None] + tint
    assert psnr(denoise(clip), clean) > psnr(clip, clean) + 1.5


@pytest.mark.parametrize("crf", [18, 28])
def test_a_clean_clip_that_was_coded_gets_no_worse(tmp_path, crf):
    clean = ndimage.zoom(pan(20, 256, 320, speed=(1, 3)), (1, 0.5, 0.5), order=1)
    clip = coded(clean, tmp_path / "in.mkv", crf)
    assert psnr(denoise(clip), clean) > psnr(clip, clean) - 0.02


def test_a_pulse_is_measured():
    levels = np.where(np.arange(len(STILL)) % 4, 6, 10)[:, None, None]
    (noise,) = estimate_noise(STILL + levels * noisy(0 * STILL, 1)).channels
    assert noise.pulse == pytest.approx(np.log(levels).std(), rel=0.3)


@pytest.mark.parametrize(("part", "kind", "gain"), [(np.s_[:], "volume", 11), (0, "image", 8)])
def test_streaks_go_whichever_way_they_run(low_dose, part, kind, gain):
    clean, scan, inside = low_dose
    assert estimate_noise(scan[part], kind=kind).channels[0].turning > 0.3
    before, after = (one - clean[part] for one in (scan[part], denoise(scan[part], kind=kind)))
    assert 20 * np.log10(rms(before[..., inside]) / rms(after[..., inside])) > gain
    assert abs(after[..., inside].mean() - before[..., inside].mean()) < 0.02 * rms(before[..., inside])


def test_stripes_in_a_picture_are_no_streaks():
    y, x = np.indices((192, 192))
    stripes = 128 + 30 * np.sin(np.where(x < 96, x, y) * 1.3)
    assert psnr(denoise(noisy(stripes, 10), kind="image"), stripes) > 34


def test_coarse_grain_goes_from_a_volume():
    scan = grainy(clean := phantom(), 30, (0.5, 1.3, 1.3))
    assert estimate_noise(scan, kind="volume").channels[0].coarse > 0
    assert rms(denoise(scan, kind="volume"), clean) < 0.35 * 30


def test_a_halved_spectrum_is_that_of_the_halved_noise():
    def spectrum(frames):
        return np.square(block_spectra(frames[0])).mean((0, 1))

    noise = grainy(np.zeros((1, 512, 512)), 10, (0, 1, 1))
    half = noise.reshape(1, 256, 2, 256, 2).mean((2, 4))
    assert np.abs(np.log(halved(spectrum(noise)) / spectrum(half))).mean() < 0.25
    np.testing.assert_allclose(halved(np.ones(64)), 0.25)


def test_a_photo_loses_its_grain_and_its_blotches():
    photo = from_camera(PHOTO, 6)
    assert estimate_noise(photo, kind="image").channels[0].coarse > 0
    result = denoise(photo, kind="image")
    assert psnr(result, PHOTO) > psnr(photo, PHOTO) + 2
    grey, clean = photo[..., 1], PHOTO[..., 1]
    assert psnr(denoise(grey), clean) > psnr(grey, clean) + 2


@pytest.mark.parametrize("data", [PHOTO, colour_pan(6, 96, 128)], ids=["image", "video"])
@pytest.mark.parametrize("faint", [0, 0.02])
def test_a_channel_with_next_to_no_noise_harms_no_other(data, faint):
    damaged = data + noisy(0 * data, 1) * np.float32([8, 8, faint])
    errors = denoise(damaged, kind="image" if data.ndim == 3 else "video") - data
    assert rms(errors[..., :2]) < 4
    assert rms(errors[..., 2]) < 1


def test_the_chroma_has_a_strength_of_its_own():
    clip = noisy(clean := colour_pan(6, 64, 96), 10)

    def errors(**options):
        error = denoise(clip, **options) - clean
        return rms(error.mean(-1)), rms(error[..., 0] - error[..., 2])

    (luma, chroma), (raw_luma, raw_chroma) = errors(), errors(strength=0)
    assert errors(chroma_strength=0) == pytest.approx((luma, raw_chroma), rel=1e-3)
    only_chroma = errors(strength=0, chroma_strength=1)
    assert only_chroma[0] == pytest.approx(raw_luma, rel=1e-3)
    assert only_chroma[1] < 1.5 * chroma


def test_tiles_lose_little_and_keep_to_their_memory(low_dose, tmp_path):
    clean, scan, _ = low_dose
    clip = coded(grainy(STILL, 6, (0, 0.6, 0.6)), tmp_path / "in.mkv", 25)
    for truth, data, kind in (
        (clean, scan, "volume"),
        (clean[0], scan[0], "image"),
        (PHOTO, from_camera(PHOTO, 6), "image"),
        (STILL, clip, "video"),
    ):
        recipe = recipe_of(data, kind=kind)
        whole, parts = (psnr(tiled(recipe, data, (24, side, side)), truth) for side in (256, 80))
        assert parts > whole - 0.15
        assert share_of_declared_memory(recipe, data) <= 1


def test_a_note_names_sigma_when_next_to_nothing_is_removed(tmp_path):
    np.save(clean := tmp_path / "clean.npy", as_bytes(pan(6, 128, 160)))
    np.save(grain := tmp_path / "grain.npy", as_bytes(noisy(STILL[:6], 3)))
    assert "--sigma" in run("denoise", clean, tmp_path / "a.npy").stderr
    assert len(summary("denoise", clean, tmp_path / "b.npy")["notes"]) == 1
    assert summary("denoise", clean, tmp_path / "c.npy", "--sigma", 2)["notes"] == []
    assert summary("denoise", grain, tmp_path / "d.npy")["notes"] == []


def test_detail_that_a_codec_froze_is_no_stuck_pixel(tmp_path):
    dotted = STILL + 40 * (np.random.default_rng(0).random(STILL.shape[1:]) < 0.01)
    np.save(source := tmp_path / "in.npy", coded(grainy(dotted, 3, (0, 0.6, 0.6)), tmp_path / "in.mkv", 27))
    assert summary("denoise", source, tmp_path / "out.npy")["repairs"] == []


def test_the_summary_tells_of_repairs_and_none_makes_none(tmp_path):
    clip = spoilt(as_bytes(noisy(STILL[:8], 5)), 0.04)
    clip[:, 40, 50] = 250
    np.save(source := tmp_path / "in.npy", clip)
    said = run("denoise", source, tmp_path / "auto.npy").stdout
    assert all(words in said for words in ("repaired", "% salt", "% pepper", "1 stuck pixel"))
    assert (
        summary("denoise", source, tmp_path / "none.npy", "--repair", "none", "--strength", 0)["repairs"]
        == []
    )
    np.testing.assert_array_equal(np.load(tmp_path / "none.npy"), clip)
    assert rms(np.load(tmp_path / "auto.npy"), STILL[:8]) < 3


def test_impulses_too_rare_to_prove_go_when_asked():
    clip = as_bytes(noisy(STILL[:6], 4))
    specks = ([1, 3, 4], [20, 60, 100], [30, 90, 140])
    clip[specks] = 255
    assert np.abs(denoise(clip, repair="impulses")[specks] - STILL[specks]).max() < 15
    assert estimate_noise(clip).impulse_share == 0


@pytest.mark.parametrize("length", [2, 3, 4, 5, 7])
@pytest.mark.parametrize("preset", ["balanced", "best"])
@pytest.mark.parametrize("share", [0, 0.5])
def test_the_far_searches_fit_a_short_shot(length, preset, share):
    clip = noisy(clean := STILL[:length, :32, :40], 8)
    model = NoiseModel((ChannelNoise(8, lasting=share),))
    assert rms(denoise(clip, kind="video", preset=preset, noise_model=model), clean) < 6
