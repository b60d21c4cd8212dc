import shutil
from pathlib import Path

import cv2
import h5py
import numpy as np
import pydicom
import pytest
import tifffile
import zarr
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from clearstack.settings.verbs import Deblur, Denoise
from clearstack.storage.model.errors import FileError
from commands import convert, run, tree
from scenes import as_bytes, pan


@pytest.fixture
def source(tmp_path):
    np.save(tmp_path / "in.npy", np.full((2, 16, 16), 7, np.uint8))
    return tmp_path / "in.npy"


@pytest.mark.parametrize("name", ["out.npy", "out.zarr", "out.mkv", "out"])
def test_an_output_is_replaced_only_when_asked(source, name):
    target = convert(source, source.with_name(name))
    np.save(source, np.full((1, 16, 16), 9, np.uint8))
    with pytest.raises(FileError, match="--overwrite"):
        convert(source, target)
    assert np.load(convert(target, source.with_name("old.npy"))).mean() == 7
    convert(source, target, overwrite=True)
    assert np.load(convert(target, source.with_name("new.npy"))).mean() == 9


@pytest.mark.parametrize("link", ["symlink_to", "hardlink_to"])
def test_the_input_is_never_replaced(source, link):
    getattr(source.with_name("alias.npy"), link)(source)
    for target in (source, source.with_name("alias.npy"), source.parent):
        with pytest.raises(FileError, match="input"):
            convert(source, target, overwrite=True)


def test_a_folder_of_other_things_is_never_replaced(source):
    (folder := source.with_name("documents")).mkdir()
    (folder / "thesis.txt").write_text("years")
    with pytest.raises(FileError, match="never replaced"):
        convert(source, folder, overwrite=True)


def add_a_photo(folder):
    cv2.imwrite(str(folder / "holiday.png"), np.eye(8, dtype=np.uint8))


def add_a_raw_file(folder):
    (folder / "IMG_1.CR2").write_bytes(b"the only copy")


def add_a_hidden_file(folder):
    (folder / ".notes").write_text("mine")


def add_a_subfolder(folder):
    (folder / "picks").mkdir()
    shutil.copy(folder.with_name("in.npy"), folder / "picks")


def add_a_link(folder):
    (folder / "000009.png").symlink_to(folder.with_name("in.npy"))


def retouch_a_frame(folder):
    content = bytearray((frame := min(folder.iterdir())).read_bytes())
    content[-60] ^= 1
    frame.write_bytes(content)


def rename_a_frame(folder):
    (frame := min(folder.iterdir())).rename(frame.with_stem("best"))


ADDITIONS = [add_a_photo, add_a_raw_file, add_a_hidden_file, add_a_subfolder, add_a_link]


def assert_refused(source, target, cause, **options):
    before = tree(source.parent)
    with pytest.raises((FileError, ValueError), match=cause):
        convert(source, target, overwrite=True, **options)
    assert tree(source.parent) == before


@pytest.mark.parametrize("form", ["png", "tiff", "dicom"])
@pytest.mark.parametrize("change", [*ADDITIONS, retouch_a_frame, rename_a_frame])
def test_our_folder_is_replaced_only_while_all_in_it_is_ours(source, form, change):
    for _ in range(2):
        target = convert(source, source.with_name("out"), format=form, overwrite=True)
    change(target)
    assert_refused(source, target, "never replaced", format=form)


def add_an_array(store):
    zarr.open_group(store, use_consolidated=False).create_array("labels", data=np.arange(4))


def add_a_coordinate(store):
    zarr.open_group(store, use_consolidated=False).create_array("x", data=np.arange(16))


def annotate(store):
    zarr.open_group(store).attrs["diagnosis"] = "benign"


def crop(store):
    zarr.open_array(store / "image").resize((1, 16, 16))


@pytest.mark.parametrize("change", [*ADDITIONS, add_an_array, add_a_coordinate, annotate, crop])
def test_our_store_is_replaced_only_while_all_in_it_is_ours(source, change):
    change(target := convert(source, source.with_name("out.zarr")))
    assert_refused(source, target, "never replaced")


def test_a_store_with_times_or_places_is_ours_too(source):
    video = convert(source, source.with_name("in.mkv"))
    for given, options in ((video, {}), (source, {"spacing": "2,1,1"}), (video, {})):
        assert convert(given, source.with_name("out.zarr"), overwrite=True, **options).is_dir()


def test_another_program_s_zarr_is_never_replaced(source):
    zarr.open_group(target := source.with_name("out.zarr")).create_array("image", data=np.eye(4))
    assert_refused(source, target, "never replaced")


