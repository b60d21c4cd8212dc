"""From a beamline's files to a volume, against the phantom that was scanned."""

import signal

import dask.array as da
import h5py
import numpy as np
import pytest
import tifffile
import zarr
from scipy import ndimage

import clearstack
from beamline import drawn, expose, grains, project, tube
from clearstack.storage.model.errors import FileError
from commands import start, summary, wait_for
from scenes import rms
from tiling import recipe_of, share_of_declared_memory, with_peak

pytestmark = pytest.mark.filterwarnings("ignore:the projections are taken as a half turn")
COLUMNS, CENTRE, ANGLES = 96, 44.6, np.arange(120) * 1.5
SAMPLES = [grains(seed, 12) for seed in range(10)]
TRUTH = np.stack([drawn(sample, COLUMNS) for sample in SAMPLES])
FBP = {"do": "reconstruct", "method": "fbp"}


def scanned(angles=ANGLES, centre=CENTRE, columns=COLUMNS, samples=SAMPLES, **flaws):
    lines = np.stack([project(sample, angles, columns, centre, COLUMNS / 2) for sample in samples], 1)
    return expose(lines, **{"stripes": 0.005, "flawed": True} | flaws)


RAW = scanned()


def error_of(volume, truth=TRUTH):
    return rms(volume, truth) / truth.std()


@pytest.fixture(scope="module")
def expected():
    volume = clearstack.reconstruct(RAW.projections, flats=RAW.flats, darks=RAW.darks, method="fbp")
    assert error_of(volume) < 0.15  # exact line integrals leave 0.06, and unmended counts over 0.6
    return volume


def exchange(path, raw=RAW, angles=ANGLES, **more):
    with h5py.File(path, "w") as file:
        parts = {"data": raw.projections, "data_white": raw.flats, "data_dark": raw.darks, "theta": angles}
        for name, values in (parts | more).items():
            if values is not None:
                file[name if name.startswith("/") else f"exchange/{name}"] = values
    return path


def keyed_frames():
    """Flats before and after, and frames that are invalid or for alignment in the midst."""
    junk, (projections, flats, darks) = np.full_like(RAW.flats[:2], 7), RAW
    runs = [
        (darks, 2),
        (flats[:5], 1),
        (projections[:50], 0),
        (junk, 3),
        (projections[50:], 0),
        (flats[5:], 1),
    ]
    keys = np.concatenate([[key] * len(frames) for frames, key in runs])
    angles = np.zeros(len(keys))
    angles[keys == 0] = ANGLES
    return np.concatenate([frames for frames, _ in runs]), keys, angles


def nxtomo(path, entries=("entry",)):
    frames, keys, angles = keyed_frames()
    (path.parent / "frames").mkdir()
    for number, entry in enumerate(entries):
        with h5py.File(path.parent / f"frames/{number}.h5", "w") as file, h5py.File(path, "a") as master:
            file.create_dataset("camera", data=frames, chunks=(1, *frames.shape[1:]), compression="gzip")
            detector = master.create_group(f"{entry}/instrument/detector")
            detector["data"], detector["image_key"] = h5py.ExternalLink(f"frames/{number}.h5", "camera"), keys
            detector["x_pixel_size"], detector["y_pixel_size"] = 0.5, 2.0
            detector["x_pixel_size"].attrs["units"] = detector["y_pixel_size"].attrs["units"] = "mm"
            master[f"{entry}/sample/rotation_angle"] = np.radians(angles)
            master[f"{entry}/sample/rotation_angle"].attrs["units"] = np.bytes_("rad")
            for name in "data", "image_key":
                master[f"{entry}/data/{name}"] = h5py.SoftLink(f"{detector.name}/{name}")
    return path


def reconstructed(source, folder, *more_steps, name="out.npy", region=None, **options):
    done = clearstack.process(
        source, folder / name, [FBP | options, *more_steps], overwrite=True, region=region
    )
    return np.asarray(clearstack.open(folder / name)), done


