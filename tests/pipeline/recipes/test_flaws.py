"""Dust, scratches, stripes and hot pixels go, and what only looks like them stays."""

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import clearstack
import dirt
import videos
from clearstack.recipes.methods import recipe_for
from clearstack.settings.verbs import Denoise
from clearstack.storage.model.layout import Layout
from clearstack.storage.model.stack import Stack
from commands import convert, run, summary
from repairs import DECOYS, FLAWS, denoised, touched
from scenes import as_bytes, colour_pan, noisy, pan, picture, rms
from tiling import recipe_of, share_of_declared_memory, tiled, with_peak

SHAPE = 20, 96, 128
MOVING, STILL = pan(*SHAPE), pan(*SHAPE, (0, 0))
ALL = "dust,scratches,hot-pixels,stripes"


def flawed(name, clean=MOVING, **options):
    return FLAWS[name](clean, np.random.default_rng(0), **options)


def seen(clip):
    return as_bytes(noisy(clip, 4))


def share_left(result, clean, given, where):
    return np.abs(result - clean)[where].sum() / np.abs(given - clean)[where].sum()


@pytest.mark.parametrize("clean", [MOVING, STILL], ids=["moving", "still"])
@pytest.mark.parametrize("name", ["dust", "scratches", "hot-pixels"])
def test_a_flaw_goes_and_next_to_nothing_else_is_touched(name, clean):
    given, where = flawed(name, clean)
    assert share_left(denoised(seen(given), name), clean, given, where) < 0.1
    assert share_left(denoised(seen(given), "none"), clean, given, where) > 0.6
    assert touched(seen(given), name)[~where].mean() < 5e-4


@pytest.mark.parametrize("name", ["dust", "scratches"])
def test_a_soft_flaw_goes_with_its_rim(name):
    given, where = flawed(name, softness=0.7)
    assert share_left(denoised(seen(given), name), MOVING, given, where) < 0.2


@pytest.mark.parametrize("sigma", [0, 4, 20])
@pytest.mark.parametrize("clean", [MOVING, STILL], ids=["moving", "still"])
def test_a_sound_clip_is_not_touched(clean, sigma):
    assert touched(as_bytes(noisy(clean, sigma)), ALL).mean() < 1e-4


@pytest.mark.parametrize("frame", [0, 9, 19])
@pytest.mark.parametrize("value", [0, 255])
def test_a_blotch_of_30_pixels_goes_from_any_frame_and_one_of_60_stays(frame, value):
    given, (y, x) = seen(MOVING), np.indices(SHAPE[1:])
    small, large = np.hypot(y - 45, x - 24) < 15, np.hypot(y - 45, x - 90) < 30
    given[frame, small], given[4, large] = value, value
    result = denoised(given, "dust", 0)
    assert rms(result[frame, small], MOVING[frame, small]) < 4
    assert (result[4, large] == value).all()


@pytest.mark.parametrize("name", DECOYS)
def test_a_thing_in_the_scene_is_no_dust_even_among_dust(name):
    rng = np.random.default_rng(1)
    clean, thing = DECOYS[name](MOVING, rng)
    given, dust = dirt.dust(clean, rng, largest=10)
    changed = touched(seen(given), "dust")
    assert changed[thing & ~dust].mean() < 0.02
    assert changed[dust].mean() > 0.7


def test_dust_goes_from_where_two_things_pass_each_other():
    clean = np.where(
        np.arange(SHAPE[1])[:, None] < 48, pan(*SHAPE, (0, 5)), pan(*SHAPE, (0, 5), seed=1)[::-1]
    )
    (y, x), where = np.indices(SHAPE[1:]), np.zeros(SHAPE, bool)
    where[2::4] = [np.hypot(y - 48, x - column) < 11 for column in (30, 100, 65, 20, 85)]
    given = np.where(where, 255, clean)
    assert touched(seen(given), "dust")[where].mean() > 0.95


@pytest.mark.parametrize("seed", range(4))
def test_a_bird_stays_in_every_frame_though_it_is_seen_in_pieces(seed):
    clean = MOVING.copy()
    clean[:, :, ::16] = clean[:, :, 1::16] = clean[:, :, 2::16] = 15
    given, bird = dirt.bird(clean, np.random.default_rng(seed))
    assert not touched(seen(given), "dust")[bird].any()


def test_the_pieces_of_a_scratch_are_no_rain_and_spare_no_dust():
    clean = pan(20, 160, 128)
    given, where = dirt.dust(clean, np.random.default_rng(0), largest=6)
    given[where] = np.minimum(clean[where] + 60, 255)
    for t, frame in enumerate(given):
        frame[np.arange(160) % 32 < 22, 60 + 5 * (t % 3) : 64 + 5 * (t % 3)] += 60
    where[:, :, 50:84] = False
    assert touched(seen(given), "dust")[where].mean() > 0.85


