import gzip
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import tifffile
import zarr

import scans
import videos
from clearstack.storage.formats.reading import open_clip
from clearstack.storage.model.errors import FileError
from commands import convert
from scans import read

VOLUME = scans.values(10, 20, 31)
SERIES = scans.values(3, 2, 5, 20, 31)  # t, c, z, y, x
FORMS = {"dicom": "dicom", "slices": "tiff"} | dict.fromkeys(["a.nii.gz", "a.tif", "a.h5:/b/c", "a.zarr"])


def nifti(path, values, spacing=(2.5, 0.5, 0.75)):
    nibabel.Nifti1Image(values.T, np.diag([*spacing[::-1], 1])).to_filename(path)
    return path


def millimetres(path):
    clip = open_clip(path)
    return np.multiply(clip.layout.spacing, clip.geometry.per("millimeter"))


@pytest.mark.parametrize("first", FORMS)
@pytest.mark.parametrize("volume", [VOLUME, VOLUME / np.float32(7)], ids=["int16", "float32"])
def test_any_two_formats_keep_every_value_and_the_spacing(tmp_path, first, volume):
    (tmp_path / "second").mkdir()
    middle = convert(nifti(tmp_path / "in.nii", volume), tmp_path / first, format=FORMS[first])
    for name, form in FORMS.items():
        result = convert(middle, tmp_path / "second" / name, format=form)
        np.testing.assert_array_equal(read(result), volume, strict=True)
        np.testing.assert_allclose(millimetres(result), [2.5, 0.5, 0.75])
        assert open_clip(result).layout.kind == "volume"


@pytest.mark.parametrize("name", ["a.nii.gz", "a.tif", "a.h5", "a.zarr", "a.npy"])
def test_time_and_channels_are_not_mistaken_for_slices(tmp_path, name):
    np.save(tmp_path / "in.npy", SERIES)
    middle = convert(tmp_path / "in.npy", tmp_path / name)
    assert open_clip(middle).layout.shape("tczyx") == SERIES.shape
    np.testing.assert_array_equal(zarr.open(convert(middle, tmp_path / "out.zarr"))["image"], SERIES)


@pytest.mark.parametrize("name", ["a.nii", "a.tif", "a.h5", "a"])
def test_a_video_survives_the_formats_of_scans(tmp_path, name):
    source = videos.write(tmp_path / "in.mkv", videos.pictures(5), codec="ffv1", pixels="bgr0")
    result = convert(source, tmp_path / name, format="dicom" if name == "a" else None)
    assert open_clip(result).layout.kind == "video"
    np.testing.assert_array_equal(read(result), videos.pictures(5))


@pytest.mark.parametrize(
    ("kind", "name"), [(nibabel.Nifti1Image, "in.nii.gz"), (nibabel.Nifti2Image, "in.nii")]
)
def test_a_nifti_keeps_its_affine_header_extensions_and_scaling(tmp_path, kind, name):
    affine = np.array([[0, 0.1, 2, 5], [-1, 0, 0, 6], [0, 1, 0.2, 7], [0, 0, 0, 1]])
    image = kind(VOLUME.T / 7, affine, kind.header_class(endianness=">"), dtype=">i2")
    image.set_qform(affine, "scanner")
    image.header["descrip"] = b"a phantom"
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"kept"))
    image.to_filename(tmp_path / name)
    content = (tmp_path / name).read_bytes()
    result = convert(tmp_path / name, tmp_path / "out.nii").read_bytes()
    assert result == (gzip.decompress(content) if name.endswith(".gz") else content)
    real = nibabel.load(tmp_path / name).get_fdata().T
    np.testing.assert_allclose(read(tmp_path / name), real, rtol=1e-6)
    assert scans.read_series(convert(tmp_path / name, tmp_path / "dicom"))[0][0].BitsAllocated == 16


def test_a_nifti_pair_is_read(tmp_path):
    nibabel.Nifti1Pair(VOLUME.T, np.eye(4)).to_filename(tmp_path / "in.img")
    np.testing.assert_array_equal(
        nibabel.load(convert(tmp_path / "in.hdr", tmp_path / "a.nii")).dataobj, VOLUME.T
    )


IMAGEJ = {"imagej": True, "resolution": (4 / 3, 2), "metadata": {"axes": "ZYX", "spacing": 2.5, "unit": "mm"}}
OME = {
    "axes": "ZYX",
    "PhysicalSizeZ": 2.5,
    "PhysicalSizeZUnit": "mm",
    "PhysicalSizeY": 500,
    "PhysicalSizeX": 750,
}