def test_a_data_exchange_file_needs_no_other_argument(tmp_path):
    size = {"/measurement/instrument/detector/actual_pixel_size_x": 2.5e-6}
    done = summary("reconstruct", exchange(tmp_path / "scan.h5", **size), tmp_path / "volume.nii")
    volume = clearstack.open(tmp_path / "volume.nii")
    assert error_of(volume.values) < 0.115
    assert done["center"] == pytest.approx(CENTRE, abs=0.15)
    assert [repair.split()[-1] for repair in done["repairs"]] == ["stripes", "pixels", "zingers"]
    assert not done["notes"]
    assert float(volume.x[1]) in (pytest.approx(2.5e-6), pytest.approx(2.5e-3))


@pytest.mark.parametrize(("dataset", "angles"), [("", None), (":/exchange/data", ":/exchange/theta")])
def test_naming_the_datasets_changes_nothing(tmp_path, expected, dataset, angles):
    path = exchange(tmp_path / "scan.h5")
    volume, _ = reconstructed(f"{path}{dataset}", tmp_path, angles=angles and f"{path}{angles}")
    np.testing.assert_allclose(volume, expected, atol=1e-6)


def test_data_exchange_in_the_order_of_sinograms(tmp_path, expected):
    path = exchange(tmp_path / "scan.h5", type(RAW)(*(frames.swapaxes(0, 1) for frames in RAW)))
    with h5py.File(path, "a") as file:
        file["exchange/data"].attrs["axes"] = "y:theta:x"
    np.testing.assert_allclose(reconstructed(path, tmp_path)[0], expected, atol=1e-6)


def test_line_integrals_in_a_data_exchange_file_bring_their_angles(tmp_path):
    angles = np.arange(150) * 2.4
    lines = np.stack([project(sample, angles, COLUMNS, 48) for sample in SAMPLES], 1)
    path = exchange(tmp_path / "scan.h5", angles=angles, data=lines, data_white=None, data_dark=None)
    volume, done = reconstructed(path, tmp_path)
    assert (error_of(volume) < 0.1, done["center"], done["repairs"]) == (True, 48, [])


@pytest.mark.parametrize("inside", ["", ":/entry", ":/entry/data/data"])
@pytest.mark.parametrize("angles", [None, ":/entry/sample/rotation_angle"])
def test_nxtomo_with_its_keys_and_links(tmp_path, expected, inside, angles):
    path = nxtomo(tmp_path / "scan.nx")
    volume, _ = reconstructed(
        f"{path}{inside}", tmp_path, name="out.zarr", angles=angles and f"{path}{angles}"
    )
    np.testing.assert_allclose(volume, expected, atol=1e-6)
    assert [float(clearstack.open(tmp_path / "out.zarr")[axis][1]) for axis in "zyx"] == [2, 0.5, 0.5]


def test_nexus_with_the_angles_under_the_name_of_their_motor(tmp_path, expected):
    frames, keys, angles = keyed_frames()
    with h5py.File(tmp_path / "scan.nxs", "w") as file:
        file["entry/instrument/camera/data"], file["entry/instrument/camera/image_key"] = frames, keys
        file["entry/camera/data"], file["entry/camera/stage_theta"] = (
            file["entry/instrument/camera/data"],
            angles,
        )
        file["entry/instrument/diode/image_key"] = keys
        for name in "instrument/diode/data", "camera/a_theta_set":
            file[f"entry/{name}"] = h5py.ExternalLink("gone.h5", "data")
    np.testing.assert_allclose(reconstructed(tmp_path / "scan.nxs", tmp_path)[0], expected, atol=1e-6)