def test_dust_goes_from_a_clip_with_no_noise_and_no_motion():
    given, where = flawed("dust", STILL, largest=8)
    assert share_left(denoised(as_bytes(given), "dust"), STILL, given, where) < 0.05


def test_dust_goes_from_frames_that_a_transfer_repeats():
    shown = np.arange(25) * 4 // 5
    given, where = (one[shown] for one in flawed("dust"))
    result = denoised(seen(flawed("dust")[0])[shown], "dust")
    assert share_left(result, MOVING[shown], given, where) < 0.1


@pytest.mark.parametrize("speed", [(0, 0), (0, 0.3), (1, 0), (0.5, 2), (0, -3)])
def test_a_pole_and_a_wire_stay(speed):
    scene = picture(140, 200)
    scene[:, 70], scene[:, 100:103] = 20, 240
    assert not touched(seen(dirt.panned(scene, SHAPE, speed)), "scratches").any()


def test_a_pole_in_front_of_the_scene_stays():
    given = pan(*SHAPE, (0, 1))
    for t, frame in enumerate(given):
        frame[:, 100 - 3 * t] = 250
    assert not touched(seen(given), "scratches").any()


def test_a_pole_stays_while_things_move_behind_it():
    given = STILL.copy()
    given[:, :, 40:88] = MOVING[:, :, 40:88]
    given[:, :, 63:65] = 15
    assert not touched(seen(given), "scratches").any()


def test_a_pole_stays_that_a_scratch_crosses():
    scene = picture(140, 200)
    scene[:, 78:80] += 45
    clean = dirt.panned(scene, (40, 96, 128), (0, 1))
    given = clean.copy()
    given[:, :, 56] += 45
    changed = touched(seen(given), "scratches")
    assert changed[:, :, 56].mean() > 0.8
    assert not np.delete(changed, range(50, 63), axis=2).any()


@pytest.mark.parametrize(("width", "contrast"), [(0.8, 60), (1.7, -70)])
def test_a_blurred_scratch_goes_that_wanders_by_less_than_its_width(width, contrast):
    middles = 60 + np.random.default_rng(0).uniform(-1, 1, (len(STILL), 1, 1))
    given = STILL + contrast * np.exp(-np.square((np.arange(SHAPE[2]) - middles) / width) / 2)
    where = np.abs(given - STILL) > 2
    assert share_left(denoised(seen(given), "scratches"), STILL, given, where) < 0.2


def test_a_scratch_that_stands_still_goes_from_a_moving_scene():
    given = MOVING.copy()
    given[:, :, 60] += 35
    assert abs((denoised(seen(given), "scratches") - MOVING)[:, :, 60].mean()) < 2


@pytest.mark.parametrize("axes", [(0, 1, 2), (0, 2, 1)], ids=["columns", "rows"])
@pytest.mark.parametrize(("clean", "most"), [(MOVING, 0.3), (STILL, 0.55)], ids=["moving", "still"])
def test_stripes_go_and_more_so_with_motion(clean, most, axes):
    given, _ = flawed("stripes", clean)
    result = denoised(seen(given).transpose(axes), "stripes").transpose(axes)
    assert rms((result - clean).mean((0, 1))) < most * 3


def test_a_real_edge_stays_among_stripes_and_a_dead_column_goes():
    clean = STILL * 0.5 + 90 * (np.arange(SHAPE[2]) >= 64)
    given = seen(flawed("stripes", clean, sigma=2)[0])
    given[:, :, 20], given[:, :, 90], given[:, 50] = 255, seen(np.full(SHAPE[:2], 250)), 0
    errors = denoised(given, "stripes") - clean
    assert np.abs(errors.mean((0, 1))).max() < 4
    assert np.abs(errors.mean((0, 2))).max() < 4


def test_a_lone_stripe_goes_and_the_other_columns_stay():
    given = seen(STILL + 12 * (np.arange(SHAPE[2]) == 40))
    result = denoised(given, "stripes", 0)
    assert abs((result - STILL)[:, :, 40].mean()) < 1
    assert np.flatnonzero((result != given).any((0, 1))).tolist() == [40]


def test_a_wire_that_lingers_at_one_column_is_no_stripe():
    scene = picture(96, 140)
    scene[:, 60] += 30
    given = seen(np.stack([scene[:, shift:][:, :128] for shift in [0] * 14 + [2, 4, 5, 5, 4, 2]]))
    assert not touched(given, "stripes").any()


