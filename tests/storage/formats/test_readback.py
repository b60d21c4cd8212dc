"""An output is read back before it is published."""

from contextlib import suppress
from dataclasses import replace
from itertools import islice

import nibabel
import numpy as np
import pytest
import tifffile

import videos
from clearstack.storage.formats.assembly import rasters
from clearstack.storage.formats.folders import folder_writer
from clearstack.storage.formats.readback import confirmed
from clearstack.storage.formats.reading import open_clip
from clearstack.storage.formats.table import named_by
from clearstack.storage.formats.writing import choose_writer
from clearstack.storage.model.axes import array_layout
from clearstack.storage.model.choices import Destination, Encoding, Provenance
from clearstack.storage.model.clip import stacked
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.stack import Stack
from commands import convert
from scans import write_series

MADE = Provenance("made", {"version": "0"})
FRAMES = videos.pictures(5)
STACKS = ["a.npy", "a.tif", "a.nii", "a.nii.gz", "a.h5", "a.zarr", "png", "tiff", "dicom"]
SINGLES = ["a.png", "a.jpg", "a.dcm"]


def clip_of(array, axes):
    layout = array_layout(array.shape, array.dtype, names=list(axes))
    return stacked(Stack(layout, [array], layout.axes))


def destination(folder, name):
    return Destination(folder / name, None, Encoding(format=None if "." in name else name), MADE)


def write_badly(folder, name, clip, write):
    """`write` takes the format's own function, the clip and the path, and does something wrong."""
    to = destination(folder, name)
    written = named_by(to.path)
    own = written.agree(clip, to) if written else folder_writer(clip, to)
    faulty = replace(own, write=lambda clip, path: write(own.write, clip, path))
    confirmed(faulty, written, to).write(clip, folder / "staged")


@pytest.mark.parametrize("name", STACKS + SINGLES)
def test_other_values_are_found(tmp_path, name):
    def mirrored(write, clip, path):
        frames = [frame._replace(planes=[p[::-1, ::-1] for p in frame.planes]) for frame in clip.frames()]
        write(replace(clip, frames=frames.__iter__), path)

    clip = clip_of(FRAMES, "tyxc") if name in STACKS else clip_of(FRAMES[0], "yxc")
    with pytest.raises(FileError, match=rf"{name} does not read back .*frame 0 has other values"):
        write_badly(tmp_path, name, clip, mirrored)


@pytest.mark.parametrize("name", [name for name in STACKS if name != "a.nii.gz"])
def test_one_wrong_sample_in_the_last_frame_is_found(tmp_path, name):
    def flipped(write, clip, path):
        *frames, last = clip.frames()
        plane = last.planes[0].copy()
        plane[-1, -1] ^= 1
        write(replace(clip, frames=[*frames, last._replace(planes=[plane])].__iter__), path)

    with pytest.raises(FileError, match="slice 4 has other values"):
        write_badly(tmp_path, name, clip_of(FRAMES[..., 0], "zyx"), flipped)


@pytest.mark.parametrize("name", STACKS)
def test_a_writer_that_stops_early_is_found(tmp_path, name):
    def short(write, clip, path):
        write(
            replace(clip, layout=replace(clip.layout, length=4), frames=lambda: islice(clip.frames(), 4)),
            path,
        )

    with pytest.raises(FileError, match=r"is 4(x\d+)*, not 5"):
        write_badly(tmp_path, name, clip_of(FRAMES, "tyxc"), short)


