"""Long inputs on their way through the workers: against the whole in memory, and against each other."""

import shutil
import threading
from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import clearstack
import videos
from clearstack.recipes.methods import recipe_for
from clearstack.runtime.executors.threads import Threads
from clearstack.runtime.files import disk
from clearstack.runtime.flow import window
from clearstack.runtime.plan import make_plan
from clearstack.settings.verbs import Denoise
from clearstack.storage.formats.video import index as indexing
from clearstack.storage.model.axes import array_layout
from clearstack.storage.model.errors import FileError
from commands import content, convert, outcomes, write_job
from scenes import as_bytes, noisy, pan

FAST = {"do": "denoise", "preset": "fast", "sigma": 10}
VOLUME = (noisy(pan(300, 24, 32, (0, 0)), 10).clip(0) * 4).astype(np.uint16)


@pytest.fixture
def tasks(monkeypatch):
    """All that reach the workers. Setting `stop` to a function of one interrupts the run there."""

    class Seen(list):
        stop = None

        def kinds(self):
            return Counter(task.kind for task in self)

    seen, submit = Seen(), Threads.submit

    def fail():
        raise FileError("stopped")

    def watched(threads, given):
        seen.extend(given)
        return submit(
            threads, [one._replace(call=fail) if seen.stop and seen.stop(one) else one for one in given]
        )

    monkeypatch.setattr(Threads, "submit", watched)
    return seen


def interrupted(tasks, when, *arguments, **options):
    tasks.stop = when
    with pytest.raises(FileError, match="stopped"):
        clearstack.process(*arguments, workers=1, **options)
    tasks.stop = None
    tasks.clear()


def volume_as(folder, name, values=VOLUME):
    np.save(folder / "volume.npy", values)
    options = {"format": name} if "." not in name else {}
    return convert(folder / "volume.npy", folder / name, kind="volume", **options)


@pytest.mark.parametrize(
    "name", ["dicom", "png", "tiff", "a.tif", "a.h5", "a.nii", "a.nii.gz", "a.zarr", "a.npy"]
)
def test_a_volume_equals_the_whole_for_any_workers_and_after_a_stop(tmp_path, tasks, name):
    source, first, second = volume_as(tmp_path, name), tmp_path / "1" / name, tmp_path / "2" / name
    first.parent.mkdir(), second.parent.mkdir()
    clearstack.process(source, first, FAST, kind="volume", workers=3)
    expected = clearstack.denoise(VOLUME, kind="volume", preset="fast", sigma=10)
    np.testing.assert_array_equal(clearstack.open(first), expected)
    interrupted(tasks, lambda task: "frames 240" in task.subject, source, second, FAST, kind="volume")
    assert clearstack.process(source, second, FAST, kind="volume")["tiles_reused"] >= 4
    assert {task.kind for task in tasks if task.subject == "frames 0 to 95"} <= {"check", "freeing"}
    assert content(first) == content(second)


def test_a_series_of_short_volumes_is_cut_at_each(tmp_path):
    values = VOLUME[:230].reshape(2, 115, 24, 32)
    clearstack.process(volume_as(tmp_path, "a.nii.gz", values), tmp_path / "b.tif", [FAST, FAST])
    once = clearstack.denoise(values, kind="volume", preset="fast", sigma=10)
    expected = clearstack.denoise(once, kind="volume", preset="fast", sigma=10)
    np.testing.assert_array_equal(clearstack.open(tmp_path / "b.tif"), expected)


@pytest.mark.parametrize(("name", "output"), [("dicom", "out"), ("a.h5", "b.tif"), ("a.mp4", "b.mkv")])
def test_the_scratch_of_a_chain_holds_a_few_parts_however_long_the_input(tmp_path, tasks, name, output):
    if name == "a.mp4":
        source = videos.write(tmp_path / name, videos.pictures(1500, 16, 32), tags={"gop_size": 50})
    else:
        source = volume_as(tmp_path, name, np.resize(VOLUME[:, :16, :16], (1500, 16, 16)))
    held, chunks = Counter(), {"frames": 4, "result": 8}

    def look(task):
        for store in (tmp_path / "scratch").glob("*/*/*/"):
            frames = chunks.get(store.name, 0) * len([*store.glob("image/c/*"), *store.glob("plane0/c/*")])
            held[store] = max(held[store], frames)

    tasks.stop = look
    clearstack.process(source, tmp_path / output, [FAST, FAST], workers=1, scratch=tmp_path / "scratch")
    assert [96 <= frames <= 6 * 96 for frames in (+held).values()] == [True] * 3


