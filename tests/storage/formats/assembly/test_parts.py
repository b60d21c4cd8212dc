"""An output that is written in parts is that of the plain writer, whatever befalls the parts."""

import errno
import fcntl
import os
import pickle
import zlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import islice

import cloudpickle
import h5py
import nibabel
import nrrd
import numpy as np
import pydicom
import pytest
import tifffile
from PIL import Image

import videos
from clearstack.storage.formats.assembly.seals import is_sealed
from clearstack.storage.formats.assembly.skeletons import RECORD_ROOM
from clearstack.storage.formats.reading import open_clip
from clearstack.storage.formats.tiff import writer as tiff
from clearstack.storage.formats.writing import choose_writer
from clearstack.storage.model.axes import array_layout
from clearstack.storage.model.choices import Encoding, Provenance
from clearstack.storage.model.clip import Photo, stacked
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.stack import Stack
from clearstack.storage.outputs.stamps import stamp_in
from commands import tree
from scans import header, read, values, write_series

EARLY = {"version": "0", "notes": ["early"]}
FINAL = EARLY | {"noise": [0.5] * 99, "notes": ["late"]}
FILES = ["a.npy", "a.tif", "a.nii", "a.nii.gz", "a.h5", "a.nrrd"]
SHORT_RECORDS = ["a.mha", "a.mrc"]
FOLDERS = ["png", "tiff", "dicom"]


def array_clip(axes, shape, dtype="uint16"):
    array = values(*shape).astype(dtype)
    layout = array_layout(shape, array.dtype, names=list(axes))
    return stacked(Stack(layout, [array], layout.axes))


def turned_video(folder):
    quarter = [0, -65536, 0, 65536, 0, 0, 0, 0, 1 << 30]
    clip = open_clip(videos.write(folder / "in.mp4", videos.pictures(10), matrix=quarter))
    return replace(clip, frames=list(clip.frames()).__iter__)


def imagej(folder):
    metadata = {"axes": "TZCYX", "spacing": 2.5, "unit": "um"}
    tifffile.imwrite(folder / "in.tif", values(2, 9, 2, 6, 7).view("u2"), imagej=True, metadata=metadata)
    return open_clip(folder / "in.tif")


def scaled_nifti(folder):
    image = nibabel.Nifti1Image(values(7, 6, 19), np.diag([1, 2, 3, 1]), nibabel.Nifti1Header(endianness=">"))
    image.set_data_dtype("int16")
    image.header.set_slope_inter(0.25, -7)
    image.to_filename(folder / "in.nii")
    return open_clip(folder / "in.nii")


def series(folder):
    write_series(folder / "in", values(10, 6, 7), slopes=[1, 2] * 5)
    return open_clip(folder / "in")


def in_8_bits(clip):
    frames = [frame._replace(planes=[np.uint8(frame.planes[0] % 256)]) for frame in clip.frames()]
    return replace(clip, layout=replace(clip.layout, dtype="uint8"), frames=frames.__iter__, gain=0.5)


def with_exif(clip):
    (exif := Image.Exif()).update({271: "Maker", 0x8769: {0x8827: 400}})
    return replace(clip, photo=Photo(exif.tobytes()))


SOURCES = {
    "video": (turned_video, FILES + FOLDERS),
    "volume": (lambda _: array_clip("zyx", (19, 6, 7)), FILES + SHORT_RECORDS + FOLDERS),
    "wide": (lambda _: array_clip("zyx", (9, 259, 301), "uint8"), ["a.h5", "a.nii.gz"]),
    "thin": (lambda _: array_clip("zyx", (9, 5, 7), "int8"), ["a.h5", "a.tif"]),
    "short volumes": (lambda _: array_clip("tzyx", (3, 3, 6, 7), "int16"), [*FILES, *SHORT_RECORDS, "dicom"]),
    "slices first": (lambda _: array_clip("ztyx", (9, 2, 6, 7), "float32"), FILES + SHORT_RECORDS),
    "slices last": (lambda _: array_clip("xyz", (6, 7, 11), "float16"), ["a.npy", "a.nii", "a.h5"]),
    "channels first": (lambda _: array_clip("czyx", (2, 11, 6, 7)), ["a.npy", "a.tif", "a.nii", "a.h5"]),
    "channels last": (lambda _: array_clip("zyxc", (11, 6, 7, 3)), ["a.npy", "a.tif", "a.nii", "a.h5"]),
    "exif": (lambda _: with_exif(array_clip("tyx", (9, 6, 7))), ["a.tif"]),
    "imagej": (imagej, ["a.tif", "a.ome.tif"]),
    "scaled": (scaled_nifti, ["a.nii", "a.nii.gz"]),
    "scaled, in 8 bits": (lambda folder: in_8_bits(scaled_nifti(folder)), ["a.nii"]),
    "series": (series, ["dicom", "a.h5", "a.nii", "a.tif"]),
    "series, in 8 bits": (lambda folder: in_8_bits(series(folder)), ["dicom"]),
}


