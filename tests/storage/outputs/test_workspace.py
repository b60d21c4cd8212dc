"""Working folders, and their locks."""

import errno
import fcntl
import json
import shutil
import time

import pytest

from clearstack.storage.model.errors import FileError
from clearstack.storage.outputs.targets import Guard
from clearstack.storage.outputs.workspace import workspace
from commands import convert
from scenes import save_level


@pytest.fixture
def source(tmp_path):
    return save_level(tmp_path / "in.npy", 60)


@pytest.fixture
def no_locks(monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", flock)


@pytest.mark.parametrize("name", ["out.npy", "alias.npy"])
def test_two_runs_cannot_write_one_output(source, name):
    source.with_name("alias.npy").symlink_to("out.npy")
    with workspace(source.with_name("out.npy")), pytest.raises(FileError, match="another run"):
        convert(source, source.with_name(name))


@pytest.mark.usefixtures("no_locks")
def test_where_locks_do_not_work_a_lease_stands_in_and_the_user_is_told(source, capsys):
    with workspace(target := source.with_name("out.npy")), pytest.raises(FileError, match="another run"):
        convert(source, target)
    convert(source, target)
    assert "warning: locks do not work" in capsys.readouterr().err
    assert b"locks do not work" in target.read_bytes()
    assert set(source.parent.iterdir()) == {source, target}


@pytest.mark.usefixtures("no_locks")
def test_the_lease_of_another_machine_holds_until_it_lapses(source):
    (work := source.with_name("out.npy.clearstack-partial")).mkdir()
    holder = {"host": "elsewhere", "pid": 2**22 + 1}
    (work / "lease").write_text(json.dumps(holder | {"until": time.time() + 600}))
    with pytest.raises(FileError, match="another run"):
        convert(source, source.with_name("out.npy"))
    (work / "lease").write_text(json.dumps(holder | {"until": time.time() - 1}))
    assert convert(source, source.with_name("out.npy")).exists()


def test_outputs_that_have_one_path_in_two_containers_share_no_scratch(tmp_path):
    """The first container's volume is moved aside, as it is out of the second's sight."""
    (data := tmp_path / "data").mkdir()
    with workspace(data / "out.mkv", tmp_path / "scratch") as first:
        data.rename(tmp_path / "aside")
        data.mkdir()
        with workspace(data / "out.mkv", tmp_path / "scratch") as second:
            assert second.scratch != first.scratch
        assert first.scratch.exists()


def test_a_run_whose_folder_another_has_taken_publishes_and_deletes_nothing(tmp_path):
    first = workspace(target := tmp_path / "out.npy")
    place = first.__enter__()
    shutil.rmtree(place.folder)
    with workspace(target) as second:
        (staged := second.staging()).write_text("half of the second run's output")
        with pytest.raises(FileError, match="lost its lock"):
            Guard().publish(place, staged)
        first.__exit__(None, None, None)
        assert staged.exists()
    assert not target.exists()


@pytest.mark.parametrize("linked", [False, True])
def test_a_user_s_folder_with_the_name_of_a_working_one_is_kept(source, linked):
    work = source.with_name("out.npy.clearstack-partial")
    (folder := source.with_name("mine") if linked else work).mkdir()
    (mine := folder / ("frames" if linked else "thesis.txt")).write_text("years")
    if linked:
        work.symlink_to(folder)
    with pytest.raises(FileError, match="in the way"):
        convert(source, source.with_name("out.npy"))
    assert list(folder.iterdir()) == [mine]
