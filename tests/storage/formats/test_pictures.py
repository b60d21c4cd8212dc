import cv2
import numpy as np
import pytest

import videos
from clearstack.storage.formats.reading import open_clip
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


PHOTO = videos.pictures(1, 120, 160)[0]
ENCODINGS = {
    "jpeg": (".jpg", []),
    "progressive": (".jpg", [cv2.IMWRITE_JPEG_PROGRESSIVE, 1]),
    "optimized": (".jpg", [cv2.IMWRITE_JPEG_OPTIMIZE, 1]),
    "png": (".png", []),
    "bmp": (".bmp", []),
    "ppm": (".ppm", []),
    "webp": (".webp", [cv2.IMWRITE_WEBP_QUALITY, 90]),
    "lossless webp": (".webp", []),
}


def encoded(picture, name):
    ending, options = ENCODINGS[name]
    return cv2.imencode(ending, picture, options)[1].tobytes()


def opened(folder, content):
    (path := folder / "picture").write_bytes(content)
    return open_clip(path)


@pytest.mark.parametrize("share", [0.33, 0.61, 0.97])
@pytest.mark.parametrize("zeroed", [False, True])
@pytest.mark.parametrize("name", ENCODINGS)
def test_a_picture_without_its_end_is_refused(tmp_path, name, zeroed, share):
    content = encoded(PHOTO, name)
    start = content[: int(share * len(content))]
    with pytest.raises(FileError, match="truncated"):
        opened(tmp_path, start.ljust(zeroed * len(content), b"\0"))


def test_a_jpeg_is_not_whole_just_because_it_holds_an_end_mark(tmp_path):
    whole, thumbnail = encoded(PHOTO, "jpeg"), encoded(PHOTO[:8, :8], "jpeg")
    half = len(whole) // 2
    segment = b"\xff\xe5" + (2 + len(thumbnail)).to_bytes(2) + thumbnail
    for content in (
        whole[:2] + 2 * segment + whole[2:half] + bytes(half),
        whole[:half] + b"\xff\xd9",
        whole[:half] + bytes(1024) + whole[half + 1024 :],
    ):
        with pytest.raises(FileError, match="truncated"):
            opened(tmp_path, content)


@pytest.mark.parametrize("name", ENCODINGS)
def test_black_and_grey_areas_are_no_damage(tmp_path, name):
    y, x = np.indices((*PHOTO.shape[:2], 1))[:2]
    pictures = [
        np.zeros((2000, 2000, 3), np.uint8),
        np.where(y < 60, PHOTO, 128),
        PHOTO * (abs(y - 60) < 40),
        PHOTO * (np.hypot(y - 60, x - 80) < 50),
        PHOTO * (abs(y - 60 + x / 20) < 40),
        np.full_like(PHOTO, 255) * (abs(y - 60 + x / 200) < 40),
    ]
    for picture in pictures:
        content = encoded(picture, name)
        (frame,) = opened(tmp_path, content).frames()
        truth = cv2.imdecode(np.frombuffer(content, np.uint8), cv2.IMREAD_COLOR)
        np.testing.assert_array_equal(np.dstack(frame.planes[::-1]), truth)


def test_black_rows_that_may_be_a_border_are_a_warning(tmp_path):
    picture = PHOTO.copy()
    picture[100:] = 0
    (warning,) = opened(tmp_path, encoded(picture, "ppm")).warnings
    assert "20 black rows" in warning
    assert not opened(tmp_path, encoded(PHOTO, "ppm")).warnings
