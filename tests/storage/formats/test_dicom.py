import shutil

import nibabel
import numpy as np
import pydicom
import pytest
from pydicom import Dataset, uid
from pydicom.fileset import FileSet

import scans
import videos
from clearstack.storage.formats.reading import open_clip
from clearstack.storage.model.errors import FileError
from commands import convert
from scans import read, read_series, write_series

VOLUME = scans.values(6, 20, 31)


@pytest.mark.parametrize(
    "syntax",
    [None, uid.ImplicitVRLittleEndian, uid.DeflatedExplicitVRLittleEndian, uid.RLELossless, *scans.ENCODERS],
)
def test_slices_are_ordered_by_position_in_any_syntax(tmp_path, syntax):
    write_series(tmp_path / "in", VOLUME, syntax=syntax)
    layout = open_clip(tmp_path / "in").layout
    assert (layout.kind, layout.dtype, layout.spacing) == ("volume", "int16", (2.5, 0.5, 0.75))
    np.testing.assert_array_equal(read_series(convert(tmp_path / "in", tmp_path / "out"))[1], VOLUME)


def test_each_slice_has_its_own_slope(tmp_path):
    write_series(tmp_path / "in", VOLUME, slopes=[1, 0.5, 0.3, 2, 1.7, 1])
    real = read_series(tmp_path / "in")[1]
    np.testing.assert_allclose(read(tmp_path / "in"), real, rtol=1e-6)
    np.testing.assert_array_equal(read_series(convert(tmp_path / "in", tmp_path / "out"))[1], real)


def test_real_values_beyond_16_bits_do_not_wrap(tmp_path):
    write_series(tmp_path, volume := np.where(VOLUME > 0, 32767 - 1024, -32768 - 1024))
    np.testing.assert_array_equal(read(tmp_path), volume)


def test_a_disc_with_strays_copies_and_a_dicomdir_is_read(tmp_path):
    paths = write_series(tmp_path / "DICOM/0001", VOLUME)
    shutil.copy(paths[2], tmp_path / "DICOM/0001/IM2 (copy)")
    for name in ("README.TXT", "logo.jpg", "._IM1", "autorun"):
        (tmp_path / name).write_text("no scan")
    directory = Dataset()
    directory.SOPClassUID, directory.SOPInstanceUID = uid.MediaStorageDirectoryStorage, "1.2.9"
    directory.ensure_file_meta()
    directory.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    directory.save_as(tmp_path / "DICOMDIR", enforce_file_format=True)
    bare = pydicom.dcmread(paths[4])
    bare.preamble, bare.file_meta = None, pydicom.dataset.FileMetaDataset()
    bare.save_as(paths[4], implicit_vr=True, little_endian=True)
    for path in (tmp_path, tmp_path / "DICOMDIR"):
        np.testing.assert_array_equal(read(path), VOLUME)


def test_several_series_are_listed_and_one_can_be_chosen(tmp_path):
    write_series(tmp_path, VOLUME, SeriesDescription="soft")
    write_series(tmp_path, -VOLUME[:3], prefix="b", SeriesInstanceUID="1.7", SeriesNumber=7)
    with pytest.raises(FileError, match=r"--series. 2: CT soft, 6 of 31x20.*; 7: CT, 3 of"):
        open_clip(tmp_path)
    for wanted in ("7", "1.7"):
        np.testing.assert_array_equal(read(tmp_path, series=wanted), -VOLUME[:3])
    with pytest.raises(FileError, match="no series 9"):
        open_clip(tmp_path, series="9")


@pytest.mark.parametrize(
    ("options", "note"),
    [
        ({"heights": [0, 1, 2, 5, 6, 7]}, "2 slices are missing"),
        ({"heights": [0, 1, 2, 3.6, 5.2, 6.8]}, "uneven"),
        ({"shear": 0.25}, "tilted by 14.0"),
    ],
)
def test_odd_geometry_is_reported_and_kept(tmp_path, options, note):
    write_series(tmp_path / "in", VOLUME, **options)
    clip = open_clip(tmp_path / "in")
    assert note in " ".join(clip.notes if "shear" in options else clip.warnings)
    before, after = (
        read_series(tmp_path / "in")[0],
        read_series(convert(tmp_path / "in", tmp_path / "out"))[0],
    )
    assert [file.ImagePositionPatient for file in after] == [file.ImagePositionPatient for file in before]


