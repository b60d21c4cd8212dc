"""Zarrs whose descriptions no longer fit their arrays, and zarrs that lack chunks."""

import shutil
from fractions import Fraction
from pathlib import Path

import nibabel
import numpy as np
import pytest
import xarray as xr
import zarr

import scans
import videos
from clearstack.storage.formats.reading import open_clip
from clearstack.storage.model.errors import FileError
from commands import convert
from scans import read

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
FRAMES = np.random.default_rng(0).integers(1, 256, (8, 12, 12), np.uint8)
VOLUME = scans.values(8, 12, 10)
AFFINE = np.array([[0, 0.5, 0, 5], [-0.75, 0, 0, 6], [0, 0, 2.5, 7], [0, 0, 0, 1]])


def store_of(folder, values):
    np.save(folder / "in.npy", values)
    return convert(folder / "in.npy", folder / "own.zarr")


def edited(store, edit, **options):
    edit(xr.open_zarr(store).load().drop_encoding()).to_zarr(store.with_name("edited.zarr"), **options)
    return store.with_name("edited.zarr")


@pytest.fixture
def video(tmp_path):
    return convert(videos.write(tmp_path / "in.mp4", videos.pictures(8)), tmp_path / "own.zarr")


@pytest.fixture
def scan(tmp_path):
    nibabel.Nifti1Image(VOLUME.T, AFFINE).to_filename(tmp_path / "in.nii")
    return convert(tmp_path / "in.nii", tmp_path / "own.zarr")


EDITS = {
    "cast": (lambda data: data.assign(image=data.image / np.float32(255)), FRAMES / np.float32(255)),
    "cropped": (lambda data: data.isel(y=slice(3, 9), x=slice(1, None)), FRAMES[:, 3:9, 1:]),
    "cut in time": (lambda data: data.isel(t=slice(2, 5)), FRAMES[2:5]),
    "one frame": (lambda data: data.isel(t=3), FRAMES[3:4]),
    "transposed": (lambda data: data.transpose("t", "x", "y"), FRAMES),
    "time last": (lambda data: data.transpose("y", "x", "t"), FRAMES),
    "renamed": (lambda data: data.rename(image="clean", t="step", y="v", x="u"), FRAMES),
    "joined": (lambda data: xr.concat([data, data], "t"), np.concatenate([FRAMES, FRAMES])),
}


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("name", EDITS)
def test_a_store_that_xarray_edited_is_read_as_it_now_is(tmp_path, name, version):
    edit, expected = EDITS[name]
    path = edited(store_of(tmp_path, FRAMES), edit, zarr_format=version)
    np.testing.assert_array_equal(read(path), expected, strict=True)
    assert not open_clip(path).warnings


