"""The moment at which an output takes its name."""

import itertools
import os
import stat
from pathlib import Path

import h5py
import numpy as np
import pytest

from clearstack.storage.formats.reading import open_clip
from clearstack.storage.model.errors import FileError
from clearstack.storage.outputs import publishing
from commands import convert, tree
from scenes import save_level


@pytest.fixture
def source(tmp_path):
    return save_level(tmp_path / "in.npy", 60)


def level_of(path):
    return round(np.mean([frame.planes for frame in open_clip(path).frames()]))


def meanwhile(monkeypatch, moment, action):
    """Another program acts just before the last check, or just after it."""
    original = getattr(publishing, moment)
    monkeypatch.setattr(publishing, moment, lambda *given: (action(), original(*given)))


@pytest.mark.parametrize("moment", ["finish", "publish"])
@pytest.mark.parametrize("name", ["out.npy", "out/mine.txt", "out.zarr/mine.txt"])
def test_a_file_that_comes_during_the_run_is_kept(source, monkeypatch, moment, name):
    mine, target = source.parent / name, source.with_name(name.split("/")[0])
    if mine != target:
        convert(source, target)
    meanwhile(monkeypatch, moment, lambda: mine.write_text("mine"))
    with pytest.raises(FileError):
        convert(source, target, overwrite=mine != target)
    assert mine.read_text() == "mine"


def test_a_dataset_that_comes_during_the_run_is_kept(source, monkeypatch):
    def add():
        with h5py.File(study, "a") as file:
            file["mine"] = np.arange(5)

    study = convert(source, source.with_name("study.h5"))
    meanwhile(monkeypatch, "finish", add)
    with pytest.raises(FileError, match="another program"):
        convert(source, Path(f"{study}:/clean"))
    with h5py.File(study) as file:
        assert set(file) == {"image", "mine"}


@pytest.mark.parametrize("name", ["out.npy", "out.mkv", "out.h5", "out.h5:/clean", "out", "out.zarr"])
def test_what_is_replaced_keeps_its_permissions(source, name):
    def modes():
        statuses = (path.stat() for path in sorted([place, *place.rglob("*")]))
        return [(stat.S_IMODE(status.st_mode), status.st_uid, status.st_gid) for status in statuses]

    convert(source, source.parent / name)
    place = source.with_name(name.split(":")[0])
    for path in (place, *place.rglob("*")):
        path.chmod(0o750 if path.is_dir() else 0o600)
        if os.geteuid() == 0:
            os.chown(path, 1234, 5678)
    before = modes()
    convert(save_level(source, 200), source.parent / name, overwrite=True)
    assert modes() == before


def test_the_copy_of_a_private_file_is_private_too(source, monkeypatch):
    (study := convert(source, source.with_name("study.h5"))).chmod(0o600)
    seen = []
    meanwhile(monkeypatch, "finish", lambda: seen.append(Path(f"{study}.clearstack-partial").stat().st_mode))
    convert(source, Path(f"{study}:/clean"))
    assert [mode & 0o077 for mode in seen] == [0]


def test_mount_points_are_known():
    assert publishing.is_mount_point(Path("/"))
    assert not publishing.is_mount_point(Path(__file__).parent)


@pytest.mark.parametrize("name", ["out", "out.zarr"])
def test_a_folder_that_cannot_be_renamed_is_filled_where_it_is(source, monkeypatch, name):
    (target := source.with_name(name)).mkdir()
    inode = target.stat().st_ino
    monkeypatch.setattr(publishing, "is_mount_point", lambda path: path == target)
    convert(save_level(source, 200, frames=6), target)
    convert(save_level(source, 60), target, overwrite=True)
    assert target.stat().st_ino == inode
    assert tree(target) == tree(convert(source, source.with_name("usual" + target.suffix)))


@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize("name", ["out", "out.zarr"])
def test_a_stop_at_any_step_leaves_the_old_output_the_new_one_or_one_that_is_refused(
    source, monkeypatch, name, in_place
):
    def stopping(original):
        def step(*given, **options):
            if next(countdown) == 0:
                raise KeyboardInterrupt
            return original(*given, **options)

        return step

    target, newer = source.with_name(name), save_level(source.with_name("new.npy"), 200)
    monkeypatch.setattr(publishing, "is_mount_point", lambda path: in_place and path == target)
    seen = set()
    for stop in itertools.count():
        convert(source, target, overwrite=True)
        countdown = itertools.count(stop, -1)
        with monkeypatch.context() as patch:
            for method in ("rename", "hardlink_to", "unlink"):
                patch.setattr(Path, method, stopping(getattr(Path, method)))
            try:
                convert(newer, target, overwrite=True)
                break
            except KeyboardInterrupt:
                pass
        try:
            seen.add((level_of(target), open_clip(target).layout.length))
        except FileError as error:
            seen.add("unfinished" in str(error))
    assert seen - {(200, 2)} == {(60, 2), *[True] * in_place}
    assert level_of(target) == 200


def test_an_output_that_a_killed_run_had_moved_away_comes_back(source):
    target = convert(source, source.with_name("out"))
    (work := Path(f"{target}.clearstack-partial")).mkdir()
    target.rename(work / "replaced")
    with pytest.raises(FileError, match="exists"):
        convert(save_level(source, 200), target)
    assert level_of(target) == 60