@pytest.mark.parametrize("name", STACKS + SINGLES)
def test_a_file_that_lost_its_end_is_found(tmp_path, name):
    def cut(write, clip, path):
        write(clip, path)
        files = [file for file in path.rglob("*") if file.is_file() and file.suffix != ".json"]
        for file in files or [path]:
            file.write_bytes(file.read_bytes()[: file.stat().st_size * 3 // 4])

    clip = clip_of(FRAMES, "tyxc") if name in STACKS else clip_of(FRAMES[0], "yxc")
    with pytest.raises(FileError, match="does not read back"):
        write_badly(tmp_path, name, clip, cut)


def test_a_wrong_output_is_not_published(tmp_path, monkeypatch):
    np.save(tmp_path / "in.npy", FRAMES)
    monkeypatch.setattr(rasters, "from_planes", lambda planes, axes: np.zeros_like(FRAMES[:1]))
    with pytest.raises(FileError, match="not published"):
        convert(tmp_path / "in.npy", tmp_path / "out.npy")
    assert not (tmp_path / "out.npy").exists()


SHAPES = [
    ("yx", (1, 1)),
    ("yx", (5, 3)),
    ("cyx", (3, 6, 7)),
    ("yxc", (6, 7, 4)),
    ("tyx", (3, 6, 3)),
    ("tyx", (1, 6, 7)),
    ("yxt", (6, 7, 3)),
    ("ctyx", (2, 3, 6, 7)),
    ("tyxc", (2, 1, 7, 3)),
    ("xyz", (6, 7, 4)),
    ("zyxc", (3, 6, 7, 3)),
    ("czyx", (3, 2, 6, 7)),
    ("ztyx", (3, 2, 6, 7)),
    ("tzcyx", (2, 3, 2, 6, 7)),
    ("tczyx", (1, 1, 1, 6, 7)),
]


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "int8", "int64", "float16", "float32"])
@pytest.mark.parametrize("name", STACKS + SINGLES)
def test_a_right_output_is_never_rejected(tmp_path, name, dtype):
    rng, to = np.random.default_rng(0), destination(tmp_path, name)
    for number, (axes, shape) in enumerate(SHAPES):
        array = (255 * rng.integers(2, size=shape)).astype(dtype)  # the worst for a JPEG
        if array.dtype.kind == "f":
            array.flat[0] = np.nan
        clip, writer = clip_of(array, axes), None
        with suppress(FileError):  # the format cannot hold it
            writer = choose_writer(clip, to.path, to.encoding, MADE)
        if writer:
            writer.write(clip, tmp_path / str(number))
            assert (tmp_path / str(number)).exists()


def test_what_a_format_rounds_and_clips_is_allowed_for(tmp_path):
    volume = np.int16(FRAMES[..., 0])
    write_series(tmp_path / "in", volume, slopes=[0.5, 1, 2, 1, 0.25])
    image = nibabel.Nifti1Image(volume.T, np.eye(4))
    image.header.set_slope_inter(0.3, -7)
    image.to_filename(tmp_path / "in.nii")
    for source, name in (("in", "dicom"), ("in.nii", "a.nii")):
        clip, to = open_clip(tmp_path / source), destination(tmp_path, name)
        frames = [frame._replace(planes=[999 * frame.planes[0] + 0.1]) for frame in clip.frames()]
        choose_writer(clip, to.path, to.encoding, MADE).write(replace(clip, frames=frames.__iter__), to.path)
        assert open_clip(to.path).layout.length == 5


def test_the_length_of_a_video_is_that_of_its_frames_not_its_estimate(tmp_path):
    clip = open_clip(videos.write(tmp_path / "in.mkv", FRAMES))
    clip = replace(clip, layout=replace(clip.layout, length=9))
    choose_writer(clip, tmp_path / "a.npy", Encoding(), MADE).write(clip, tmp_path / "a.npy")
    assert np.load(tmp_path / "a.npy").shape == FRAMES.shape


def test_values_under_a_palette_are_compared_as_stored(tmp_path):
    palette = np.random.default_rng(0).integers(2**16, size=(3, 256), dtype=np.uint16)
    tifffile.imwrite(
        tmp_path / "in.tif", FRAMES[0, ..., 0], photometric="palette", colormap=palette, ome=True
    )
    result = convert(tmp_path / "in.tif", tmp_path / "out.tif")
    np.testing.assert_array_equal(tifffile.imread(result), FRAMES[0, ..., 0])