@pytest.mark.parametrize("speed", [(0, 0), (0.3, 0.6)])
def test_stars_stay_among_hot_pixels(speed):
    rng, sky = np.random.default_rng(0), np.zeros((120, 150))
    sky[tuple(rng.integers(0, 120, (2, 50)))] = rng.uniform(100, 900, 50)
    clean = dirt.panned(ndimage.gaussian_filter(sky, 0.7) + 20, SHAPE, speed).clip(0, 255)
    hot = np.zeros(SHAPE[1:], bool)
    hot[5::20, 7::20] = clean.max(0)[5::20, 7::20] < 21
    changed = touched(seen(clean + 60 * hot), "hot-pixels").any(0)
    assert changed[hot].mean() > 0.85
    assert not changed[~hot].any()


def test_hot_pixels_go_at_the_border_and_beside_an_edge():
    clean, hot = np.full(SHAPE, 60.0), np.zeros(SHAPE[1:], bool)
    clean[:, :, 64:] = 150
    hot[[0, 1, 30, 50, 94, 95, 70], [20, 40, 1, 62, 30, 0, 126]] = True
    np.testing.assert_array_equal(touched(seen(clean + 90 * hot), "hot-pixels").any(0), hot)


def test_a_hot_pixel_with_a_glow_goes_only_where_the_scene_leaves_it_behind():
    glow = np.zeros(SHAPE[1:])
    glow[40, 60] = 300
    changed = [
        touched(seen(clip + ndimage.gaussian_filter(glow, 0.7)), "hot-pixels") for clip in (MOVING, STILL)
    ]
    assert changed[0][:, 40, 60].all()
    assert not changed[1].any()


def with_all(clean):
    for name in ("dust", "scratches", "hot-pixels", "stripes"):
        clean = flawed(name, clean)[0]
    return clean


@pytest.mark.parametrize(("dtype", "gain"), [("uint16", 200), ("float32", 1e-3), ("int32", 1e5)])
def test_all_repairs_work_together_on_any_scale_and_around_holes(dtype, gain):
    given, mask = (noisy(with_all(MOVING), 4).clip(0) * gain).astype(dtype), np.zeros(SHAPE[1:], bool)
    mask[10:16, 10:16] = True
    result = clearstack.denoise(given, kind="video", preset="fast", repair=ALL, mask=mask)
    assert rms(given / gain, MOVING) > 10
    assert rms(result / gain, MOVING) < 3


def test_dust_goes_beside_a_lamp_in_linear_light():
    given, where = flawed("dust")
    given = (noisy(given, 4) / 255).astype(np.float16)
    given[:, :4, :4], where[:, :4, :4] = 3000, False
    assert (
        share_left(
            255.0 * denoised(given, "dust", 0).astype(float), MOVING, 255.0 * given.astype(float), where
        )
        < 0.1
    )


def test_colour_is_repaired_in_each_channel():
    clean, (_, where) = colour_pan(*SHAPE), flawed("dust")
    given = np.where(where[..., None], (10, 20, 40), clean)
    given[:, 30, 40, 0] += 70
    result = denoised(seen(given), "dust,hot-pixels")
    assert share_left(result, clean, given, where) < 0.1
    assert rms(result[:, 30, 40], clean[:, 30, 40]) < 5


@pytest.mark.parametrize("interlaced", [False, True])
def test_subsampled_chroma_and_fields_are_repaired(interlaced):
    (luma, where), chroma = flawed("dust"), pan(20, 48, 64, (0, 1), seed=1)
    stained = where.reshape(20, 48, 2, 64, 2).all((2, 4))
    planes = [seen(luma), *[seen(np.where(stained, 255, chroma))] * 2]
    layout = Layout(*SHAPE, 3, "uint8", "yuv", "tyxc", subsampling=(2, 2), interlaced=interlaced)
    recipe, read = recipe_for(layout, Denoise(preset="fast", repair=("dust",))), Stack(layout, planes).read
    result = recipe.restore(read, layout.box, layout.box, recipe.survey(read, layout.box[0]))
    assert share_left(result[0], MOVING, luma, where) < 0.15
    assert share_left(result[1], chroma, planes[1], stained) < 0.2


def test_tiles_and_lazy_arrays_repair_what_the_whole_does():
    clean = pan(40, 96, 128, (0, 1))
    given = seen(with_all(clean))
    whole = denoised(given, ALL)
    pieces = tiled(recipe_of(given, preset="fast", repair=ALL), given, (48, 48, 64))
    assert rms(pieces, clean) < 1.03 * rms(whole, clean) < 2
    lazy = clearstack.denoise(da.from_array(given, chunks=16), preset="fast", repair=ALL)
    np.testing.assert_array_equal(lazy.compute(), whole)