def test_an_edited_store_keeps_the_order_of_its_first_input(tmp_path):
    colours = np.stack([FRAMES, FRAMES // 2, FRAMES // 3], axis=-1)
    path = edited(store_of(tmp_path, colours), lambda data: data.isel(t=slice(5)))
    np.testing.assert_array_equal(np.load(convert(path, tmp_path / "out.npy")), colours[:5])


def test_values_that_xarray_packed_are_unpacked(tmp_path):
    values = FRAMES / np.float32(4) + 100
    values[0, 0, 0] = np.nan
    packing = {"dtype": "int16", "scale_factor": 0.25, "add_offset": 100, "_FillValue": -1}
    path = edited(store_of(tmp_path, values), lambda data: data, encoding={"image": packing})
    np.testing.assert_array_equal(read(path), values, strict=True)
    np.testing.assert_array_equal(xr.open_zarr(convert(path, tmp_path / "out.zarr")).image, values)


@pytest.mark.parametrize("version", [2, 3])
def test_a_video_that_was_thinned_keeps_its_planes_and_its_pace(video, version):
    before = list(open_clip(video).frames())[2::2]
    clip = open_clip(edited(video, lambda data: data.isel(t=slice(2, None, 2)), zarr_format=version))
    assert (clip.layout.colour, clip.playback.rate) == ("yuv", Fraction(25, 2))
    for number, (frame, original) in enumerate(zip(clip.frames(), before, strict=True)):
        assert frame.start * clip.playback.time_base == Fraction(2 * number, 25)
        for plane, expected in zip(frame.planes, original.planes, strict=True):
            np.testing.assert_array_equal(plane, expected)


def test_a_video_that_was_cropped_between_its_chroma_samples_has_full_chroma(video):
    path = edited(video, lambda data: data.isel(y=slice(1, -1), x=slice(1, -1)))
    result = convert(path, video.with_name("out.mkv"), codec="ffv1")
    np.testing.assert_array_equal(read(result), xr.open_zarr(path).image.transpose("t", "y", "x", "c"))


def test_a_video_that_was_reversed_is_timed_anew(video):
    clip = open_clip(edited(video, lambda data: data.isel(t=slice(None, None, -1))))
    starts = [frame.start * clip.playback.time_base for frame in clip.frames()]
    assert starts == [Fraction(number, 25) for number in range(8)]
    assert "times" in clip.warnings[0]


def test_the_luma_alone_is_grey_and_rescaled_colours_are_refused(video):
    luma = edited(video, lambda data: data.isel(c=0))
    np.testing.assert_array_equal(read(luma), zarr.open(video)["image"][:, 0])
    with pytest.raises(FileError, match="cast or rescaled"):
        open_clip(edited(video, lambda data: data.assign(image=data.image / 255), mode="w"))
    assert "Y, Cb and Cr" in open_clip(video / "image").warnings[0]


@pytest.mark.parametrize(
    "cut",
    [np.s_[2:6, 3:, 1:5], np.s_[::2, ::3, :], np.s_[:, ::-1, :], np.s_[::-1, :, 2::2]],
    ids=["cropped", "thinned", "flipped", "mixed"],
)
def test_the_voxels_of_an_edited_scan_stay_in_their_places(scan, cut):
    path = edited(scan, lambda data: data.isel(dict(zip("zyx", cut, strict=True))))
    result = nibabel.load(convert(path, scan.with_name("out.nii")))
    kept = [range(side)[span] for side, span in zip(VOLUME.shape, cut, strict=True)][::-1]
    to_old = nibabel.affines.from_matvec(np.diag([one.step for one in kept]), [one.start for one in kept])
    expected = nibabel.Nifti1Image(VOLUME[cut].T, AFFINE @ to_old)
    np.testing.assert_array_equal(result.dataobj, expected.dataobj)
    np.testing.assert_allclose(result.affine, expected.affine)
    np.testing.assert_allclose(result.header.get_zooms(), expected.header.get_zooms())


def test_a_scan_that_zarr_resampled_loses_its_spacing(scan):
    group = zarr.open_group(scan, use_consolidated=False)
    group.create_array("image", data=VOLUME[:, ::2, ::2], overwrite=True)
    clip = open_clip(scan)
    np.testing.assert_array_equal(read(scan), VOLUME[:, ::2, ::2])
    assert (clip.layout.kind, clip.layout.spacing, clip.geometry.affine) == ("volume", None, None)
    assert "spacing is unknown" in clip.warnings[0]


def test_a_store_that_is_as_written_is_not_taken_for_edited(scan):
    clip = open_clip(scan)
    assert clip.record
    assert not [*clip.notes, *clip.warnings]


@pytest.mark.parametrize("lost", [["image/c/1"], ["image/c/1", "x/c"], ["image/c/1", "y"]])
def test_a_store_that_lost_chunks_is_refused_at_once(scan, lost):
    for name in lost:
        shutil.rmtree(scan / name)
    with pytest.raises(FileError, match="1 of 2 have no file"):
        open_clip(scan)


@pytest.mark.parametrize("version", [2, 3])
def test_consolidated_metadata_that_is_out_of_date_is_ignored(tmp_path, version):
    path = tmp_path / "in.zarr"
    xr.Dataset({"counts": (("t", "y", "x"), FRAMES[:5])}).to_zarr(path, zarr_format=version)
    zarr.open_array(path / "counts").append(FRAMES[5:])
    np.testing.assert_array_equal(read(path), FRAMES)


def ome_image(path, values, axes, scale, **options):
    group = zarr.open_group(path, mode="w")
    group.create_array("0", data=values, **options)
    dataset = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": scale}]}
    axes = [{"name": name, "type": "space", "unit": unit} for name, unit in axes.items()]
    group.attrs["ome"] = {"version": "0.5", "multiscales": [{"axes": axes, "datasets": [dataset]}]}
    return path


def test_ome_metadata_gives_way_to_the_array(tmp_path):
    path, axes = tmp_path / "in.zarr", dict.fromkeys("zyx", "micrometer")
    clip = open_clip(ome_image(path, VOLUME.T, axes, [3, 2, 1], dimension_names=list("xyz")))
    np.testing.assert_array_equal(read(path), VOLUME)
    assert (clip.layout.spacing, "OME" in clip.warnings[0]) == ((3, 2, 1), True)
    clip = open_clip(ome_image(path, VOLUME[0], axes, [3, 2, 1]))
    assert (clip.layout.axes, clip.layout.spacing, "OME" in clip.warnings[0]) == ("yx", None, True)
    (path / "0").rename(path / "full")
    with pytest.raises(FileError, match="lacks the array 0"):
        open_clip(path)


def test_each_ome_axis_has_its_own_unit(tmp_path):
    axes = {"z": "micrometer", "y": "nanometer", "x": "nanometer"}
    clip = open_clip(ome_image(tmp_path / "in.zarr", VOLUME, axes, [2, 500, 500]))
    np.testing.assert_allclose(
        np.multiply(clip.layout.spacing, clip.geometry.per("micrometer")), [2, 0.5, 0.5]
    )
    odd = open_clip(ome_image(tmp_path / "in.zarr", VOLUME, dict.fromkeys("zyx", "parsec"), [1, 1, 1]))
    assert "parsec" in odd.warnings[0]


@pytest.mark.parametrize(
    ("attributes", "cause"),
    [
        ({"_ARRAY_DIMENSIONS": ["y", "x"]}, "names are ignored"),
        ({"_ARRAY_DIMENSIONS": ["y", "x", "t", "c"]}, "names are ignored"),
        ({"spacing": [1, 2, 3, 4]}, "no z, y, x"),
        ({"spacing": [1, 2, 3], "unit": "furlong"}, "furlong"),
    ],
)
def test_an_attribute_that_does_not_fit_is_a_warning(tmp_path, attributes, cause):
    zarr.create_array(path := tmp_path / "in.zarr", data=FRAMES, attributes=attributes, zarr_format=2)
    np.testing.assert_array_equal(read(path), FRAMES)
    assert cause in open_clip(path).warnings[0]


def test_a_spacing_is_in_doubt_beside_transposed_axes(tmp_path):
    options = {"dimension_names": list("xyz"), "attributes": {"spacing": [3, 1, 1]}}
    zarr.create_array(tmp_path / "in.zarr", data=VOLUME.T, **options)
    assert "taken as z, y, x" in open_clip(tmp_path / "in.zarr").warnings[0]


def test_coordinates_outrank_a_stale_spacing(tmp_path):
    places = {axis: 0.5 * np.arange(side) for axis, side in zip("zyx", VOLUME.shape, strict=True)}
    volume = xr.DataArray(VOLUME, places, attrs={"spacing": [0.5] * 3, "unit": "um"}, name="scan")
    volume.to_zarr(tmp_path / "whole.zarr")
    volume[::2].to_zarr(tmp_path / "thinned.zarr")
    assert not open_clip(tmp_path / "whole.zarr").warnings
    clip = open_clip(tmp_path / "thinned.zarr")
    assert (clip.layout.spacing, clip.geometry.unit) == ((1, 0.5, 0.5), "micrometer")
    assert "coordinates" in clip.warnings[0]
    result = convert(tmp_path / "thinned.zarr", tmp_path / "out.zarr")
    assert open_clip(result / "image").layout.spacing == (1, 0.5, 0.5)


@pytest.mark.parametrize(
    "options",
    [
        {"zarr_format": 2},
        {"zarr_format": 2, "chunk_key_encoding": {"name": "v2", "separator": "/"}},
        {},
        {"chunk_key_encoding": {"name": "default", "separator": "."}},
        {"chunk_key_encoding": {"name": "v2", "separator": "."}},
        {"chunks": (1, 6, 6), "shards": (2, 12, 12)},
    ],
)
def test_absent_chunks_are_counted_by_their_keys(tmp_path, options):
    array = zarr.create_array(path := tmp_path / "in.zarr", data=FRAMES, **{"chunks": (2, 12, 12)} | options)
    assert not open_clip(path).warnings
    lost, linked, beyond = (path / array.metadata.encode_chunk_key((t, 0, 0)) for t in (1, 2, 4))
    beyond.parent.mkdir(parents=True, exist_ok=True)
    lost.rename(beyond)
    lost.with_name(f"._{lost.name}").touch()
    linked.unlink()
    linked.symlink_to("nowhere")
    (warning,) = open_clip(path).warnings
    assert "2 of 4" in warning
    assert "chunk" in warning


def test_chunks_that_a_shard_lacks_are_counted(tmp_path):
    options = {"shape": (7, 12, 12), "dtype": "u1", "chunks": (1, 12, 12), "shards": (4, 12, 12)}
    array = zarr.create_array(path := tmp_path / "in.zarr", **options)
    array[:5] = FRAMES[:5]
    assert "2 of 7 chunks" in open_clip(path).warnings[0]
    array[5:] = FRAMES[5:7]
    assert not open_clip(path).warnings
    (path / "c/0/0/0").write_bytes(b"")
    assert "4 of 7 chunks" in open_clip(path).warnings[0]


def test_absent_chunks_are_counted_on_s3(bucket, tmp_path):
    zarr.create_array(tmp_path / "bare.zarr", data=FRAMES, chunks=(2, 12, 12), zarr_format=2)
    zarr.open_group(tmp_path / "group.zarr").create_array(
        "a", data=FRAMES, chunks=(1, 6, 6), shards=(2, 12, 12)
    )
    store_of(tmp_path, FRAMES)
    for file in filter(Path.is_file, tmp_path.glob("*.zarr/**/*")):
        bucket.pipe_file(f"bucket/{file.relative_to(tmp_path)}", file.read_bytes())
    for name, key in (("bare.zarr", "1.0.0"), ("group.zarr", "a/c/1/0/0")):
        assert not open_clip(f"s3://bucket/{name}").warnings
        bucket.rm_file(f"bucket/{name}/{key}")
        bucket.pipe_file(f"bucket/{name}/._{key}", b"stray")
        assert "1 of 4" in open_clip(f"s3://bucket/{name}").warnings[0]
    np.testing.assert_array_equal(read("s3://bucket/own.zarr"), FRAMES)
    bucket.rm_file("bucket/own.zarr/image/c/1/0/0")
    with pytest.raises(FileError, match="1 of 2 have no file"):
        open_clip("s3://bucket/own.zarr")
