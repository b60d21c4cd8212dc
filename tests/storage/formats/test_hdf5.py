"""HDF5 datasets that lie elsewhere, or that are not all there."""

import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest

import scans
from clearstack.storage.formats.reading import open_clip
from clearstack.storage.model.errors import FileError
from commands import convert
from scans import read

VOLUME = scans.values(6, 8, 10)


def write(path, **members):
    path.parent.mkdir(exist_ok=True)
    with h5py.File(path, "w") as file:
        for name, member in members.items():
            file[name.replace("__", "/")] = member
    return path


def at(path, name):
    return Path(f"{path}:{name}")


@pytest.fixture
def master(tmp_path):
    """Its own /entry/data is a namesake of the dataset that its links lead to."""
    write(tmp_path / "parts/flat.h5", entry__data=VOLUME, entry__near=h5py.SoftLink("data"))
    write(tmp_path / "parts/hop.h5", on=h5py.ExternalLink("flat.h5", "/entry/data"))
    return write(
        tmp_path / "master.h5",
        entry__data=VOLUME // 2,
        direct=h5py.ExternalLink("parts/flat.h5", "/entry/data"),
        group=h5py.ExternalLink("parts/flat.h5", "/entry"),
        twice=h5py.ExternalLink("parts/hop.h5", "on"),
        soft=h5py.SoftLink("/group/data"),
        gone=h5py.ExternalLink("gone.h5", "/entry/data"),
        emptied=h5py.ExternalLink("parts/flat.h5", "/nothing"),
        loose=h5py.SoftLink("/nothing"),
        circle=h5py.SoftLink("/circle"),
    )


@pytest.mark.parametrize("name", ["/direct", "/group/data", "/group/near", "/twice", "soft"])
def test_a_link_is_read_at_its_target_from_any_directory(master, name, monkeypatch):
    monkeypatch.chdir(master.parent)
    clip = open_clip(at("master.h5", name))
    assert {master, master.parent / "parts/flat.h5"} <= set(clip.files)
    monkeypatch.chdir("parts")
    frames = pickle.loads(pickle.dumps(clip.frames))
    np.testing.assert_array_equal([frame.planes[0] for frame in frames()], VOLUME)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("/gone", "gone.h5, which is missing"),
        ("/emptied", "nothing"),
        ("/loose", "nothing"),
        ("/circle", "circle"),
    ],
)
def test_a_dangling_link_is_refused_though_the_working_directory_has_a_namesake(
    master, name, cause, monkeypatch
):
    monkeypatch.chdir(write(master.parent / "elsewhere/gone.h5", entry__data=VOLUME).parent)
    with pytest.raises(FileError, match=cause):
        open_clip(at(master, name))


def test_linked_datasets_count_where_none_is_named(master):
    assert "/direct" in open_clip(master).warnings[0]
    only = write(master.with_name("only.h5"), scan=h5py.ExternalLink("parts/flat.h5", "/entry"))
    with h5py.File(convert(only, master.with_name("out.h5"))) as file:
        np.testing.assert_array_equal(file["scan/data"], VOLUME)


def test_a_file_that_stands_in_for_a_moved_one_is_a_warning(master):
    moved = write(master.parent / "parts/moved.h5", scan=h5py.ExternalLink("/no/such/flat.h5", "/entry/data"))
    np.testing.assert_array_equal(read(moved), VOLUME)
    assert "/no/such/flat.h5 is missing" in open_clip(moved).warnings[0]


