"""`denoise --repair rings`, for every kind of input."""

import signal

import dask.array
import numpy as np
import pytest

from clearstack import denoise
from clearstack.storage.model.stack import Stack
from commands import start, summary, wait_for
from rings import ACROSS, DOWN, OBJECTS, RADII, SHAPE, body, drawn, noise, repaired, rings_of, share_removed
from tiling import recipe_of, share_of_declared_memory, tiled, with_peak

TRUTH, RINGS = (body() + noise(10)).astype(np.float32), rings_of("Thin", persistent=False)
SCAN = (TRUTH + RINGS).astype(np.float32)


@pytest.mark.parametrize(
    "options", [{}, {"kind": "video"}, {"sigma": None, "strength": 0}, {"method": "cawf"}], ids=str
)
def test_the_repair_alone(options):
    assert share_removed(repaired(SCAN, **options), TRUTH, RINGS) > 0.8


@pytest.mark.parametrize("preset", ["fast", "balanced", "best"])
def test_rings_go_before_the_filter(preset):
    result, ideal = repaired(SCAN, sigma=None, preset=preset), denoise(TRUTH, kind="volume", preset=preset)
    assert share_removed(result, ideal, RINGS) > 0.8


def test_a_single_slice():
    assert share_removed(repaired(SCAN[0], kind=None), TRUTH[0], RINGS[0]) > 0.8


def test_each_volume_of_a_series_has_its_own_rings():
    result = repaired(np.stack([SCAN, TRUTH, SCAN[:, ::-1]]))
    assert np.array_equal(result[1], TRUTH)
    assert min(share_removed(one, TRUTH, RINGS) for one in (result[0], result[2, :, ::-1])) > 0.8


@pytest.mark.parametrize(("offset", "unit"), [(0, 1e-30), (1e12, 1e3)])
def test_the_units_do_not_matter(offset, unit):
    result = (repaired(offset + unit * SCAN.astype(float)) - offset) / unit
    assert share_removed(result, TRUTH, RINGS) > 0.8


def test_pixels_that_are_not_square():
    rings = drawn(np.random.default_rng(0), radii=np.hypot(1.5 * DOWN, ACROSS))
    result = repaired(TRUTH + rings, spacing=(1, 0.75, 0.5))
    assert share_removed(result, TRUTH, np.broadcast_to(rings, SHAPE)) > 0.8


@pytest.mark.parametrize(("outside", "padding"), [(-32768, -32768), (-2000, None), (0, None)])
def test_what_lies_outside_the_disc_keeps_its_value(outside, padding):
    inside = np.hypot(*(np.indices(SHAPE[1:]).T - (99.5, 129.5)).T) < 99
    scan = np.where(inside, np.rint(SCAN - 1000), outside).astype(np.int16)
    result = recipe_of(scan, layout={"padding": padding}, sigma=0, repair="rings").restore_whole(scan)[0]
    assert (result[:, ~inside] == outside).all()
    assert share_removed(result[:, inside], TRUTH[:, inside] - 1000, RINGS[:, inside]) > 0.8


def test_a_saturated_area_gets_no_rings():
    scan = np.rint(SCAN / 5 + 30).clip(0, 255).astype(np.uint8)
    result = repaired(scan)
    assert (result != scan).any()
    assert (result[:, 120:140, 80:100] == 255).all()


@pytest.mark.parametrize("masked", [False, True])
def test_missing_pixels_have_no_say(masked):
    missing = (np.random.default_rng(0).random(SHAPE) < 0.05) | (abs(DOWN - 20) < 4)
    scan = np.where(missing, 9999 if masked else np.nan, SCAN)
    result = repaired(scan.astype(np.int16), mask=missing) if masked else repaired(scan)
    assert np.isfinite(result).all()
    assert share_removed(result[~missing], TRUTH[~missing], RINGS[~missing]) > 0.8


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 5, 300), (2, 24, 24), (2, 24, 700), (5, 41, 27)])
@pytest.mark.parametrize("sigma", [0, 1])
def test_small_and_empty_slices_stay(shape, sigma):
    scan = np.random.default_rng(0).normal(7, sigma, shape)
    assert np.array_equal(repaired(scan), scan)


def test_without_rings_the_result_is_the_same_to_the_bit():
    scan, options = TRUTH + OBJECTS["Plate off the axis"], {"kind": "volume", "preset": "fast"}
    assert np.array_equal(denoise(scan, repair="rings", **options), denoise(scan, repair="none", **options))


def test_auto_leaves_rings():
    assert np.array_equal(repaired(SCAN, repair="auto"), SCAN)


def test_tiles_and_dask_give_the_whole():
    scan = np.rint(TRUTH + rings_of("Half turn")).astype(np.int16)
    whole, recipe = repaired(scan), recipe_of(scan, sigma=0, repair="rings")
    assert np.array_equal(tiled(recipe, scan, (8, 64, 72)), whole)
    assert np.array_equal(repaired(dask.array.from_array(scan, 64)), whole)


def test_a_killed_run_resumes_to_the_same_bits(tmp_path):
    np.save(tmp_path / "in.npy", scan := np.tile(SCAN, (16, 1, 1)))
    words = "denoise", tmp_path / "in.npy", tmp_path / "out.npy", "--repair=rings", "--kind=volume"
    process = start(*words, "--workers", 1)
    wait_for(lambda: any(tmp_path.glob("**/done/*")), process)
    process.send_signal(signal.SIGKILL)
    process.communicate()
    done = summary(*words)
    assert done["tiles_reused"] > 0
    assert "rings around" in done["repairs"][0]
    assert np.array_equal(np.load(tmp_path / "out.npy"), repaired(scan, sigma=None))


def test_the_memory_is_as_declared():
    scan = np.rint(TRUTH + rings_of("Half turn")).astype(np.int16)
    recipe = recipe_of(scan, preset="fast", repair="rings", bits=32)
    assert share_of_declared_memory(recipe, scan) < 1
    read = Stack(recipe.source, [scan], "zyx").read
    found, peak = with_peak(lambda: recipe.survey(read, recipe.source.box[0]))
    assert peak < recipe.survey_bytes
    assert found.rings[0].rings.profiles.nbytes < SHAPE[0] * 20 * RADII.max()


def test_the_summary_tells_of_rings_only_where_there_are_some(tmp_path):
    def repairs(name, scan, *words):
        np.save(tmp_path / f"{name}.npy", scan)
        paths = tmp_path / f"{name}.npy", tmp_path / f"{name}-out.npy"
        return summary("denoise", *paths, "--repair=rings", "--strength=0", *words)["repairs"]

    assert repairs("rings", SCAN) == ["rings around row 84.3, column 145.5"]
    assert share_removed(np.load(tmp_path / "rings-out.npy"), TRUTH, RINGS) > 0.8
    assert repairs("region", SCAN, "--region=2:6,40:,100:") == ["rings around row 44.3, column 45.5"]
    assert repairs("none", TRUTH) == []
