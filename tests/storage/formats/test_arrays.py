import json
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr

import clearstack
import videos
from clearstack.storage.formats.reading import open_clip
from clearstack.storage.model.axes import array_layout
from clearstack.storage.model.errors import FileError
from commands import convert

VALUES = np.random.default_rng(0).integers(0, 60000, (9, 20, 30), np.uint16)


@pytest.mark.parametrize(
    ("shape", "told", "axes"),
    [
        ((20, 30), {}, "yx"),
        ((20, 30, 3), {}, "yxc"),
        ((3, 20, 30), {}, "tyx"),
        ((3, 20, 30), {"kind": "image"}, "cyx"),
        ((9, 20, 3), {"kind": "video"}, "tyx"),
        ((9, 20, 30, 3), {}, "tyxc"),
        ((9, 3, 20, 30), {}, "tcyx"),
        ((5, 9, 20, 30), {"channel_axis": 0}, "ctyx"),
        ((20, 30, 9), {"names": ["y", "x", "time"]}, "yxt"),
        ((9, 1, 20, 30), {"names": "tzyx"}, "t_yx"),
        ((20, 30, 9), {"names": ["lat", "lon", "time"]}, "yxt"),
        ((9, 20, 30), {"names": "yx"}, "tyx"),
    ],
)
def test_axes_are_read_from_names_or_from_the_shape(shape, told, axes):
    assert array_layout(shape, "u1", **told).axes == axes


@pytest.mark.parametrize(
    "values", [VALUES, np.asfortranarray(VALUES), VALUES.astype(">u2"), VALUES / 7 - 99, VALUES[0]]
)
def test_a_npy_survives_a_zarr(tmp_path, values):
    np.save(tmp_path / "in.npy", values)
    store = convert(tmp_path / "in.npy", tmp_path / "middle.zarr")
    np.testing.assert_array_equal(xr.open_zarr(store)["image"], values)
    np.testing.assert_array_equal(np.load(convert(store, tmp_path / "out.npy")), values)


@pytest.mark.parametrize("version", [2, 3])
def test_a_foreign_zarr_is_read_by_its_dimension_names(tmp_path, version):
    dataset = xr.Dataset({"counts": (("y", "x", "time"), VALUES.transpose(1, 2, 0))})
    dataset.to_zarr(tmp_path / "in.zarr", zarr_format=version, consolidated=False)
    np.testing.assert_array_equal(np.load(convert(tmp_path / "in.zarr", tmp_path / "out.npy")), VALUES)


def test_a_store_is_ome_zarr_and_opens_in_xarray(tmp_path):
    store = convert(videos.write(tmp_path / "in.mp4", videos.pictures(5)), tmp_path / "out.zarr")
    image, ome = xr.open_zarr(store)["image"], zarr.open_group(store).attrs["ome"]
    assert image.dims == ("t", "c", "y", "x")
    np.testing.assert_allclose(image["t"], np.arange(5) / 25)
    assert ome["version"] == "0.5"
    (scales,) = ome["multiscales"]
    assert [(axis["name"], axis["type"]) for axis in scales["axes"]] == list(
        zip("tcyx", ["time", "channel", "space", "space"], strict=True)
    )
    assert scales["datasets"] == [
        {"path": "image", "coordinateTransformations": [{"type": "scale", "scale": [0.04, 1, 1, 1]}]}
    ]


def test_a_store_from_a_later_release_is_refused(tmp_path):
    np.save(tmp_path / "in.npy", VALUES)
    metadata = convert(tmp_path / "in.npy", tmp_path / "a.zarr") / "zarr.json"
    content = json.loads(metadata.read_text())
    content["attributes"]["clearstack"]["format"] += 1
    metadata.write_text(json.dumps(content))
    with pytest.raises(FileError, match="later Clearstack"):
        open_clip(tmp_path / "a.zarr")


def test_a_truncated_npy_is_refused(tmp_path):
    np.save(path := tmp_path / "in.npy", VALUES)
    path.write_bytes(path.read_bytes()[:-10])
    with pytest.raises(FileError, match="truncated"):
        open_clip(path)


def test_a_store_of_format_1_opens():
    clip = open_clip(Path(__file__).parents[2] / "stored/store-1.zarr")
    assert (clip.layout.shape("tcyx"), clip.layout.subsampling, clip.playback.rate) == (
        (3, 3, 16, 24),
        (2, 2),
        25,
    )
    assert [(frame.start, int(frame.planes[0].mean())) for frame in clip.frames()] == [
        (0, 16),
        (40, 59),
        (80, 102),
    ]
    assert clip.record["settings"]["preset"] == "fast"


def test_absurd_dimensions_are_refused_at_once(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", shape=(9, 10**9, 10**9), dtype="u1", chunks=(1, 99, 99))
    header = nibabel.Nifti2Header()
    header.set_data_shape((10**6, 10**6, 9))
    (tmp_path / "a.nii").write_bytes(header.binaryblock + bytes(99))
    tifffile.imwrite(tmp_path / "a.tif", VALUES[0], metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as file:
        file.pages[0].tags["ImageWidth"].overwrite(10**9)
    for path in tmp_path.iterdir():
        with pytest.raises(FileError, match="limit"):
            open_clip(path)


def test_any_input_opens_as_a_lazy_xarray(tmp_path):
    np.save(tmp_path / "in.npy", series := np.stack([VALUES, VALUES // 2]))
    for path in (tmp_path / "in.npy", convert(tmp_path / "in.npy", tmp_path / "a.nii.gz")):
        opened = clearstack.open(path)
        assert (opened.dims, opened.chunks is None) == (("t", "z", "y", "x"), False)
        np.testing.assert_array_equal(opened, series)
