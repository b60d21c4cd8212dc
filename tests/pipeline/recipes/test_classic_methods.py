import cv2
import numpy as np
import pytest
from skimage.restoration import denoise_nl_means

import clearstack
import problems
from clearstack.storage.model.errors import FileError
from commands import summary
from scenes import as_bytes, colour_pan, noisy, pan, picture, psnr, rms, spoilt
from tiling import recipe_of, share_of_declared_memory, tiled

EXAMPLES = problems.page(160, 200, 1)
BLURS = ["gaussian:1.5", "gaussian:1", "gaussian:0.5"]
METHODS = [
    ("denoise", {"method": "nlm"}),
    ("denoise", {"method": "nlm-invariant"}),
    ("deblur", {"method": "nltv", "psf": "box:3"}),
    ("deblur", {"method": "nlh1", "psf": "box:3"}),
    ("deblur", {"method": "sparse", "psf": "box:3", "examples": picture(64, 64, 5)}),
    ("upscale", {"method": "scobep-sr", "factor": 2}),
    ("upscale", {"method": "scobep-nlm", "factor": 3}),
    ("upscale", {"method": "nlm-invariant", "factor": 2}),
]
EACH = pytest.mark.parametrize(
    ("verb", "options"), METHODS, ids=[f"{verb}-{o['method']}" for verb, o in METHODS]
)


def damaged(clean, verb, options):
    """Of (t, y, x), with or without channels."""
    if verb == "upscale":
        (length, height, width), factor = clean.shape[:3], options["factor"]
        return noisy(
            clean.reshape(length, height // factor, factor, width // factor, factor, *clean.shape[3:]).mean(
                (2, 4)
            ),
            1,
        )
    if verb == "deblur":
        wide = np.pad(clean, [(0, 0), (1, 1), (1, 1), (0, 0)][: clean.ndim], "edge")
        return noisy(np.lib.stride_tricks.sliding_window_view(wide, (3, 3), (1, 2)).mean((-2, -1)), 6)
    return noisy(clean, 15)


@EACH
def test_each_restores_colour_video_with_a_hole(verb, options):
    clean, factor = colour_pan(3, 48, 60, speed=(1, 1)), options.get("factor", 1)
    given = damaged(clean, verb, options)
    before = psnr(given.repeat(factor, 1).repeat(factor, 2), clean)
    given[1, 9, 9] = np.nan
    assert psnr(getattr(clearstack, verb)(given, **options), clean) > before + 2.5


@EACH
def test_tiles_lose_little_and_take_the_memory_that_they_declare(verb, options):
    clean = picture(144, 144)[None]
    recipe = recipe_of(given := damaged(clean, verb, options), verb, **options)
    whole, parts = (psnr(tiled(recipe, given, tile), clean) for tile in ((1, 144, 144), (1, 144, 72)))
    assert parts > whole - 0.1
    assert 0.25 < share_of_declared_memory(recipe, given) <= 1


@EACH
def test_tiny_and_blank_pictures(verb, options):
    for blank in (np.full((3, 4), 7.0), np.zeros((2, 5, 7)), np.full((26, 26), np.nan)):
        np.testing.assert_allclose(
            getattr(clearstack, verb)(blank, **options), np.nan_to_num(blank.max()), atol=1e-3
        )


def test_on_text_a_dictionary_beats_idd_even_blind():
    text = problems.text(64)
    idd, sparse, blind = (
        rms(clearstack.deblur(text.damaged, **text.told | options), text.truth)
        for options in (
            {},
            {"method": "sparse", "examples": EXAMPLES},
            {"method": "sparse", "examples": EXAMPLES, "psf": BLURS},
        )
    )
    assert sparse < 0.6 * idd
    assert blind < 1.15 * sparse


@pytest.mark.parametrize("suffix", [".png", ".jpg"])
def test_dense_text_is_not_taken_for_noise(suffix):
    text = problems.text(96)
    scan = cv2.imdecode(cv2.imencode(suffix, as_bytes(text.damaged[0]))[1], cv2.IMREAD_GRAYSCALE)
    assert text.psnr(clearstack.deblur(scan, "gaussian:1")) > text.psnr(scan) + 2