def test_a_nifti_puts_each_voxel_where_dicom_had_it(tmp_path):
    write_series(tmp_path / "in", VOLUME, shear=0.25)
    image = nibabel.load(convert(convert(tmp_path / "in", tmp_path / "a.zarr"), tmp_path / "a.nii"))
    np.testing.assert_array_equal(image.get_fdata(), VOLUME.T)
    np.testing.assert_allclose(image.affine @ [4, 2, 2, 1], [10 - 3, -5 - 1 - 1.25, 105, 1], atol=1e-4)
    last = read_series(convert(tmp_path / "a.nii", tmp_path / "back"))[0][-1]
    np.testing.assert_allclose(last.ImagePositionPatient, [-10, 5 + 3.125, 112.5], atol=1e-4)


def test_repeated_positions_are_a_series_of_volumes(tmp_path):
    write_series(tmp_path / "in", -VOLUME, prefix="a", TemporalPositionIdentifier=2)
    paths = write_series(tmp_path / "in", VOLUME, prefix="b", TemporalPositionIdentifier=1)
    np.testing.assert_array_equal(np.load(convert(tmp_path / "in", tmp_path / "a.npy")), [VOLUME, -VOLUME])
    paths[3].unlink()
    with pytest.raises(FileError, match="2 slices at most positions, but 1"):
        open_clip(tmp_path / "in")


def group(**sequences):
    item = Dataset()
    for name, tags in sequences.items():
        setattr(item, name, [inner := Dataset()])
        inner.update(tags)
    return item


def test_an_enhanced_file_is_sorted_and_written_back_in_its_own_order(tmp_path):
    order = [3, 0, 5, 1, 4, 2]
    file = scans.header(
        stored := VOLUME[order] + np.int16(order)[:, None, None], SOPClassUID=uid.EnhancedCTImageStorage
    )
    file.SharedFunctionalGroupsSequence = [
        group(
            PlaneOrientationSequence={"ImageOrientationPatient": [1, 0, 0, 0, 1, 0]},
            PixelMeasuresSequence={"PixelSpacing": [0.5, 0.5]},
        )
    ]
    file.PerFrameFunctionalGroupsSequence = [
        group(
            PlanePositionSequence={"ImagePositionPatient": [0, 0, 2 * z]},
            PixelValueTransformationSequence={"RescaleSlope": 1, "RescaleIntercept": -z},
        )
        for z in order
    ]
    file.save_as(tmp_path / "in.dcm", enforce_file_format=True)
    np.testing.assert_array_equal(read(tmp_path / "in.dcm"), VOLUME)
    assert open_clip(tmp_path / "in.dcm").layout.spacing == (2, 0.5, 0.5)
    np.testing.assert_array_equal(
        pydicom.dcmread(convert(tmp_path / "in.dcm", tmp_path / "a.dcm")).pixel_array, stored
    )


def test_an_ultrasound_loop_is_video(tmp_path):
    loop = videos.pictures(4)
    scans.header(loop, colours="RGB", Modality="US", FrameTime=50).save_as(
        tmp_path / "loop", enforce_file_format=True
    )
    assert open_clip(tmp_path / "loop").layout.kind == "video"
    result = convert(tmp_path / "loop", tmp_path / "a.mkv")
    assert [frame.time for frame in videos.frames(result)] == [0, 0.05, 0.1, 0.15]
    np.testing.assert_array_equal(videos.rgb(result), loop)


def cut(share):
    return lambda content: content[: int(share * len(content))]


def scrambled(content):
    return content[:-900] + b"\xff\xd9\xff\xc4" * 100 + content[-500:]


@pytest.mark.parametrize(
    ("syntax", "damage"),
    [
        (None, cut(0.9)),
        (None, cut(0.2)),
        (None, cut(0.08)),
        (uid.RLELossless, cut(0.9)),
        *((syntax, cut(0.9)) for syntax in scans.ENCODERS),
        (uid.JPEGLosslessSV1, scrambled),
        (uid.JPEGLSLossless, scrambled),
    ],
)
def test_a_slice_that_cannot_be_decoded_is_named(tmp_path, syntax, damage):
    path = write_series(tmp_path / "in", VOLUME, syntax=syntax)[3]
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(FileError, match=path.name):
        convert(tmp_path / "in", tmp_path / "out.nii")
    assert list(tmp_path.iterdir()) == [tmp_path / "in"]