def virtual(folder, length=6, sliced=False):
    layout = h5py.VirtualLayout((length, 8, 10), VOLUME.dtype)
    for number in range(2):
        half = np.s_[3 * number : 3 * number + 3]
        write(folder / f"{number}.h5", data=VOLUME[half])
        source = h5py.VirtualSource(f"{number}.h5", "data", (3, 8, 10))
        layout[half] = source[0:3, 0:8] if sliced else source
    with h5py.File(folder / "all.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    return folder / "all.h5"


@pytest.mark.parametrize("sliced", [False, True])
def test_a_virtual_dataset_needs_all_of_its_sources(tmp_path, sliced):
    clip = open_clip(path := virtual(tmp_path, sliced=sliced))
    np.testing.assert_array_equal(read(path), VOLUME)
    assert ([file.name for file in clip.files], clip.warnings) == (["all.h5", "0.h5", "1.h5"], [])
    for members, cause in (
        ({"other": VOLUME[3:]}, "1.h5:data, which is missing"),
        ({"data": VOLUME[3:5]}, "incomplete"),
        ({"data": h5py.ExternalLink("gone.h5", "data")}, "gone.h5"),
    ):
        write(tmp_path / "1.h5", **members)
        with pytest.raises(FileError, match=cause):
            open_clip(path)


def test_a_virtual_dataset_behind_a_link_has_its_sources_beside_it(tmp_path):
    virtual(tmp_path / "parts")
    path = write(tmp_path / "master.h5", scan=h5py.ExternalLink("parts/all.h5", "data"))
    np.testing.assert_array_equal(read(path), VOLUME)
    (tmp_path / "parts/1.h5").rename(tmp_path / "1.h5")
    with pytest.raises(FileError, match=r"parts/1\.h5, which is missing"):
        open_clip(path)


def test_a_gap_in_a_virtual_dataset_is_a_warning(tmp_path):
    assert "160 of 640 values" in open_clip(virtual(tmp_path, 8)).warnings[0]


def growing(path, sources):
    """Each source is its file's name, and the start, stride and block of its endless run of frames."""
    endless, options = h5py.h5s.UNLIMITED, h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    whole = h5py.h5s.create_simple((0, 8, 10), (endless, 8, 10))
    for name, start, stride, block in sources:
        whole.select_hyperslab((start, 0, 0), (endless, 1, 1), (stride, 1, 1), (block, 8, 10))
        source = h5py.h5s.create_simple((block, 8, 10), (endless, 8, 10))
        if "%b" not in name:
            source.select_hyperslab((0, 0, 0), (1, 1, 1), block=(endless, 8, 10))
        options.set_virtual(whole, name.encode(), b"data", source)
    with h5py.File(path, "w") as file:
        h5py.h5d.create(file.id, b"data", h5py.h5t.NATIVE_INT16, whole, dcpl=options)
    return path


def test_a_virtual_dataset_that_grows_is_held_to_its_sources(tmp_path):
    virtual(tmp_path)
    series = growing(tmp_path / "series.h5", [("%b.h5", 0, 3, 3)])
    np.testing.assert_array_equal(read(series), VOLUME)
    assert (len(open_clip(series).files), open_clip(series).warnings) == (3, [])
    turns = growing(tmp_path / "turns.h5", [("0.h5", 0, 2, 1), ("1.h5", 1, 2, 1)])
    assert not open_clip(turns).warnings
    write(tmp_path / "0.h5", data=VOLUME[:1])
    assert "160 of 480 values" in open_clip(turns).warnings[0]


def test_raw_storage_is_read_beside_its_file_and_must_be_whole(tmp_path, monkeypatch):
    (raw := tmp_path / "scan.raw").write_bytes(b"head" + VOLUME.tobytes())
    with h5py.File(path := tmp_path / "in.h5", "w") as file:
        file.create_dataset(
            "data", VOLUME.shape, VOLUME.dtype, external=[("scan.raw", 4, h5py.h5f.UNLIMITED)]
        )
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    Path("scan.raw").write_bytes(bytes(9999))
    np.testing.assert_array_equal(read(path), VOLUME)
    assert open_clip(path).files == [path, raw]
    Path("scan.raw").unlink()
    raw.write_bytes(raw.read_bytes()[:-1])
    with pytest.raises(FileError, match="truncated"):
        open_clip(path)
    raw.unlink()
    with pytest.raises(FileError, match="missing"):
        open_clip(path)


@pytest.mark.parametrize(
    ("chunks", "written", "cause"),
    [
        ((1, 8, 10), 4, "2 of 6 chunks"),
        ((3, 8, 10), 4, "2 of 6 pictures"),
        (None, 4, "2 of 6"),
        (None, 0, "never"),
    ],
)
def test_values_that_were_never_written_are_a_warning(tmp_path, chunks, written, cause):
    with h5py.File(path := tmp_path / "in.h5", "w") as file:
        file.create_dataset("data", VOLUME.shape, VOLUME.dtype, chunks=chunks)[:written] = VOLUME[:written]
    (warning,) = open_clip(path).warnings
    assert cause in warning


def test_attributes_that_disagree_or_are_not_applied_are_told(tmp_path):
    with h5py.File(path := write(tmp_path / "in.h5", data=VOLUME), "a") as file:
        file["data"].attrs.update(spacing=[2, 1, 1], unit="mm", element_size_um=[2000, 1000, 1000])
    assert not open_clip(path).warnings
    with h5py.File(path, "a") as file:
        file["data"].attrs.update(element_size_um=[4000, 1000, 1000], scale_factor=0.5)
    clip = open_clip(path)
    assert "disagree" in clip.warnings[0]
    assert "scale_factor" in clip.notes[0]
