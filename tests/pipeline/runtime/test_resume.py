import re
import resource
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
import zarr

import clearstack
import videos
from clearstack.storage.formats.reading import open_clip
from clearstack.storage.outputs import workspace
from clearstack.storage.outputs.targets import Guard
from commands import content, convert, outcomes, run, start, summary, wait_for, write_job
from scenes import long_clip

DAMAGED = long_clip()


@pytest.fixture(scope="module")
def expected():
    return clearstack.denoise(DAMAGED)


def has_begun(target, frame):
    """One worker surveys a part only once it has restored the one before."""
    return any(target.parent.glob(f"*partial/*/surveys/{frame}"))


def interrupt(source, target, *options, how=signal.SIGKILL):
    process = start("denoise", source, target, "--workers", 1, *options)
    wait_for(lambda: has_begun(target, 192), process)
    process.send_signal(how)
    errors = process.communicate(timeout=60)[1]
    assert process.returncode != 0
    assert not target.exists()
    return errors


@pytest.mark.parametrize(
    ("how", "name"), [(signal.SIGKILL, "a.zarr"), (signal.SIGINT, "a.npy"), (signal.SIGTERM, "a")]
)
def test_a_resumed_run_equals_an_uninterrupted_one(source, expected, how, name):
    target = source.with_name(name)
    errors = interrupt(source, target, how=how)
    assert "Traceback" not in errors
    assert how == signal.SIGKILL or "interrupted" in errors
    assert summary("denoise", source, target, "--workers", 3)["tiles_reused"] >= 2
    assert set(source.parent.iterdir()) == {source, target}
    np.testing.assert_array_equal(np.load(convert(target, source.with_name("b.npy"))), expected)


SIGNAL_IN_A_FINALIZER = """
import signal, weakref
from clearstack import cli
from clearstack.runtime.executors import pool

start = pool.Pool.start

def once(*arguments):
    pool.Pool.start = start
    weakref.finalize(set(), signal.raise_signal, signal.SIGTERM)
    return start(*arguments)

pool.Pool.start = once
cli.main()
"""


def test_a_signal_that_lands_in_a_finalizer_still_stops_the_run(source):
    target = source.with_name("a.npy")
    command = [sys.executable, "-c", SIGNAL_IN_A_FINALIZER, "denoise", source, target, "--workers", "1"]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.returncode == 130
    assert "Traceback" not in result.stderr
    assert not target.exists()


def test_a_resumed_video_is_the_same_file_and_keeps_its_encoded_parts(tmp_path):
    source = videos.write(tmp_path / "in.mp4", videos.pictures(600, 64, 96), extras=["aac"])
    scratch = "--scratch", tmp_path / "fast disk"
    process = start("denoise", source, target := tmp_path / "a.mkv", *scratch, "--workers", 1)
    wait_for(lambda: list(tmp_path.glob("*/*/done/part-288")), process)
    process.kill()
    process.wait()
    (decoded,) = scratch[1].glob("*/*/frames/plane0/c")
    assert not (decoded / "0").exists()
    flip_a_bit(next(tmp_path.glob("*/*/done/part-96")))
    assert summary("denoise", source, target, *scratch)["tiles_reused"] >= 4
    summary("denoise", source, tmp_path / "b.mkv")
    assert target.read_bytes() == (tmp_path / "b.mkv").read_bytes()
    assert not any(scratch[1].iterdir())


def test_other_settings_reuse_nothing(source):
    interrupt(source, target := source.with_name("a.zarr"))
    assert summary("denoise", source, target, "--sigma", 19)["tiles_reused"] == 0


def test_another_input_reuses_nothing(source):
    interrupt(source, target := source.with_name("a.zarr"))
    np.save(source, DAMAGED[::-1])
    assert summary("denoise", source, target)["tiles_reused"] == 0


def test_damaged_tiles_are_made_again_and_never_taken_for_an_output(source, expected):
    interrupt(source, target := source.with_name("a.zarr"))
    (store,) = source.parent.glob("*partial/*/result")
    assert "unfinished" in run("inspect", store).stderr
    (store / "image/c/0/0/0").unlink()
    (store / "image/c/7/0/0").write_bytes(b"torn")
    summary("denoise", source, target)
    np.testing.assert_array_equal(zarr.open(target)["image"], expected)


def test_a_damaged_part_of_a_single_file_is_written_again(source, expected):
    interrupt(source, target := source.with_name("a.npy"))
    with next(source.parent.glob("*partial/*/unfinished")).open("r+b") as file:
        file.write(bytes(1000))
    summary("denoise", source, target)
    np.testing.assert_array_equal(np.load(target), expected)


def test_a_run_on_threads_opens_no_port(source):
    process = start("denoise", source, target := source.with_name("a.zarr"), "--workers", 1)
    wait_for(lambda: has_begun(target, 0), process)
    connections = psutil.Process(process.pid).net_connections()
    process.communicate()
    assert not connections


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 4
    path.write_bytes(content)