@pytest.mark.parametrize(
    "options",
    [
        {"metadata": None},
        {"bigtiff": True, "byteorder": ">"},
        {"tile": (16, 16), "compression": "lzw", "predictor": True},
        IMAGEJ,
        {**IMAGEJ, "truncate": True, "byteorder": ">"},
        {"ome": True, "metadata": OME, "compression": "zstd"},
    ],
)
def test_each_kind_of_tiff_is_read(tmp_path, options):
    tifffile.imwrite(path := tmp_path / "in.tif", VOLUME, **options)
    assert open_clip(path).layout.kind == "volume"
    result = convert(path, tmp_path / "out.tif")
    np.testing.assert_array_equal(tifffile.imread(result), VOLUME)
    if options.get("metadata"):
        np.testing.assert_allclose([millimetres(path), millimetres(result)], [[2.5, 0.5, 0.75]] * 2)


def test_a_hyperstack_keeps_its_axes(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", SERIES.swapaxes(1, 2), imagej=True)
    np.testing.assert_array_equal(
        zarr.open(convert(tmp_path / "in.tif", tmp_path / "a.zarr"))["image"], SERIES
    )


def test_a_folder_of_stacks_is_a_series_of_volumes(tmp_path):
    for t in range(3):
        tifffile.imwrite(tmp_path / f"t{t}.tif", SERIES[t, 0])
    np.testing.assert_array_equal(np.load(convert(tmp_path, tmp_path / "a.npy")), SERIES[:, 0])


@pytest.mark.parametrize(
    "write",
    [
        lambda folder: nifti(folder / "in.nii", VOLUME),
        lambda folder: nifti(folder / "in.nii.gz", VOLUME),
        lambda folder: tifffile.imwrite(folder / "in.tif", VOLUME, metadata=None),
        lambda folder: tifffile.imwrite(folder / "in.tif", VOLUME, compression="zlib"),
        lambda folder: tifffile.imwrite(folder / "in.tif", VOLUME, **IMAGEJ, truncate=True),
        lambda folder: tifffile.imwrite(folder / "in.tif", VOLUME, **IMAGEJ),
        lambda folder: tifffile.imwrite(folder / "in.tif", VOLUME, ome=True),
        lambda folder: h5py.File(folder / "in.h5", "w").create_dataset("a", data=VOLUME).file.close(),
    ],
)
def test_a_truncated_volume_is_refused(tmp_path, write):
    write(tmp_path)
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[: int(0.7 * path.stat().st_size)])
    with pytest.raises(FileError, match=path.name):
        convert(path, tmp_path / "out.npy")


def test_an_hdf5_dataset_is_chosen_by_its_path_and_the_rest_of_a_file_is_kept(tmp_path):
    for name in ("in.h5", "out.h5"):
        with h5py.File(tmp_path / name, "w") as file:
            file["scan/raw"], file["dark"] = VOLUME.astype(">u2"), VOLUME[0]
            file["scan/raw"].attrs["element_size_um"] = [2500, 500, 750]
    with pytest.raises(FileError, match="/dark, /scan/raw"):
        open_clip(tmp_path / "in.h5")
    source = Path(f"{tmp_path}/in.h5:/scan/raw")
    np.testing.assert_allclose(millimetres(convert(source, tmp_path / "out.h5:/clean")), [2.5, 0.5, 0.75])
    with h5py.File(tmp_path / "out.h5") as file:
        assert set(file) == {"scan", "dark", "clean"}
        np.testing.assert_array_equal(file["clean"], file["scan/raw"])
    for target, cause in (("out.h5:/dark", "--overwrite"), ("out.h5", "several"), ("in.h5:/clean", "input")):
        with pytest.raises(FileError, match=cause):
            convert(source, tmp_path / target)


@pytest.mark.parametrize(("version", "zarr_format"), [("0.4", 2), ("0.5", 3)])
def test_ome_zarr_gives_its_axes_and_spacing(tmp_path, version, zarr_format):
    group = zarr.open_group(tmp_path / "in.zarr", mode="w", zarr_format=zarr_format)
    group.create_array("0", data=SERIES)
    axes = [{"name": "t", "type": "time", "unit": "millisecond"}, {"name": "stain", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    dataset = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [20, 1, 2, 0.5, 0.5]}]}
    ome = {"version": version, "multiscales": [{"axes": axes, "datasets": [dataset]}]}
    group.attrs.update(ome if version == "0.4" else {"ome": ome})
    result = zarr.open_group(convert(tmp_path / "in.zarr", tmp_path / "out.zarr"))
    np.testing.assert_array_equal(result["image"], SERIES)
    (scales,) = result.attrs["ome"]["multiscales"]
    assert [axis.get("unit") for axis in scales["axes"]] == ["second", None, *["micrometer"] * 3]
    assert scales["datasets"][0]["coordinateTransformations"][0]["scale"] == [0.02, 1, 2, 0.5, 0.5]