def test_a_choice_of_entries_and_a_missing_file_are_named(tmp_path):
    path = nxtomo(tmp_path / "scan.nxs", ("first", "second"))
    with pytest.raises(FileError, match=r"holds 2 scans: give one of /first/.*, /second/"):
        reconstructed(path, tmp_path)
    (tmp_path / "frames/1.h5").unlink()
    with pytest.raises(FileError, match="holds 2 scans"):
        reconstructed(path, tmp_path)
    with pytest.raises(FileError, match=r"frames/1.h5, which is missing"):
        reconstructed(f"{path}:/second", tmp_path)


@pytest.mark.parametrize("arrangement", ["stacks", "folders", "one folder", "in a scan"])
def test_tiffs_take_flats_and_darks(tmp_path, expected, arrangement):
    names = {}
    for word, frames in RAW._asdict().items():
        folder = tmp_path / ("all [1]" if arrangement == "one folder" else word)
        folder.mkdir(exist_ok=True)
        names[word] = folder
        if arrangement == "stacks":
            names[word] = folder / "stack.tif"
            tifffile.imwrite(names[word], frames)
            continue
        for number, frame in enumerate(frames):
            tifffile.imwrite(folder / f"{word}_{number:04}.tif", frame)
        if arrangement != "folders" and word != "projections":
            names[word] = folder / f"{word}_*.tif" if arrangement == "one folder" else tmp_path / "scan.h5"
    exchange(tmp_path / "scan.h5")
    volume, done = reconstructed(names["projections"], tmp_path, flats=names["flats"], darks=names["darks"])
    np.testing.assert_allclose(volume, expected, atol=1e-6)
    assert "a half turn, without its end" in done["notes"][0]


@pytest.mark.parametrize("chunks", [(1, 10, 96), (120, 1, 96)])
def test_a_job_on_a_zarr_is_done_again_only_when_its_flats_change(tmp_path, expected, chunks):
    zarr.create_array(tmp_path / "in.zarr", data=RAW.projections, chunks=chunks, dimension_names=list("zyx"))
    np.save(tmp_path / "darks.npy", RAW.darks)
    np.save(tmp_path / "flats.npy", RAW.flats[:3])
    (job := tmp_path / "job.toml").write_text(
        'inputs = "in.zarr"\noutput = "out.npy"\n[[steps]]\ndo = "reconstruct"\nmethod = "fbp"\n'
        'flats = "flats.npy"\ndarks = "darks.npy"\ncenter = "auto"'
    )
    assert [clearstack.run(job)["done"] for _ in range(2)] == [1, 0]
    np.save(tmp_path / "flats.npy", RAW.flats)
    assert clearstack.run(job)["done"] == 1
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), expected, atol=1e-6)


def test_the_flats_are_not_overwritten(tmp_path):
    np.save(tmp_path / "in.npy", RAW.projections)
    np.save(tmp_path / "out.npy", RAW.flats)
    with pytest.raises(FileError, match="input"):
        reconstructed(tmp_path / "in.npy", tmp_path, flats=tmp_path / "out.npy")


def test_a_region_has_its_own_rows_of_the_flats(tmp_path, expected):
    path = exchange(tmp_path / "scan.h5")
    centre = reconstructed(path, tmp_path)[1]["center"]
    volume, _ = reconstructed(path, tmp_path, region=":,3:6,:", center=centre)
    np.testing.assert_allclose(volume, expected[3:6], atol=1e-6)


def test_steps_before_and_after(tmp_path):
    before = {"do": "denoise", "preset": "fast", "strength": 0, "repair": "none", "bits": 32}
    steps = [before, FBP, {"do": "denoise", "preset": "fast"}]
    done = clearstack.process(exchange(tmp_path / "scan.h5"), tmp_path / "out.npy", steps)
    assert error_of(np.load(tmp_path / "out.npy")) < 0.15
    assert done["center"] == pytest.approx(CENTRE, abs=0.15)


def test_a_lazy_array_gives_the_same_and_does_not_mistake_counts(expected):
    lazy = da.from_array(RAW.projections, (30, 4, 50))
    volume = clearstack.reconstruct(lazy, flats=RAW.flats, darks=RAW.darks, method="fbp")
    np.testing.assert_array_equal(volume.compute(), expected)
    with pytest.raises(ValueError, match="counts"):
        clearstack.reconstruct(lazy, ANGLES, method="fbp").compute()


