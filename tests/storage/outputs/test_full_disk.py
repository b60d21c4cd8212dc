"""A limit on the size of files stands in for a full disk."""

import resource

import numpy as np
import pytest

from commands import convert, run, tree
from scenes import save_level

NAMES = "out.npy", "out.tif", "out.h5", "out.h5:/clean", "out.nii", "out.nii.gz", "out.mkv", "out.zarr"
FOLDERS = "png", "tiff", "dicom"


@pytest.mark.parametrize(
    ("name", "options", "room"),
    [
        *((name, {}, 10_000) for name in NAMES),
        *(("out", {"format": kind}, 10_000) for kind in FOLDERS),
        ("out.h5", {}, 1_000),  # fails before any pixel
        ("out.h5", {}, 1_000_000),  # fails only as the file is closed
    ],
)
def test_a_failed_write_is_named_in_one_line_and_the_earlier_output_is_kept(tmp_path, name, options, room):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.RLIM_INFINITY))

    np.save(tmp_path / "in.npy", np.random.default_rng(0).integers(0, 256, (64, 128, 128), np.uint8))
    convert(save_level(tmp_path / "earlier.npy", 60), tmp_path / name, **options)
    before, flags = tree(tmp_path), [f"--{key}={value}" for key, value in options.items()]
    done = run(
        "convert", "in.npy", name, "--overwrite", "--quiet", *flags, cwd=tmp_path, preexec_fn=small_disk
    )
    assert (done.returncode, done.stderr.count("\n")) == (1, 1), done.stderr
    assert "File too large" in done.stderr
    assert tree(tmp_path) == before
