"""Patterns such as frame_%04d.png, as inputs and as outputs."""

import cv2
import numpy as np
import pytest

import clearstack
import videos
from clearstack.runtime.flow import sinks
from clearstack.settings.failures import JobFileError
from clearstack.settings.verbs import Denoise
from clearstack.storage.formats.reading import open_burst, open_clip
from clearstack.storage.model.errors import ChangedInputError, FileError
from clearstack.storage.outputs import publishing
from commands import convert, told, tree, while_finishing, write_job
from scenes import as_bytes, pan

FAST = {"preset": "fast", "sigma": 5}
FRAMES = as_bytes(pan(4, 32, 48))


def put(pattern, numbers, frames=FRAMES):
    pattern.parent.mkdir(exist_ok=True)
    for number, frame in zip(numbers, frames, strict=False):
        cv2.imwrite(str(pattern.with_name(pattern.name % number)), frame)
    return pattern


def read(path):
    return np.array([frame.planes[0] for frame in open_clip(path).frames()])


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.mark.parametrize("name", ["f_%04d.png", "f_%d.png", "100%% [a-z]+.v2%03d_4k*.png"])
@pytest.mark.parametrize("first", [0, 9998, 86400])
def test_a_pattern_reads_its_own_pictures_and_no_others(tmp_path, name, first):
    pattern = put(tmp_path / name, range(first, first + 4))
    for other in ("f_%09d.png", "g_%04d.png", "f_%04d.jpg", "100%% a.v2%03d_4k.png"):
        put(tmp_path / other, [first + 4], 255 - FRAMES)
    np.testing.assert_array_equal(read(pattern), FRAMES)
    np.testing.assert_array_equal(clearstack.open(pattern), FRAMES)
    assert (list(open_clip(pattern).numbers), open_clip(pattern).warnings) == ([*range(first, first + 4)], [])
    assert open_burst([pattern]).layout.length == 4


def test_a_gap_is_a_warning_and_stays_a_gap(tmp_path):
    (warning,) = told(put(tmp_path / "a_%06d.png", [100000, 100001, 100003]), tmp_path / "out/%d.png")
    assert "gap after a_100001.png" in warning
    assert names(tmp_path / "out") == ["100000.png", "100001.png", "100003.png"]


def test_a_file_of_that_name_is_only_that_file(tmp_path):
    cv2.imwrite(str(literal := put(tmp_path / "%d.png", [1, 2])), FRAMES[3])
    np.testing.assert_array_equal(read(literal), FRAMES[3:])
    for name in ("my%20dog.png", "take%d.npy"):
        assert convert(literal, tmp_path / name).is_file()


@pytest.mark.parametrize(
    ("name", "cause"),
    [("f_%04d.png", "write %05d"), ("g_%d.png", "matches no picture"), ("%d_%d.png", "2 places")],
)
def test_a_pattern_that_names_nothing_says_why(tmp_path, name, cause):
    put(tmp_path / "f_%05d.png", [1])
    with pytest.raises(FileError, match=cause):
        open_clip(tmp_path / name)


@pytest.mark.parametrize("ending", ["png", "tif", "dpx", "exr", "jpg"])
def test_each_format_is_written_from_1_into_a_new_folder_and_shrinks_on_request(tmp_path, ending):
    np.save(tmp_path / "long.npy", FRAMES)
    np.save(tmp_path / "short.npy", FRAMES[2:])
    target = convert(tmp_path / "long.npy", tmp_path / f"new/deep/f_%04d.{ending}")
    assert names(target.parent) == [f"f_000{n}.{ending}" for n in (1, 2, 3, 4)]
    assert np.abs(read(target) * (255.0 if ending == "exr" else 1.0) - FRAMES).mean() < (
        2 if ending == "jpg" else 0.1
    )
    others = dict.fromkeys(("notes.txt", f"f_00001.{ending}", f"g_0004.{ending}"), b"mine")
    for name, content in others.items():
        (target.parent / name).write_bytes(content)
    before = tree(target.parent)
    with pytest.raises(FileError, match="add --overwrite"):
        convert(tmp_path / "short.npy", target)
    assert tree(target.parent) == before
    after = tree(convert(tmp_path / "short.npy", target, overwrite=True).parent)
    assert after.keys() - others.keys() == {f"f_0001.{ending}", f"f_0002.{ending}"}
    assert others.items() <= after.items()


