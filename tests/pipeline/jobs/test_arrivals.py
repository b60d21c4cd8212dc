"""An input that is still arriving is left for the next run."""

import itertools
import json
import os
import shutil
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import numpy as np
import pytest

import clearstack
from clearstack.jobs import arrivals, batch
from clearstack.settings.failures import JobFileError
from commands import chown_all, convert, outcomes, run, write_job
from scenes import save_level


@pytest.fixture
def source(tmp_path):
    return save_level(tmp_path / "in/a.npy", 60)


@pytest.fixture
def job(tmp_path):
    return write_job(tmp_path, ["in/*"], "out/{stem}.npy")


def reasons(job, **options):
    return [one.get("reason", one["status"]) for one in clearstack.run(job, **options)["inputs"]]


@contextmanager
def repeating(action):
    def repeat():
        for number in itertools.takewhile(lambda _: not stop.wait(0.02), itertools.count(100)):
            action(number)

    stop = threading.Event()
    (thread := threading.Thread(target=repeat)).start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


@contextmanager
def held_open(path, mode):
    """By another program, which does nothing with it."""
    with path.open(mode) as file:
        holder = subprocess.Popen(
            [sys.executable, "-c", "input()"], stdin=subprocess.PIPE, pass_fds=[file.fileno()]
        )
    try:
        yield
    finally:
        holder.communicate(b"\n")


@pytest.mark.parametrize("mode", ["ab", "r+b"], ids=["growing", "preallocated"])
def test_a_file_that_is_being_written_waits_and_the_others_run(job, source, mode):
    def write(_):
        with source.open(mode) as file:
            file.write(b"x")

    save_level(source.with_name("b.npy"), 60)
    with repeating(write):
        assert reasons(job) == ["it is still changing", "done"]
    save_level(source, 60)
    assert reasons(job) == ["done", "skipped"]


def test_a_folder_that_gains_files_with_old_times_waits(job, source):
    frames = convert(source, source.with_name("frames"))
    source.unlink()
    for frame in frames.iterdir():
        os.utime(frame, (0, 0))
    with repeating(lambda number: shutil.copy2(frames / "000000.png", frames / f"{number:06}.png")):
        assert reasons(job, dry_run=True) == ["it is still changing"]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux shows the open files")
def test_a_writer_makes_it_wait_with_a_line_and_no_failure(job, source):
    with held_open(source, "r+b"):
        done = run("run", job)
        line = f"{source} is left for the next run: another program has a.npy open for writing\n"
        assert (done.returncode, done.stdout, done.stderr) == (0, line, "")
        source.with_name("b.npy").write_text("no array")
        done = run("run", job, "--json")
        assert (done.returncode, json.loads(done.stdout)["waiting"]) == (1, 1)
    assert not job.with_name("out").joinpath("a.npy").exists()


def test_a_reader_and_the_caller_s_own_map_are_no_writers(job, source):
    mapped = np.load(source, mmap_mode="r+")
    with held_open(source, "rb"):
        assert reasons(job) == ["done"]
    del mapped


@pytest.mark.parametrize("name", [".a.npy.Xy12Zq", "a.npy.part", "a.Xy1_2Zq9.npy.part", "a.npy.crdownload"])
def test_a_temporary_name_beside_it_makes_it_wait_until_that_is_abandoned(tmp_path, source, name):
    job = write_job(tmp_path, ["in/a.npy"], "out.npy")
    temporary = source.rename(source.with_name(name))
    assert reasons(job) == [f"a copy is under way, as {name}"]
    shutil.copy(temporary, source)
    assert reasons(job) == [f"a copy is under way, as {name}"]
    os.utime(temporary, (0, 0))
    assert reasons(job) == ["done"]


def test_a_temporary_name_inside_it_or_as_its_own_makes_it_wait(job, source):
    (convert(source, source.with_name("frames")) / ".000009.png.Xy12Zq").touch()
    source.rename(source.with_name("a.npy.part"))
    assert reasons(job) == [
        f"a copy is under way, as {name}" for name in ("a.npy.part", ".000009.png.Xy12Zq")
    ]


def test_a_change_before_its_turn_makes_it_wait_and_a_new_owner_does_not(job, source, monkeypatch):
    def execute_and_change(*given):
        chown_all(source.parent)
        save_level(source.with_name("c.npy"), 200)
        return execute(*given)

    for name in "bc":
        save_level(source.with_name(f"{name}.npy"), 60)
    execute = batch.execute_in
    monkeypatch.setattr(batch, "execute_in", execute_and_change)
    assert outcomes(job) == ["done", "done", "waiting"]


def test_a_failure_of_an_input_that_has_changed_meanwhile_is_none(job, source, monkeypatch):
    execute = batch.execute_in
    monkeypatch.setattr(batch, "execute_in", lambda *given: (source.write_text("half"), execute(*given)))
    assert reasons(job) == ["it is still changing"]


def test_recent_inputs_share_one_pause_and_others_need_none(job, source, monkeypatch):
    for name in "bcd":
        save_level(source.with_name(f"{name}.npy"), 60)
    pauses, sleep = [], time.sleep
    monkeypatch.setattr(time, "sleep", lambda seconds: (pauses.append(seconds), sleep(seconds)))
    assert reasons(job, dry_run=True) == ["planned"] * 4
    assert sum(pauses) <= 0.5
    pauses.clear()
    monkeypatch.setattr(arrivals, "_RECENT_SECONDS", 0)
    assert (reasons(job, dry_run=True), pauses) == (["planned"] * 4, [])


def test_a_quiet_time_counts_from_the_last_write(tmp_path, source):
    job = write_job(tmp_path, ["in/*"], "out.npy", "quiet_seconds = 600")
    assert reasons(job)[0].endswith("s ago, and quiet_seconds is 600")
    os.utime(source, (0, time.time() - 601))
    assert reasons(job) == ["done"]
    with pytest.raises(JobFileError, match="quiet_seconds"):
        reasons(write_job(tmp_path, ["in/*"], "out.npy", "quiet_seconds = -1"))


def test_a_quiet_time_counts_from_the_last_file_that_a_folder_gained(tmp_path, source):
    for frame in (frames := convert(source, tmp_path / "frames")).iterdir():
        os.utime(frame, (0, 0))
    job = write_job(tmp_path, ["frames"], "out.npy", "quiet_seconds = 600")
    assert outcomes(job) == ["waiting"]
    os.utime(frames, (0, 0))
    assert outcomes(job) == ["done"]
