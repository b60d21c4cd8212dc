import numpy as np
import pytest

from clearstack.storage.model.errors import FileError
from clearstack.storage.outputs.workspace import workspace
from commands import convert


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


def test_two_runs_cannot_write_one_output(source):
    with workspace(source.with_name("out.npy")), pytest.raises(FileError, match="another run"):
        convert(source, source.with_name("out.npy"))