def test_a_dictionary_is_saved_and_serves_a_job(tmp_path):
    (tmp_path / "pages").mkdir()
    for number, page in enumerate((EXAMPLES[0, :40, :50], EXAMPLES[0, 40:70, :60])):
        cv2.imwrite(tmp_path / f"pages/{number}.png", as_bytes(page))
    np.save(tmp_path / "in.npy", problems.text(32).damaged[0])
    words = "--psf", BLURS[0], "--psf", BLURS[1], "--method", "sparse", "--examples", "pages", "--train"
    summary("deblur", "in.npy", "a.npy", *words, "--save-dictionary", "font.npz", cwd=tmp_path)
    step = f'do = "deblur"\nmethod = "sparse"\npsf = {BLURS[:2]}\nexamples = "font.npz"'
    (tmp_path / "job.toml").write_text(f'inputs = "in.npy"\noutput = "b.npy"\n[[steps]]\n{step}')
    assert [clearstack.run(tmp_path / "job.toml")["done"] for _ in range(2)] == [1, 0]
    np.testing.assert_array_equal(np.load(tmp_path / "a.npy"), np.load(tmp_path / "b.npy"))
    options = {"method": "sparse", "examples": tmp_path / "font.npz"}
    with pytest.raises(ValueError, match="for a narrower PSF"):
        clearstack.deblur(np.zeros((40, 40)), "box:21", **options)
    with pytest.raises(FileError, match="exists"):
        clearstack.deblur(
            np.zeros((40, 40)),
            "box:3",
            method="sparse",
            examples=EXAMPLES,
            save_dictionary=options["examples"],
        )
    options["examples"].write_bytes(options["examples"].read_bytes()[:-99])
    with pytest.raises(FileError, match="damaged"):
        clearstack.deblur(np.zeros((40, 40)), "box:3", **options)


def test_the_first_format_of_a_dictionary_opens(request):
    text, saved = problems.text(32), request.config.rootpath / "tests/stored/dictionary-1.npz"
    result = clearstack.deblur(text.damaged, **text.told, method="sparse", examples=saved)
    assert rms(result, text.truth) < 0.8 * rms(text.damaged, text.truth)


def test_invariance_gains_on_turned_and_scaled_shapes():
    shapes = problems.noisy(problems.shapes(120), 20)
    plain, invariant = (
        shapes.psnr(clearstack.denoise(shapes.damaged, method=m)) for m in ("nlm", "nlm-invariant")
    )
    assert (
        plain > shapes.psnr(denoise_nl_means(shapes.damaged[0], 7, 10, h=16, sigma=20, fast_mode=False)) - 0.3
    )
    assert invariant > plain + 1.5


def test_scobep_fuses_what_one_frame_lacks():
    clean, options = pan(9, 48, 60, (1, 1)), {"method": "scobep-nlm", "factor": 3}
    small = damaged(clean, "upscale", options)
    together, alone = clearstack.upscale(small, **options)[4], clearstack.upscale(small[4], **options)
    assert psnr(together, clean[4]) > psnr(alone, clean[4]) + 0.5


def test_scobep_matches_for_completion():
    clean = pan(8, 80, 96)
    given = spoilt(as_bytes(noisy(clean, 10)), 0.1)
    rood, scobep = (
        psnr(clearstack.denoise(given, method="completion", matcher=m), clean) for m in ("rood", "scobep")
    )
    assert rood != scobep > max(rood - 4, psnr(given, clean) + 12)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "sparse"}, "needs examples"),
        ({"examples": EXAMPLES}, "for the method sparse"),
        ({"method": "sparse", "examples": np.ones((30, 30))}, "no detail"),
        ({"method": "sparse", "examples": EXAMPLES, "psf": "box:29"}, "use the method idd"),
        ({"psf": BLURS}, "3 PSFs: give one"),
    ],
)
def test_what_does_not_fit_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        clearstack.deblur(np.zeros((30, 40)), **{"psf": "box:3"} | options)