def test_the_steps_of_a_chain_overlap_and_equal_those_taken_in_turn(tmp_path, tasks):
    values = as_bytes(noisy(pan(300, 24, 32, (0, 0)), 10))
    np.save(source := tmp_path / "a.npy", values)
    clearstack.process(source, tmp_path / "b.npy", [FAST, "deflicker"], workers=1)
    kinds = [task.kind for task in tasks]
    assert kinds[: kinds.index("writing")].count("tile") < kinds.count("tile") / 2
    once = clearstack.denoise(values, preset="fast", sigma=10)
    expected = clearstack.denoise(once, preset="fast", strength=0, deflicker=True)
    np.testing.assert_array_equal(np.load(tmp_path / "b.npy"), expected)


def test_a_mask_for_each_frame_passes_along_with_them(tmp_path):
    missing = np.random.default_rng(0).random(VOLUME.shape) < 0.02
    source, mask = volume_as(tmp_path, "a.h5"), volume_as(tmp_path, "png", np.uint8(255 * missing))
    clearstack.process(source, tmp_path / "b.npy", FAST | {"mask": mask})
    expected = clearstack.denoise(VOLUME, kind="volume", preset="fast", sigma=10, mask=missing)
    np.testing.assert_array_equal(np.load(tmp_path / "b.npy"), expected)


def test_two_steps_can_share_a_mask(tmp_path):
    missing = np.random.default_rng(0).random(VOLUME.shape) < 0.02
    step = FAST | {"mask": volume_as(tmp_path, "png", np.uint8(255 * missing))}
    clearstack.process(volume_as(tmp_path, "a.h5"), tmp_path / "b.npy", [step, step])
    expected = VOLUME
    for _ in range(2):
        expected = clearstack.denoise(expected, kind="volume", preset="fast", sigma=10, mask=missing)
    np.testing.assert_array_equal(np.load(tmp_path / "b.npy"), expected)


def filmed(folder, name="a.mp4", gop=30, length=330):
    starts = np.cumsum(np.random.default_rng(0).integers(20, 60, length)).tolist()
    return videos.write(folder / name, videos.pictures(length, 32, 48), starts=starts, tags={"gop_size": gop})


def decoded_in_one_go(source):
    """The reference: the whole input in a store first, by a plain sequential decoding."""
    clearstack.process(convert(source, source.with_name("whole.zarr")), source.with_name("right.zarr"), FAST)
    return videos.frames(convert(source.with_name("right.zarr"), source.with_name("right.mkv"), codec="ffv1"))


def assert_same_frames(path, expected):
    found = videos.frames(path)
    assert [frame.time for frame in found] == [frame.time for frame in expected]
    np.testing.assert_array_equal([f.to_ndarray() for f in found], [f.to_ndarray() for f in expected])


@pytest.mark.parametrize(("name", "gop"), [("a.mp4", 7), ("a.mkv", 250), ("a.mp4", 1000), ("a.h264", 30)])
def test_a_video_gives_the_frames_of_one_decoding(tmp_path, tasks, name, gop):
    source = filmed(tmp_path, name, gop)
    told = clearstack.process(source, tmp_path / "b.mkv", FAST, codec="ffv1", workers=3)
    assert tasks.kinds()["decoding"] >= 3
    assert any("one worker at a time" in note for note in told["notes"]) == (name == "a.h264")
    assert_same_frames(tmp_path / "b.mkv", decoded_in_one_go(source))