def writer_for(clip, target):
    encoding = Encoding(format=None if target.suffix else target.name)
    return choose_writer(clip, target, encoding, Provenance("made", EARLY))


class Run:
    """Does what the runtime does, with short parts."""

    def __init__(self, clip, folder, name, record=EARLY):
        folder.mkdir(exist_ok=True)
        self.clip, self.writer = replace(clip, record=record), writer_for(clip, folder / name)
        self.spans = [range(span.start, span.stop) for span in clip.layout.spans(8)]
        self.parts = pickle.loads(cloudpickle.dumps(self.writer.in_parts(self.clip, folder)))

    def write(self, span):
        frames = list(islice(self.clip.frames(), span.start, span.stop))
        return self.parts.write(replace(self.clip, frames=frames.__iter__), span)

    def write_all(self):
        return [extent for span in self.spans for extent in self.write(span)]

    def join(self, record=FINAL):
        return self.parts.join(replace(self.clip, record=record, frames=None), self.spans)


def content(path):
    return tree(path) if path.is_dir() else path.read_bytes()


def as_others_read(path, name):
    """The values and all metadata, but for offsets and padding."""
    if name.endswith(".tif"):
        with tifffile.TiffFile(path) as file:
            tags = {t.code: str(t.value) for t in file.pages.first.tags if t.name != "StripOffsets"}
            return file.asarray(), tags, len(file.pages)
    if name.endswith(".nii"):
        image = nibabel.Nifti1Image.from_bytes(path.read_bytes())
        comments = [extension.content for extension in image.header.extensions]
        stored = image.dataobj.get_unscaled(), image.dataobj.slope, image.dataobj.inter
        return stored, image.header.binaryblock, comments
    if name.endswith(".h5"):
        with h5py.File(path) as file:
            dataset = file["image"]
            return dataset[:], dict(dataset.attrs), dataset.chunks, dataset.fletcher32
    if name.endswith(".nrrd"):
        return nrrd.read(str(path))
    if name.endswith(".gz"):
        inflater = zlib.decompressobj(wbits=31)  # which checks the CRC, and stops after one member
        return inflater.decompress(path.read_bytes()), inflater.eof, inflater.unused_data
    return content(path)


@pytest.fixture
def volume():
    return array_clip("zyx", (19, 6, 7))


@pytest.mark.parametrize(
    ("source", "name"), [(source, name) for source, (_, names) in SOURCES.items() for name in names]
)
def test_parts_in_any_order_give_the_output_of_the_plain_writer(tmp_path, source, name):
    clip = SOURCES[source][0](tmp_path)
    orderly, wild = Run(clip, tmp_path / "orderly", name), Run(clip, tmp_path / "wild", name)
    orderly.write_all()
    for span in wild.spans[::-1]:
        with ThreadPoolExecutor(2) as twins:
            first, second = twins.map(wild.write, [span, span])
        assert first == second
    staged = wild.join()
    assert content(staged) == content(orderly.join())
    orderly.writer.write(replace(clip, record=EARLY if name in FOLDERS else FINAL), tmp_path / "plain")
    np.testing.assert_equal(as_others_read(staged, name), as_others_read(tmp_path / "plain", name))


@pytest.mark.parametrize("name", FILES + FOLDERS)
@pytest.mark.parametrize(
    "record", [{}, FINAL, EARLY | {"notes": ["n" * RECORD_ROOM]}], ids=["none", "usual", "long"]
)
def test_a_later_run_joins_the_parts_and_mends_all_other_bytes(tmp_path, volume, name, record):
    first = Run(volume, tmp_path / "work", name)
    extents = first.write_all()
    parts = [path.read_bytes()[start : start + size] for path, start, size in extents]
    joined = content(first.join(record))
    for path in filter(os.path.isfile, (tmp_path / "work").rglob("*")):
        damaged = bytearray(b"\xa5" * (path.stat().st_size + 9 * (path.name == "unfinished")))
        for (owner, start, size), part in zip(extents, parts, strict=True):
            if owner == path:
                assert path.read_bytes()[start : start + size] == part
                damaged[start : start + size] = part
        path.write_bytes(damaged)
    staged = Run(volume, tmp_path / "work", name, EARLY | {"notes": ["n" * 2 * RECORD_ROOM]}).join(record)
    assert content(staged) == joined
    output = staged.rename(tmp_path / name)
    np.testing.assert_array_equal(read(output), volume.stack.arrays[0])
    assert stamp_in(output) == (EARLY if name in FOLDERS else record)