def test_a_killed_run_goes_on_to_the_same_result(tmp_path):
    raw = scanned(samples=SAMPLES * 4)
    words = "reconstruct", exchange(tmp_path / "scan.h5", raw), tmp_path / "out.npy"
    process = start(*words, "--workers", 1)
    wait_for(lambda: len(list(tmp_path.glob("**/done/*"))) > 1, process)
    process.send_signal(signal.SIGKILL)
    process.communicate()
    assert summary(*words)["tiles_reused"] > 0
    whole = clearstack.reconstruct(raw.projections, ANGLES, flats=raw.flats, darks=raw.darks)
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), whole)


@pytest.mark.parametrize("scale", [1, 1 / 2e4])
@pytest.mark.parametrize(("span", "end"), [(180, False), (360, False), (360, True)])
def test_counts_with_no_flats_and_no_angles(tmp_path, scale, span, end):
    lines = project(SAMPLES[0], np.linspace(0, span, 150, endpoint=end), COLUMNS, CENTRE)
    counts = np.random.default_rng(0).poisson(2e4 * np.exp(-lines))
    tifffile.imwrite(tmp_path / "in.tif", np.uint16(counts) if scale == 1 else np.float32(counts * scale))
    volume, done = reconstructed(tmp_path / "in.tif", tmp_path)
    assert error_of(volume, TRUTH[0]) < 0.125
    assert "counts with no flats" in done["notes"][1]


def test_counts_with_no_air_are_refused_until_the_user_says_what_they_are():
    counts = np.uint16(2e4 * np.exp(-project(sample := grains(5, 40, 1.2), ANGLES, 40, 20, COLUMNS / 2)))
    with pytest.raises(ValueError, match="seem to be counts, but no air"):
        clearstack.reconstruct(counts)
    with pytest.warns(UserWarning, match="taken as line integrals"):
        clearstack.reconstruct(counts * 0.37, method="fbp")
    inside = np.s_[8:32, 8:32]
    as_counts, as_lines = (
        clearstack.reconstruct(counts, flats=flats, center=20)[inside] for flats in (2e4, "none")
    )
    truth = drawn(sample, 40, COLUMNS / 2)[inside].ravel()
    assert np.corrcoef(as_counts.ravel(), truth)[0, 1] > 0.95
    assert np.corrcoef(as_lines.ravel(), truth)[0, 1] < -0.5


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"theta": ANGLES[1:]}, "119 angles for 120 projections"),
        ({"theta": 0 * ANGLES}, "own angles are of no use"),
        ({"data_white": RAW.flats[..., 1:]}, "flats are 95x10, and the detector is 96x10"),
        ({"data_white": RAW.darks, "data_dark": RAW.flats}, "no brighter than the darks"),
        ({"data_white": np.ones((1, 10, 96)), "data_dark": None}, "times as bright as the flats"),
    ],
)
def test_a_file_that_does_not_add_up_is_refused(tmp_path, changes, cause):
    with pytest.raises(ValueError, match=cause):
        reconstructed(exchange(tmp_path / "scan.h5", **changes), tmp_path)
    assert not (tmp_path / "out.npy").exists()


@pytest.mark.parametrize(("rows", "flats"), [(10, None), (2, None), (10, 2e4)])
def test_a_stack_of_counts_must_say_which_way_it_lies(rows, flats):
    with pytest.raises(ValueError, match=r"as their --flats, or .* 0:180:120"):
        clearstack.reconstruct(RAW.projections[:, :rows], flats=flats)


@pytest.mark.parametrize(
    ("angles", "warning"), [(2 * ANGLES, "opposite projections do not match"), (ANGLES / 20, "span only 8.9")]
)
def test_angles_that_the_projections_do_not_bear_out_are_a_warning(tmp_path, angles, warning):
    _, done = reconstructed(exchange(tmp_path / "scan.h5", angles=angles), tmp_path)
    assert any(warning in line for line in done["warnings"])