def test_a_folder_of_the_first_release_is_ours_by_its_record(source):
    (folder := source.with_name("out")).mkdir()
    text = PngInfo()
    text.add_text("Comment", 'clearstack:{"version":"0.1.0","settings":{}}')
    Image.new("L", (16, 16)).save(folder / "000007.png", pnginfo=text)
    assert sorted(tree(convert(source, folder, overwrite=True))) == ["000000.png", "000001.png"]


def test_what_a_system_leaves_in_a_folder_is_no_obstacle_and_is_kept(source):
    (convert(source, target := source.with_name("out")) / ".DS_Store").write_text("icons")
    assert (convert(source, target, overwrite=True) / ".DS_Store").read_text() == "icons"


def test_sealed_files_are_sound_for_other_readers(source):
    for form, read in (("png", cv2.imread), ("tiff", tifffile.imread), ("dicom", pydicom.pixels.pixel_array)):
        for frame in convert(source, source.with_name(form), format=form).iterdir():
            assert (read(str(frame)) == 7).all()
    Image.open(source.with_name("png") / "000000.png").verify()


def test_frames_that_the_input_links_to_are_never_replaced(source):
    frames = convert(source, source.with_name("frames"))
    (picks := source.with_name("picks")).mkdir()
    (picks / "1.png").symlink_to(frames / "000001.png")
    for target in (frames, frames / "000001.png"):
        assert_refused(picks, target, "input")


def test_the_file_that_an_hdf5_input_links_to_is_never_replaced(source):
    data = convert(source, source.with_name("data.h5"))
    with h5py.File(master := source.with_name("master.h5"), "w") as file:
        file["scan"] = h5py.ExternalLink("data.h5", "/image")
    assert_refused(Path(f"{master}:/scan"), data, "input")


@pytest.mark.parametrize("option", ["psf", "mask", "examples"])
def test_a_file_that_an_option_names_is_an_input_too(source, option):
    cv2.imwrite(str(picture := source.with_name("given.png")), as_bytes(pan(1, 16, 16))[0])
    given = {"examples": {"method": "sparse", "examples": [str(source.with_name("giv*.png"))]}}
    options = {"psf": "box:3"} | given.get(option, {option: str(picture)})
    assert_refused(source, picture, "input", verb=Deblur, **options)


def test_outputs_of_one_run_never_share_a_place(source):
    source.with_name("link.npy").symlink_to("out.npy")
    options = {"method": "cawf", "error_map": source.with_name("link.npy")}
    assert_refused(source, source.with_name("out.npy"), "share a name", verb=Denoise, **options)


def test_only_the_named_dataset_is_replaced(source):
    with h5py.File(other := source.with_name("other.h5"), "w") as file:
        file["raw"] = np.arange(4)
    with h5py.File(target := source.with_name("out.h5"), "w") as file:
        file["entry/raw"], file["entry/dark"] = np.arange(5), np.arange(6)
        file["entry/far"] = h5py.ExternalLink(str(other), "/")
        file["entry/alias"] = h5py.ExternalLink(str(other), "/raw")
    assert_refused(source, target, "several")
    assert_refused(source, Path(f"{target}:/entry"), "group")
    assert_refused(source, Path(f"{target}:/entry/far/raw"), "links to")
    assert_refused(source, Path(f"{target}:/entry/raw/clean"), "no group")
    before = other.read_bytes()
    for name in ("dark", "alias"):
        convert(source, Path(f"{target}:/entry/{name}"), overwrite=True)
    with h5py.File(target) as file:
        assert [file["entry"][name].size for name in ("raw", "dark", "alias")] == [5, 512, 512]
    assert other.read_bytes() == before


@pytest.mark.parametrize("name", ["a.clearstack-partial", ".a.npy.clearstack"])
def test_the_names_of_working_files_are_no_outputs(source, name):
    assert_refused(source, source.with_name(name), "its own work")


@pytest.mark.parametrize(
    "words",
    [
        ["inspect", "in.npy", "--save-noise", "study.h5:/noise"],
        ["denoise", "in.npy", "out.npy", "--report", "study.h5:/page.html"],
    ],
)
def test_a_plain_file_is_never_written_over_an_hdf5_file_as_its_dataset(source, words):
    convert(source, source.with_name("study.h5"))
    before = tree(source.parent)
    assert "no plain file" in run(*words, "--overwrite", cwd=source.parent).stderr
    assert tree(source.parent) == before


def test_a_store_that_the_input_links_into_is_never_replaced(source):
    store = convert(source, source.with_name("own.zarr"))
    zarr.create_group(wrapper := source.with_name("wrapper.zarr"))
    (wrapper / "image").symlink_to(store / "image")
    assert_refused(wrapper, store, "input")


def test_a_circle_of_links_is_no_output(source):
    (loop := source.with_name("loop.npy")).symlink_to("loop.npy")
    assert_refused(source, loop, "circle")