def test_a_result_may_lie_beside_its_input_and_its_mask_but_never_on_them(tmp_path):
    source, mask = (
        put(tmp_path / "f_%04d.png", range(1001, 1005)),
        put(tmp_path / "m%d.png", range(4), 0 * FRAMES),
    )
    before = tree(tmp_path)
    for target in (source, tmp_path / "f_%d.png", tmp_path / "m%01d.png", tmp_path / "f_2%04d.png"):
        with pytest.raises(FileError, match="input"):
            convert(source, target, Denoise, mask=mask, overwrite=True, **FAST)
    more = {"mask": mask, "region": "1:3", "report": tmp_path / "a.html"}
    convert(source, tmp_path / "clean_%d.png", Denoise, **more, **FAST)
    assert before.items() <= (after := tree(tmp_path)).items()
    assert after.keys() - before.keys() == {"clean_1002.png", "clean_1003.png", "a.html"}


def test_a_users_picture_is_replaced_on_request_but_never_deleted(tmp_path):
    source, target = put(tmp_path / "in/%d.png", [1, 2]), put(tmp_path / "out/%d.png", [2, 3], 255 - FRAMES)
    before = tree(target.parent)
    with pytest.raises(FileError, match=r"3\.png would pass for a frame"):
        convert(source, target, overwrite=True)
    assert tree(target.parent) == before
    (target.parent / "3.png").unlink()
    np.testing.assert_array_equal(read(convert(source, target, overwrite=True)), FRAMES[:2])


def test_what_comes_during_a_run_is_noticed(tmp_path, monkeypatch):
    source, coming = put(tmp_path / "in/%d.png", [1, 2]), [tmp_path / "in/%d.png", tmp_path / "out/%d.png"]
    while_finishing(monkeypatch, lambda: put(coming.pop(0), [3]))
    with pytest.raises(ChangedInputError):
        convert(source, tmp_path / "out/%d.png")
    with pytest.raises(FileError, match="add --overwrite"):
        convert(source, tmp_path / "out/%d.png")


def failing_at(monkeypatch, owner, name, call):
    """Returns the arguments of each call."""
    function, calls = getattr(owner, name), []

    def failing(*arguments):
        calls.append(arguments)
        if len(calls) == call:
            raise OSError("the disk is away")
        return function(*arguments)

    monkeypatch.setattr(owner, name, failing)
    return calls


def test_frames_that_have_half_arrived_are_not_read_and_are_finished(tmp_path, monkeypatch):
    source, target = put(tmp_path / "a%d.png", range(4)), tmp_path / "b%d.png"
    failing_at(monkeypatch, publishing, "_take_free_name", 3)
    with pytest.raises(OSError, match="away"):
        convert(source, target)
    assert not (tmp_path / "b0.png").exists()
    for half in (target, tmp_path):
        with pytest.raises(FileError, match="unfinished"):
            open_clip(half)
    np.testing.assert_array_equal(read(convert(source, target)), FRAMES)
    assert len(names(tmp_path)) == 8


def test_a_long_sequence_is_written_in_parts_and_goes_on(tmp_path, monkeypatch):
    frames = np.random.default_rng(0).integers(0, 256, (100, 16, 16), np.uint8)
    source = convert(put(tmp_path / "in/%d.png", range(950, 1050), frames), tmp_path / "in/%d.exr")
    calls = failing_at(monkeypatch, sinks.Notes, "write", 0)
    writes = failing_at(monkeypatch, sinks.PartSink, "finish", 1)
    with pytest.raises(OSError, match="away"):
        convert(source, target := tmp_path / "out/%d.exr", Denoise, strength=0, preset="fast")
    assert names(target.parent) == ["%d.exr.clearstack-partial"]
    calls.clear()
    np.testing.assert_array_equal(
        read(convert(source, target, Denoise, strength=0, preset="fast")), read(source)
    )
    assert (calls, writes[-1][2]) == ([], [range(96), range(96, 100)])
    assert open_clip(target).numbers == list(range(950, 1050))


def test_a_format_that_contradicts_the_pattern_is_refused(tmp_path):
    with pytest.raises(FileError, match="--format is dpx"):
        convert(put(tmp_path / "%d.png", [1]), tmp_path / "a%d.png", format="dpx")


@pytest.mark.parametrize(
    "keys", [("%d.png", "out"), ("in", "{stem}_%04d.png"), ("in", "out", "", 'mask = "%d.png"')]
)
def test_a_job_refuses_a_pattern(tmp_path, keys):
    put(tmp_path / "%d.png", [1])
    with pytest.raises(JobFileError, match="pattern of numbers"):
        clearstack.run(write_job(tmp_path, *keys))


def test_a_silent_video_loses_nothing_as_frames(tmp_path):
    assert told(videos.write(tmp_path / "a.mkv", videos.pictures(2)), tmp_path / "%d.png") == []