def test_the_memory_is_as_declared():
    given = seen(with_all(pan(24, 400, 512)))
    recipe = recipe_of(given, preset="fast", repair=ALL)
    assert 0.5 < share_of_declared_memory(recipe, given) < 1
    read = Stack(recipe.source, [given], "tyx").read
    assert with_peak(lambda: recipe.survey(read, slice(0, 24)))[1] < recipe.survey_bytes


@pytest.mark.parametrize(
    "shape", [(1, 40, 40), (2, 40, 40), (3, 16, 16), (9, 5, 300), (9, 17, 19), (6, 300, 1)]
)
def test_small_constant_and_empty_clips_pass(shape):
    for given in (np.full(shape, 7, np.uint8), seen(pan(*shape))):
        assert rms(clearstack.denoise(given, kind="video", preset="fast", repair=ALL), given) < 6
    nothing = np.full(shape, np.nan, np.float32)
    assert clearstack.denoise(nothing, kind="video", preset="fast", repair=ALL).shape == shape


def test_the_flaws_of_film_are_refused_for_what_is_no_video():
    with pytest.raises(ValueError, match="dust is for video, and this is of kind volume"):
        clearstack.denoise(MOVING, kind="volume", repair="dust")
    with pytest.raises(ValueError, match="scratches is for film"):
        clearstack.fuse(MOVING, repair="scratches")


@pytest.mark.parametrize("kind", ["volume", "image", "burst"])
def test_the_flaws_of_a_sensor_go_from_slices_pictures_and_bursts(kind):
    clean = STILL[0] if kind == "image" else STILL[:6]
    given = seen(clean)
    given[..., 30, 40], given[..., 70] = 255, given[..., 70] + 20
    restore = (
        clearstack.fuse if kind == "burst" else lambda x, **more: clearstack.denoise(x, kind=kind, **more)
    )
    errors = restore(given, preset="fast", repair="hot-pixels,stripes") - STILL[0]
    assert np.abs(errors[..., 30, 40]).max() < 8
    assert abs(errors[..., 70].mean()) < 2


@pytest.mark.parametrize("name", FLAWS)
def test_auto_leaves_a_flaw_and_tells_of_it(name, tmp_path):
    few = MOVING + 50 * (np.arange(96 * 128).reshape(96, 128) % 4000 == 1111)  # more would pass for impulses
    np.save(source := tmp_path / "in.npy", seen(few if name == "hot-pixels" else flawed(name)[0]))
    told = clearstack.process(source, tmp_path / "auto.npy", {"do": "denoise", "strength": 0})
    assert (told["seen"], told["repairs"]) == ([name], [])
    assert told["notes"][-1].endswith(f"give --repair {name}")
    np.testing.assert_array_equal(np.load(tmp_path / "auto.npy"), np.load(source))
    steps = [{"do": "denoise", "preset": "fast", "repair": name}, {"do": "denoise", "strength": 0}]
    told = clearstack.process(source, tmp_path / "out.npy", steps)
    assert told["seen"] == []
    assert [one.split(" (")[0] for one in told["repairs"]] == [name.replace("-", " ")]


@pytest.mark.parametrize("name", [None, *DECOYS])
def test_nothing_is_seen_in_a_sound_clip(name, tmp_path):
    np.save(tmp_path / "in.npy", seen(DECOYS[name](MOVING, np.random.default_rng(0))[0] if name else MOVING))
    assert (
        clearstack.process(tmp_path / "in.npy", tmp_path / "out.npy", {"do": "denoise", "strength": 0})[
            "seen"
        ]
        == []
    )


def test_a_dirty_film_from_the_command_line(tmp_path):
    given = flawed("scratches", flawed("dust")[0])[0]
    for name, clip in (("truth", as_bytes(MOVING)), ("film", seen(given))):
        np.save(tmp_path / f"{name}.npy", np.stack([clip] * 3, -1))
        convert(tmp_path / f"{name}.npy", tmp_path / f"{name}.y4m")
    film, out = tmp_path / "film.y4m", tmp_path / "out.y4m"
    assert "give --repair dust,scratches" in run("inspect", film).stdout
    done = run("denoise", film, out, "--preset", "fast", "--repair", "dust")
    assert "; repaired dust (" in done.stdout
    assert done.stdout.endswith("; saw scratches\n")
    assert "give --repair dust,scratches" in done.stderr
    assert summary("denoise", film, out, "--repair", "dust,scratches", "--overwrite")["seen"] == []
    truth = videos.samples(tmp_path / "truth.y4m")
    assert rms(videos.samples(out), truth) < 0.25 * rms(videos.samples(film), truth)