@pytest.mark.parametrize("shut", [[0], [50, 51, 52]])
def test_projections_that_had_no_beam_are_filled_in(tmp_path, shut):
    projections = RAW.projections.copy()
    projections[shut] = RAW.darks[: len(shut)]
    volume, done = reconstructed(exchange(tmp_path / "scan.h5", data=projections), tmp_path)
    assert error_of(volume) < 0.16
    assert done["warnings"][-1].startswith(f"{len(shut)} of 120 projections had no beam")


def test_the_axis_of_a_capillary_that_is_nearly_centred(tmp_path):
    sample = np.vstack([grains(1, 12, 0.6) * [1, 1, 1, 1, 1, 0.1], tube(0.7, 0.06, 0.03)])
    _, done = reconstructed(exchange(tmp_path / "scan.h5", scanned(samples=[sample] * 3)), tmp_path)
    assert done["center"] == pytest.approx(CENTRE, abs=0.2)


def test_the_shadow_of_slits_is_no_sample_even_without_flats():
    counts = np.random.default_rng(0).poisson(
        2e4 * np.exp(-project(grains(0, 12, 0.6), ANGLES, COLUMNS, CENTRE))
    )
    counts[:, :5] = counts[:, -7:] = 40
    with pytest.warns(UserWarning, match="counts with no flats"):
        found = clearstack.reconstruct(counts, ANGLES, method="fbp")
    assert error_of(found, drawn(grains(0, 12, 0.6), COLUMNS)) < 0.125


def test_an_interlaced_scan_with_a_blank_projection_and_a_dead_row():
    order = np.r_[0:120:3, 1:120:3, 2:120:3]
    projections, flats = RAW.projections[order], RAW.flats.copy()
    projections[17] = projections[:, 4] = flats[:, 4] = 0
    volume = clearstack.reconstruct(projections, ANGLES[order], flats=flats, darks=RAW.darks, method="fbp")
    assert error_of(np.delete(volume, 4, 0), np.delete(TRUTH, 4, 0)) < 0.15
    np.testing.assert_array_equal(volume[4], volume[3])


def test_the_axis_of_line_integrals_is_found_on_request():
    lines = project(SAMPLES[0], ANGLES, COLUMNS, CENTRE)
    assert error_of(clearstack.reconstruct(lines, center="auto"), TRUTH[0]) < 0.07
    assert error_of(clearstack.reconstruct(lines), TRUTH[0]) > 0.3
    with pytest.warns(UserWarning, match="do not show where the axis is"):
        clearstack.reconstruct(0 * lines, center="auto")


@pytest.mark.parametrize("method", ["fbp", "nltv"])
def test_a_sample_that_is_wider_than_the_detector_has_no_rim(method):
    sample = grains(3, 40, 1.9)
    found = clearstack.reconstruct(project(sample, ANGLES, COLUMNS, 48), method=method)
    truth, radii = drawn(sample, COLUMNS), np.hypot(*(np.mgrid[:COLUMNS, :COLUMNS] - 48))
    rim = (radii > 44) & (radii < 47.5)
    assert found[rim].mean() == pytest.approx(truth[rim].mean(), rel=0.15)
    assert np.corrcoef(found[radii < 47.5], truth[radii < 47.5])[0, 1] > 0.97


@pytest.mark.parametrize("method", ["fbp", "nltv"])
@pytest.mark.parametrize("centre", [3.5, 8.3, 46.8])
@pytest.mark.parametrize(
    "angles", [np.linspace(0, 360, 241), np.arange(241) * 360 / 241], ids=["ends", "odd"]
)
def test_a_full_turn_with_its_axis_near_an_edge(method, centre, angles):
    found = clearstack.reconstruct(
        project(SAMPLES[0], angles, 56, centre, 48), angles, center="auto", method=method
    )
    assert len(found) == pytest.approx(2 * max(centre, 55 - centre) + 1, abs=1.2)
    assert error_of(found, drawn(SAMPLES[0], len(found), 48)) < 0.09