@pytest.mark.parametrize("name", FOLDERS)
def test_a_folder_holds_only_its_sealed_files(tmp_path, volume, name):
    run = Run(volume, tmp_path, name)
    run.write_all()
    (tmp_path / "unfinished" / "stray").touch()
    assert [is_sealed(file) for file in run.join().iterdir()] == [True] * 19


def test_a_derived_series_opens_in_pydicom(tmp_path):
    run = Run(clip := series(tmp_path), tmp_path / "work", "dicom")
    run.write_all()
    for path, frame in zip(sorted(run.join().iterdir()), clip.frames(), strict=True):
        file = pydicom.dcmread(path)
        np.testing.assert_array_equal(file.pixel_array * file.RescaleSlope - 1024, frame.planes[0])


@pytest.mark.parametrize("source", ["imagej", "volume"])
def test_a_tiff_beyond_4_gib_is_laid_out_as_a_small_one_is(tmp_path, monkeypatch, source):
    monkeypatch.setattr(tiff, "_LARGEST_CLASSIC", 100)
    run = Run(clip := SOURCES[source][0](tmp_path), tmp_path / "work", "a.tif")
    run.write_all()
    run.writer.write(replace(clip, record=FINAL), tmp_path / "plain")
    np.testing.assert_equal(as_others_read(run.join(), "a.tif"), as_others_read(tmp_path / "plain", "a.tif"))


@pytest.mark.parametrize("name", [name for name in FILES + SHORT_RECORDS + FOLDERS if name != "a.nii.gz"])
def test_the_join_finds_other_values_than_were_handed(tmp_path, volume, name):
    run = Run(volume, tmp_path, name)
    samples = {path: path.read_bytes() for path, _, _ in run.write_all() if path.parent.name == "done"}
    volume.stack.arrays[0][9, 0, 0] += 1
    run.write_all()
    for path, kept in samples.items():
        path.write_bytes(kept)
    with pytest.raises(FileError, match="slice 9 has other values"):
        run.join()


def test_the_join_finds_damage_in_any_side_file(tmp_path, volume):
    run = Run(volume, tmp_path, "a.nii.gz")
    for path, _, _ in run.write_all():
        sound = path.read_bytes()
        path.write_bytes(sound[:5] + bytes([sound[5] ^ 1]) + sound[6:])
        with pytest.raises(FileError, match=f"{path.name} is damaged"):
            run.join()
        path.write_bytes(sound)


def test_a_full_disk_keeps_its_number(tmp_path, volume):
    (tmp_path / "unfinished").symlink_to("/dev/full")
    with pytest.raises(OSError, match=rf"Errno {errno.ENOSPC}"):
        Run(volume, tmp_path, "a.h5").write_all()


def test_locks_are_not_needed(tmp_path, volume, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "lockf", refuse)
    run = Run(volume, tmp_path, "a.npy")
    run.write_all()
    np.testing.assert_array_equal(np.load(run.join()), volume.stack.arrays[0])


def test_an_hdf5_file_that_came_meanwhile_is_not_given_up(tmp_path, volume):
    run = Run(volume, tmp_path, "a.h5:clean")
    run.write_all()
    h5py.File(tmp_path / "a.h5", "w").close()
    with pytest.raises(FileError, match="is kept"):
        run.join()


def test_a_part_that_splits_an_hdf5_chunk_is_refused(tmp_path, volume):
    with pytest.raises(ValueError, match="whole chunks"):
        Run(volume, tmp_path, "a.h5").write(range(4, 12))


def test_what_cannot_be_written_in_parts_says_so(tmp_path, volume):
    h5py.File(tmp_path / "a.h5", "w").close()
    header(values(9, 6, 7)).save_as(tmp_path / "frames.dcm", enforce_file_format=True)
    for clip, name in [
        (volume, "a.h5:clean"),
        (array_clip("zyx", (9, 6, 7), "float32"), "dicom"),
        (open_clip(tmp_path / "frames.dcm"), "dicom"),
        (array_clip("czyx", (2, 9, 6, 7)), "a.nii.gz"),
    ]:
        assert writer_for(clip, tmp_path / name).in_parts is None
