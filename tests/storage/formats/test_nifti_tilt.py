"""ITK opens a NIfTI with a sheared sform only if it has a qform too."""

import nibabel
import numpy as np
import pytest

import scans
from clearstack.settings.verbs import Denoise, Upscale
from clearstack.storage.formats.reading import open_clip
from commands import convert

VOLUME = scans.values(4, 20, 24)
TILTED = np.array([[0.5, 0, 0, 10], [0, 0.72, 0, -5], [0, -0.21, 2.5, 100], [0, 0, 0, 1]])


def without_qform(path, affine):
    image = nibabel.Nifti1Image(VOLUME.T, None)
    image.header.set_sform(affine, "aligned")
    image.header.set_zooms((0.5, 0.75, 2.5))
    image.to_filename(path)
    return path


def assert_placed(path, sform):
    """The sform is exact. The qform agrees on the first slice, and on the side where the others lie."""
    header = nibabel.load(path).header
    qform = header.get_qform()
    assert header["qform_code"] == header["sform_code"] > 0
    np.testing.assert_allclose(header.get_sform(), sform, atol=1e-5)
    np.testing.assert_allclose(qform[:, [0, 1, 3]], sform[:, [0, 1, 3]], atol=1e-3)
    assert qform[:, 2] @ sform[:, 2] > 0
    assert not open_clip(path).warnings


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_a_tilted_series_gets_both_forms(tmp_path, name):
    scans.write_series(tmp_path / "in", VOLUME, shear=0.25)
    result = convert(tmp_path / "in", tmp_path / name)
    assert_placed(result, np.diag([-1, -1, 1, 1]) @ open_clip(tmp_path / "in").geometry.affine)
    assert nibabel.load(result).header.get_zooms() == (0.75, 0.5, 2.5)


@pytest.mark.parametrize("mirror", [1, -1])
@pytest.mark.parametrize(
    ("verb", "options", "voxels"),
    [
        (None, {}, np.eye(4)),
        (Denoise, {"sigma": 0, "region": "1:3,2:18,4:20"}, nibabel.affines.from_matvec(np.eye(3), [4, 2, 1])),
        (
            Upscale,
            {"sigma": 5, "factor": 2},
            nibabel.affines.from_matvec(np.diag([0.5, 0.5, 1]), [-0.25, -0.25, 0]),
        ),
    ],
    ids=["convert", "region", "upscale"],
)
def test_a_sheared_nifti_gains_a_qform(tmp_path, mirror, verb, options, voxels):
    source = without_qform(tmp_path / "in.nii", affine := TILTED * [mirror, 1, 1, 1])
    assert_placed(convert(source, tmp_path / "out.nii", verb, **options), affine @ voxels)


@pytest.mark.parametrize(
    "affine", [np.diag([0.5, 0.75, 2.5, 1]), TILTED * [[1], [0], [1], [1]]], ids=["square", "flat"]
)
def test_a_header_that_a_qform_would_not_help_gains_none(tmp_path, affine):
    source = without_qform(tmp_path / "in.nii", affine)
    assert not nibabel.load(convert(source, tmp_path / "out.nii")).header["qform_code"]