def test_a_key_frame_that_gives_other_frames_is_found_out(tmp_path, monkeypatch):
    index_of = indexing.index_of

    def deceived(video):
        index = index_of(video)

        def frames_from(entry):
            for frame in index.frames_from(entry):
                yield frame._replace(planes=[plane ^ (entry > 150) for plane in frame.planes])

        return index._replace(frames_from=frames_from)

    monkeypatch.setattr("clearstack.storage.formats.video.reader.index_of", deceived)
    told = clearstack.process(source := filmed(tmp_path), tmp_path / "b.mkv", FAST, codec="ffv1")
    assert "its key frames do not give the frames" in told["notes"][-1]
    assert_same_frames(tmp_path / "b.mkv", decoded_in_one_go(source))


@pytest.mark.parametrize("kind", ["decoding", "encoding"])
@pytest.mark.parametrize("name", ["a.mp4", "a.h264"])
def test_a_resume_decodes_nothing_that_is_finished(tmp_path, tasks, kind, name):
    source = filmed(tmp_path, name, length=500)
    clearstack.process(source, tmp_path / "right.mp4", FAST)
    interrupted(
        tasks, lambda task: task.kind == kind and task.rank[1] >= 340, source, tmp_path / "b.mp4", FAST
    )
    clearstack.process(source, tmp_path / "b.mp4", FAST)
    assert all(task.rank[1] >= 190 for task in tasks if task.kind in ("decoding", "encoding"))
    assert content(tmp_path / "b.mp4") == content(tmp_path / "right.mp4")


def test_a_lost_scratch_and_lost_notes_change_no_byte(tmp_path, tasks):
    source, scratch = filmed(tmp_path), tmp_path / "scratch"
    clearstack.process(source, tmp_path / "right.mp4", [FAST, FAST])

    def last(task):
        return task.kind == "encoding" and task.rank[1] == 288

    interrupted(tasks, last, source, tmp_path / "b.mp4", [FAST, FAST], scratch=scratch)
    for folder in (scratch, *tmp_path.glob("*/*/surveys"), *tmp_path.glob("*/*/pieces")):
        shutil.rmtree(folder)
    clearstack.process(source, tmp_path / "b.mp4", [FAST, FAST], scratch=scratch)
    assert tasks.kinds()["encoding"] == 1
    assert content(tmp_path / "b.mp4") == content(tmp_path / "right.mp4")


@pytest.mark.parametrize(("room", "overlap"), [(10, True), (1.5, False)])
def test_the_inputs_of_a_job_overlap_if_the_disk_has_room(tmp_path, monkeypatch, room, overlap):
    """Tiles wait until a second input has asked for room, since so short an input may otherwise end first."""
    for name in "abcd":
        np.save(tmp_path / f"{name}.npy", VOLUME[:40])
    usage, counts, contested = shutil.disk_usage(tmp_path), [], threading.Event()
    claimed, submit = disk._claimed, Threads.submit

    def asked(*more):
        if more and disk._claims:
            contested.set()
        return claimed(*more)

    def counted(call):
        assert contested.wait(60)
        with disk._changed:
            counts.append(len(disk._claims))
        return call()

    def held(task):
        return task._replace(call=partial(counted, task.call)) if task.kind == "tile" else task

    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=room * 2 * VOLUME[:40].nbytes))
    monkeypatch.setattr(disk, "_claimed", asked)
    monkeypatch.setattr(Threads, "submit", lambda threads, given: submit(threads, list(map(held, given))))
    assert (
        outcomes(write_job(tmp_path, ["*.npy"], "out/{stem}.npy", step="[cluster]\nworkers = 4"))
        == ["done"] * 4
    )
    assert (max(counts) > 1) == overlap


def test_many_workers_get_more_parts_unless_a_part_has_tiles_for_them():
    small = array_layout((10**5, 100, 100), np.dtype("u1"))
    plans = [
        make_plan(recipe_for(one, Denoise())) for one in (small, replace(small, height=1080, width=1920))
    ]
    assert [[window.parts_for(plan, threads) for plan in plans] for threads in (1, 256)] == [
        [3, 3],
        [258, 156],
    ]
