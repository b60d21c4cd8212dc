import cv2
import numpy as np
import pytest

import videos
from clearstack.storage.model.errors import FileError
from commands import convert


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in").mkdir()
    for number, rgb in enumerate(videos.pictures(12), 1):
        cv2.imwrite(str(tmp_path / "in" / f"shot {number}.PNG"), rgb[..., ::-1])
    return tmp_path / "in"


def test_pictures_are_read_in_natural_order_past_stray_files(folder):
    for stray in ("notes.txt", "._shot 1.PNG", "cover.png"):
        (folder / stray).write_text("no frame")
    np.testing.assert_array_equal(np.load(convert(folder, folder.with_name("a.npy"))), videos.pictures(12))


def test_pictures_keep_their_names(folder):
    result = convert(folder, folder.with_name("out"))
    np.testing.assert_array_equal(
        cv2.imread(str(result / "shot 10.png")), cv2.imread(str(folder / "shot 10.PNG"))
    )


@pytest.mark.parametrize("dtype", ["uint16", "int16", "float32"])
def test_deep_values_survive_a_folder(tmp_path, dtype):
    np.save(tmp_path / "in.npy", values := (videos.pictures(3) * 100.5).astype(dtype))
    np.testing.assert_array_equal(
        np.load(convert(convert(tmp_path / "in.npy", tmp_path / "out"), tmp_path / "a.npy")), values
    )


@pytest.mark.parametrize("damage", ["truncated", "resized"])
def test_a_bad_picture_is_named(folder, damage):
    path = folder / "shot 7.PNG"
    if damage == "truncated":
        path.write_bytes(path.read_bytes()[:500])
    else:
        cv2.imwrite(str(path), np.zeros((9, 9, 3), np.uint8))
    with pytest.raises(FileError, match=r"shot 7\.PNG"):
        convert(folder, folder.with_name("out.npy"))
    assert list(folder.parent.iterdir()) == [folder]