@pytest.mark.parametrize("damage", [flip_a_bit, Path.unlink])
def test_damage_to_an_input_store_is_named(source, damage):
    store = convert(source, source.with_name("in.zarr"))
    damage(store / "image/c/3/0/0")
    done = run("denoise", store, source.with_name("a.npy"), "--preset", "fast")
    assert done.returncode == 1
    assert "in.zarr has a damaged or missing chunk" in done.stderr


def test_a_chunk_that_a_foreign_zarr_lacks_is_reported(tmp_path):
    zarr.create_array(tmp_path / "in.zarr", data=DAMAGED[:8], chunks=(4, 96, 128))
    assert not open_clip(tmp_path / "in.zarr").warnings
    (tmp_path / "in.zarr/c/1/0/0").unlink()
    assert "1 of 2 chunks have no file" in open_clip(tmp_path / "in.zarr").warnings[0]


def test_a_damaged_working_copy_is_named_and_then_made_again(source, expected):
    interrupt(frames := convert(source, source.with_name("in")), target := source.with_name("a.npy"))
    next(source.parent.glob("*partial/*/frames/plane0/c/71/0/0")).unlink()
    assert "working copy" in run("denoise", frames, target).stderr
    assert summary("denoise", frames, target)["tiles_reused"] >= 2
    np.testing.assert_array_equal(np.load(target), expected)


@pytest.mark.parametrize("damage", [flip_a_bit, Path.unlink])
def test_damage_to_an_unfinished_output_during_the_run_is_not_published(source, expected, damage):
    process = start("denoise", source, target := source.with_name("a.zarr"), "--workers", 1)
    wait_for(lambda: has_begun(target, 192), process)
    damage(next(source.parent.glob("*partial/*/result/image/c/0/0/0")))
    assert "damaged" in process.communicate()[1]
    assert not target.exists()
    summary("denoise", source, target)
    np.testing.assert_array_equal(zarr.open(target)["image"], expected)


def test_a_full_disk_is_named_and_the_run_goes_on_later(source, expected):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 20, resource.RLIM_INFINITY))

    done = run("denoise", source, target := source.with_name("a.npy"), preexec_fn=small_disk)
    assert (done.returncode, target.exists()) == (1, False)
    assert "File too large" in done.stderr
    assert summary("denoise", source, target)["tiles_reused"] >= 2
    np.testing.assert_array_equal(np.load(target), expected)


def test_too_little_disk_is_refused_at_the_start(tmp_path):
    zarr.create_array(tmp_path / "in.zarr", shape=(10**7, 2000, 2000), dtype="u1", chunks=(8, 500, 500))
    assert re.search(
        r"needs up to [\d.]+GiB of disk", run("denoise", tmp_path / "in.zarr", tmp_path / "a.zarr").stderr
    )


def stop_after_the_tiles(monkeypatch, run_it):
    def stopped(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Guard, "publish", stopped)
        with pytest.raises(KeyboardInterrupt):
            run_it()


@pytest.mark.parametrize(
    ("name", "damaged"),
    [
        ("a.mkv", "*partial/*/surveys/*"),
        ("a.npy", "*partial/*/surveys/*"),
        ("a.npy", "*partial/*/frames/plane0/zarr.json"),
        ("a.npy", "*partial/*/pieces/*"),
        ("a.zarr", "*partial/*/result/image/zarr.json"),
        ("chained.npy", "*partial/*/surveys/*"),
    ],
)
def test_damage_to_what_describes_the_work_changes_no_byte(tmp_path, monkeypatch, name, damaged):
    videos.write(tmp_path / "in.mp4", videos.pictures(100))
    chain = '[[steps]]\ndo = "deflicker"' * name.startswith("chained")
    job = write_job(tmp_path, ["in.mp4"], name, step=f'do = "denoise"\npreset = "fast"\n{chain}')
    outcomes(job)
    expected = content((tmp_path / name).rename(tmp_path / "expected"))
    stop_after_the_tiles(monkeypatch, lambda: outcomes(job))
    (file, *_) = sorted(tmp_path.glob(damaged))
    file.write_text(file.read_text().replace("4", "5"))
    assert outcomes(job) == ["done"]
    assert content(tmp_path / name) == expected


def test_a_killed_conversion_leaves_nothing_for_another_input(tmp_path, monkeypatch):
    first, second = (videos.write(tmp_path / f"{n}.mp4", videos.pictures(n), extras=["aac"]) for n in (5, 9))
    monkeypatch.setattr(workspace, "_holds_work", lambda _: True)  # a kill leaves all as it is
    stop_after_the_tiles(monkeypatch, lambda: convert(first, tmp_path / "out.tif"))
    assert open_clip(convert(second, tmp_path / "out.tif")).layout.length == 9