@pytest.mark.parametrize("centre", [20.5, 21.5, 46.5, 47.5, 74.5])
@pytest.mark.parametrize("columns", [96, 97])
@pytest.mark.parametrize("span", [180, 360])
def test_an_axis_between_two_columns(centre, columns, span):
    sample, angles = grains(0, 12, 0.4), np.arange(240) * span / 240
    lines = project(sample, angles, columns, centre, 48)
    found = clearstack.reconstruct(lines, angles, center=centre, method="fbp")
    assert error_of(found, drawn(sample, len(found), 48)) < 0.09


@pytest.mark.parametrize("name", ["out.zarr", "out.nii", "out.tif", "out.h5", "out.nrrd", "slices"])
def test_every_writer_takes_a_slice_that_the_axis_has_widened(tmp_path, name):
    angles = np.arange(240) * 1.5
    path = exchange(tmp_path / "scan.h5", scanned(angles, 8, 56, flawed=False), angles)
    volume, done = reconstructed(path, tmp_path, name=name)
    assert volume.shape[1] == done["width"] > 94
    assert error_of(volume, np.stack([drawn(sample, done["width"], 48) for sample in SAMPLES])) < 0.13


def test_weighing_rays_by_their_photons_gains_and_leaves_no_specks():
    sample = np.vstack([SAMPLES[0], [[0.3, 0.1, 0.1, 0.1, 0, 16], [-0.3, -0.2, 0.08, 0.12, 0, 16]]])
    counts = np.random.default_rng(0).poisson(3e3 * np.exp(-project(sample, ANGLES, COLUMNS, 48))).clip(1)
    weighed = clearstack.reconstruct(counts, ANGLES, flats=3e3, center=48)
    even, truth = clearstack.reconstruct(-np.log(counts / 3e3)), drawn(sample, COLUMNS)
    assert rms(weighed, truth) < 0.85 * rms(even, truth)
    flat = ndimage.maximum_filter(truth, 7) == ndimage.minimum_filter(truth, 7)
    assert np.abs(weighed - ndimage.median_filter(weighed, 3))[flat].max() < 0.15 * np.median(
        truth[truth > 0]
    )


@pytest.mark.parametrize("method", ["nltv", "fbp"])
@pytest.mark.parametrize(("count", "radius"), [(60, 1.9), (400, 1.9), (400, 0.8)])
def test_a_raw_slice_takes_the_memory_that_it_declares(method, count, radius):
    counts = np.uint16(2e4 * np.exp(-project(grains(3, 40, radius), np.arange(count) * 360 / count, 200, 90)))
    recipe = recipe_of(counts, "reconstruct", method=method, flats=2e4, angles="0:360")
    recipe = recipe.calibrated(lambda box: [counts[None]])
    recipe.restore_whole(counts)
    assert 0.4 < share_of_declared_memory(recipe, counts) <= 1


@pytest.mark.parametrize(("rows", "span"), [(1, 180), (8, 180), (8, 360)])
@pytest.mark.parametrize("options", [{"flats": 2e4}, {}], ids=["flats", "none"])
def test_a_calibration_takes_the_memory_that_it_declares(rows, span, options):
    lines = project(grains(), np.arange(900) * span / 900, 400, 190)
    counts = np.uint16(np.random.default_rng(0).poisson(2e4 * np.exp(-lines), (rows, *lines.shape)))
    recipe = recipe_of(counts, "reconstruct", "volume", angles=f"0:{span}:900", **options)
    recipe.calibrated(lambda box: [counts[box]])
    _, peak = with_peak(lambda: recipe.calibrated(lambda box: [counts[box].copy()]))
    assert 0.35 < peak / recipe.calibration_bytes <= 1
