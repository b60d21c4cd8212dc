"""What we write has what its class requires. Where dicom3tools is installed, its dciodvfy checks that too."""

import shutil
import subprocess

import nibabel
import numpy as np
import pydicom
import pytest
from pydicom import uid

import scans
from clearstack.settings.verbs import Denoise
from clearstack.storage.formats.dicom import DICOM_MAKER, PRIVATE_GROUP, Private
from clearstack.storage.formats.dicom.conformance import item
from clearstack.storage.formats.reading import open_clip
from clearstack.storage.model.errors import FileError
from commands import convert, summary
from scans import read

SHARES = np.random.default_rng(0).uniform(0.1, 1, (3, 20, 24))
WORDS = (4000 * SHARES).astype(np.uint16)
BYTES = (250 * SHARES).astype(np.uint8)
PLANE = {
    "ImagePositionPatient": [1, 2, 3],
    "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
    "PixelSpacing": [2, 2],
}
LOOP = {"SOPClassUID": uid.UltrasoundMultiFrameImageStorage, "Modality": "US", "FrameTime": 50}
LOOP |= {"FrameIncrementPointer": 0x00181063}
ENHANCED_MR = {"SOPClassUID": uid.EnhancedMRImageStorage, "Modality": "MR", "MRAcquisitionType": "3D"}
ARRAYS = {
    "bytes": (BYTES, "volume"),
    "signed": (scans.values(3, 20, 24), "volume"),
    "wide": ((1e9 * SHARES).astype(np.int32), "volume"),
    "tiny": ((0.002 * SHARES).astype(np.float32), "volume"),
    "huge": (-1e300 * SHARES, "volume"),
    "holes": (np.where(SHARES > 0.9, np.nan, SHARES).astype(np.float32), "volume"),
    "picture": (SHARES[0].astype(np.float32), "image"),
    "video": (SHARES.astype(np.float32), "video"),
    "colours": (np.moveaxis(BYTES, 0, 2), "image"),
}
SOURCES = {
    "slice": (
        WORDS[0],
        PLANE | {"RescaleSlope": 1, "RescaleIntercept": 0, "WindowCenter": 9, "WindowWidth": 20},
    ),
    "radiograph": (WORDS[0], {"SOPClassUID": uid.ComputedRadiographyImageStorage, "colours": "MONOCHROME1"}),
    "scintigram": (WORDS[0], {"SOPClassUID": uid.NuclearMedicineImageStorage, "PixelAspectRatio": [2, 1]}),
    "dose": (WORDS, PLANE | {"SOPClassUID": uid.RTDoseStorage, "GridFrameOffsetVector": [0, -2, -4]}),
    "loop": (BYTES, LOOP),
    "enhanced": (WORDS, ENHANCED_MR),
}

with_dciodvfy = pytest.mark.skipif(not shutil.which("dciodvfy"), reason="needs dicom3tools")


def errors(path):
    """Without the name of the module, which differs from class to class."""
    done = subprocess.run(["dciodvfy", path], capture_output=True, text=True, errors="replace", timeout=60)
    assert done.returncode >= 0, done.stderr
    return {line.partition(" Module=")[0] for line in done.stderr.splitlines() if "Error - " in line}


def fresh(folder, name):
    values, kind = ARRAYS[name]
    np.save(folder / "in.npy", values)
    return convert(folder / "in.npy", folder / "out", kind=kind, format="dicom")


def source(folder, pixels, tags):
    scans.header(pixels, **tags).save_as(folder / "in.dcm", enforce_file_format=True)
    return folder / "in.dcm"


def derived(path, bits=None):
    return convert(path, path.with_name("out.dcm"), Denoise, preset="fast", sigma=0, bits=bits)


@with_dciodvfy
@pytest.mark.parametrize("name", ARRAYS)
def test_a_new_series_passes_dciodvfy(tmp_path, name):
    assert not set().union(*map(errors, fresh(tmp_path, name).iterdir()))


@with_dciodvfy
@pytest.mark.parametrize("bits", [None, 8, 10, 32])
@pytest.mark.parametrize("name", SOURCES)
def test_a_derived_file_gains_no_error_in_dciodvfy(tmp_path, name, bits):
    path = source(tmp_path, *SOURCES[name])
    assert not errors(derived(path, bits)) - errors(path)


@pytest.mark.parametrize("name", ARRAYS)
def test_a_new_series_has_its_values_and_says_what_is_unknown(tmp_path, name):
    result, (values, kind) = fresh(tmp_path, name), ARRAYS[name]
    files = [pydicom.dcmread(path) for path in sorted(result.iterdir())]
    np.testing.assert_array_equal(np.squeeze([file.pixel_array for file in files]), values)
    np.testing.assert_array_equal(np.squeeze(read(result)), values)
    assert open_clip(result).layout.kind == kind
    assert all(files[0][name].is_empty for name in ("PatientName", "PatientID", "Laterality"))
    assert all(
        len(str(element.value)) <= 16
        for element in files[0].iterall()
        if (element.VR, element.VM) == ("DS", 1)
    )