@pytest.mark.parametrize("syntax", [None, uid.ImplicitVRLittleEndian, uid.RLELossless, uid.JPEGLosslessSV1])
@pytest.mark.parametrize("zeroed", [False, True])
def test_a_last_slice_that_stops_anywhere_is_refused_or_warned_of(tmp_path, syntax, zeroed):
    path = write_series(tmp_path, VOLUME[:3], syntax=syntax)[-1]
    assert not open_clip(tmp_path).warnings
    content = path.read_bytes()
    for end in (*range(0, 800, 13), *range(800, len(content) - 64, 97)):
        path.write_bytes(content[:end] + bytes(len(content) - end) * zeroed)
        try:
            said = " ".join(open_clip(tmp_path).warnings)
        except FileError as error:
            said = str(error)
        assert path.name in said, end


def test_slices_with_a_black_margin_are_not_suspected(tmp_path):
    volume = VOLUME.copy()
    volume[:, 12:] = -1024
    write_series(tmp_path, volume)
    assert not open_clip(tmp_path).warnings


@pytest.mark.parametrize("stale", [{"Columns": 25}, {"Rows": 30}, {"NumberOfFrames": 4}])
def test_a_header_that_does_not_fit_its_pixels_is_refused(tmp_path, stale):
    scans.header(VOLUME, **stale).save_as(tmp_path / "a.dcm", enforce_file_format=True)
    with pytest.raises(FileError, match="holds 7440 bytes of pixels, but its header describes"):
        open_clip(tmp_path / "a.dcm")


def test_damage_in_one_series_spares_another(tmp_path):
    write_series(tmp_path, VOLUME)
    path = write_series(tmp_path, VOLUME, prefix="b", SeriesInstanceUID="1.7", SeriesNumber=7)[0]
    path.write_bytes(path.read_bytes()[:-100])
    np.testing.assert_array_equal(read(tmp_path, series="2"), VOLUME)


@pytest.mark.parametrize("tag", ["NumberOfSeriesRelatedInstances", "InConcatenationTotalNumber"])
def test_a_series_is_held_to_its_count_of_files(tmp_path, tag):
    paths = write_series(tmp_path, VOLUME, **{tag: 6})
    assert not open_clip(tmp_path).warnings
    paths[-1].unlink()
    with pytest.raises(FileError, match="5 files of a series of which its headers declare 6"):
        open_clip(tmp_path)
    np.testing.assert_array_equal(read(paths[0]), VOLUME[:1])


def test_a_disc_is_held_to_its_directory(tmp_path):
    disc = FileSet()
    for path in write_series(tmp_path / "in", VOLUME, StudyDate="20200101", StudyTime="1200", StudyID="1"):
        disc.add(path)
    disc.write(tmp_path / "disc")
    np.testing.assert_array_equal(read(tmp_path / "disc"), VOLUME)
    max((tmp_path / "disc").rglob("IM*")).unlink()
    with pytest.raises(FileError, match=r"5 files of a series of which .*DICOMDIR lists 6"):
        open_clip(tmp_path / "disc")


@pytest.mark.parametrize(
    ("tags", "warning"),
    [
        ({"ImagesInAcquisition": 8}, "6 slices, and its headers declare 8"),
        ({"NumberOfSlices": 8}, "6 slices, and its headers declare 8"),
        ({"NumberOfTemporalPositions": 3}, "1 of the 3 time points"),
    ],
)
def test_a_part_of_an_acquisition_is_read_with_a_warning(tmp_path, tags, warning):
    write_series(tmp_path, VOLUME, **tags)
    assert warning in " ".join(open_clip(tmp_path).warnings)


def test_a_gap_among_slices_without_positions_is_warned_of(tmp_path):
    write_series(tmp_path, VOLUME, ImagePositionPatient=None)
    assert not open_clip(tmp_path).warnings
    (tmp_path / "IM3").unlink()
    assert "gap after IM2" in " ".join(open_clip(tmp_path).warnings)


def test_a_scanner_s_files_are_never_replaced_or_added_to(tmp_path):
    write_series(tmp_path / "in", VOLUME)
    write_series(tmp_path / "other", VOLUME)
    for target, cause in ((tmp_path / "other", "never replaced"), (tmp_path / "in/out", "part of the input")):
        with pytest.raises(FileError, match=cause):
            convert(tmp_path / "in", target, overwrite=True)
    first = [path.read_bytes() for path in sorted(convert(tmp_path / "in", tmp_path / "out").iterdir())]
    again = convert(tmp_path / "in", tmp_path / "out", overwrite=True)
    assert [path.read_bytes() for path in sorted(again.iterdir())] == first