def test_a_map_has_its_geometry_and_unit_in_functional_groups(tmp_path):
    scans.write_series(tmp_path / "in", scans.values(3, 20, 24), SliceThickness=2.5, PixelPaddingValue=-2000)
    result = convert(tmp_path / "in", tmp_path / "out", Denoise, preset="fast", sigma=0, bits=32)
    for file in scans.read_series(result)[0]:
        (shared,), (own,) = file.SharedFunctionalGroupsSequence, file.PerFrameFunctionalGroupsSequence
        assert own.PlanePositionSequence[0].ImagePositionPatient == file.ImagePositionPatient
        assert shared.PixelMeasuresSequence[0].PixelSpacing == [0.5, 0.75]
        assert shared.RealWorldValueMappingSequence[0].MeasurementUnitsCodeSequence[0].CodeValue == "[hnsf'U]"
        assert shared.ParametricMapFrameTypeSequence[0].FrameType == file.ImageType
        assert file.FloatPixelPaddingValue == file.FloatPixelPaddingRangeLimit == scans.PADDING
        assert file.FrameOfReferenceUID == "1.2.3.5"
    assert open_clip(result).geometry == open_clip(tmp_path / "in").geometry


@pytest.mark.parametrize("implicit", [False, True])
@pytest.mark.parametrize("name", SOURCES)
def test_what_stands_in_for_an_unknown_geometry_is_not_read_back(tmp_path, name, implicit):
    result = derived(path := source(tmp_path, *SOURCES[name]), 32)
    file = pydicom.dcmread(result)
    assert all("PlanePositionSequence" in groups for groups in file.PerFrameFunctionalGroupsSequence)
    assert (file.FrameOfReferenceUID == "1.2.3.5") == ("ImagePositionPatient" in file)
    if implicit:
        file.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
        file.save_as(result)
    before, after = open_clip(path), open_clip(result)
    assert (after.geometry, after.layout.spacing) == (before.geometry, before.layout.spacing)
    assert after.layout.kind == before.layout.kind
    np.testing.assert_array_equal(read(result), read(path))


def test_a_map_lists_the_images_that_its_source_refers_to(tmp_path):
    image = item(ReferencedSOPClassUID=uid.MRImageStorage, ReferencedSOPInstanceUID="1.9.1")
    series = [item(SeriesInstanceUID="1.9", ReferencedSOPSequence=[image])]
    studies = [item(StudyInstanceUID=study, ReferencedSeriesSequence=series) for study in ("1.2.3", "1.8")]
    path = source(tmp_path, WORDS, ENHANCED_MR | {"ReferencedImageEvidenceSequence": studies})
    file = pydicom.dcmread(derived(path, 32))
    (other,) = file.StudiesContainingOtherReferencedInstancesSequence
    assert other.StudyInstanceUID == "1.8"
    for study in (file, other):
        assert study.ReferencedSeriesSequence[0].ReferencedInstanceSequence[0] == image


@pytest.mark.parametrize(
    ("name", "bits", "kind"),
    [
        ("slice", 12, uid.CTImageStorage),
        ("slice", 10, uid.SecondaryCaptureImageStorage),
        ("radiograph", 10, uid.ComputedRadiographyImageStorage),
        ("loop", 16, uid.MultiFrameGrayscaleWordSecondaryCaptureImageStorage),
        ("enhanced", 8, uid.MultiFrameGrayscaleByteSecondaryCaptureImageStorage),
    ],
)
def test_a_class_stays_only_if_it_allows_the_depth(tmp_path, name, bits, kind):
    file = pydicom.dcmread(derived(source(tmp_path, *SOURCES[name]), bits))
    assert file.SOPClassUID == kind
    assert ("ConversionType" in file) == ("Secondary" in kind.name)
    assert ("FrameIncrementPointer" in file) == ("Multi-frame" in kind.name)
    assert file.get("WindowWidth", 1) >= 1


@pytest.mark.parametrize(
    ("pixels", "tags", "bits", "words"),
    [
        (BYTES, {"BurnedInAnnotation": "YES"}, 32, "text in its pixels"),
        (np.stack([BYTES] * 3, -1), {"colours": "RGB"}, 16, "colours only in 8 bits"),
    ],
)
def test_a_depth_that_no_class_holds_is_refused(tmp_path, pixels, tags, bits, words):
    with pytest.raises(FileError, match=words):
        derived(source(tmp_path, pixels, LOOP | tags), bits)


def test_floats_that_cannot_stay_inverted_say_so(tmp_path):
    path = source(tmp_path, *SOURCES["radiograph"])
    said = summary("denoise", path, tmp_path / "out.dcm", "--sigma", 0, "--bits", 32)
    assert "looks inverted" in " ".join(said["notes"])


def test_enhanced_mr_keeps_its_pulse_sequence_in_the_private_block(tmp_path):
    file = pydicom.dcmread(derived(source(tmp_path, *SOURCES["enhanced"])))
    assert (file.ImageType[:2], "MRAcquisitionType" in file) == (["DERIVED", "PRIMARY"], False)
    assert file.private_block(PRIVATE_GROUP, DICOM_MAKER)[Private.SET_ASIDE][0].MRAcquisitionType == "3D"


def test_a_source_without_identifiers_is_not_referred_to(tmp_path):
    file = scans.header(WORDS[0])
    del file.SOPClassUID, file.SOPInstanceUID
    file.preamble = bytes(128)
    file.save_as(tmp_path / "in.dcm")
    result = pydicom.dcmread(derived(tmp_path / "in.dcm"))
    assert (result.SOPClassUID, "SourceImageSequence" in result) == (uid.SecondaryCaptureImageStorage, False)


def test_skewed_slices_get_a_right_angle_and_a_note(tmp_path):
    affine = [[1, 0.2, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    nibabel.Nifti1Image(WORDS.T, np.array(affine)).to_filename(tmp_path / "in.nii")
    assert "skewed" in " ".join(summary("convert", tmp_path / "in.nii", tmp_path / "out")["notes"])
    assert scans.read_series(tmp_path / "out")[0][0].ImageOrientationPatient == [-1, 0, 0, 0, -1, 0]
