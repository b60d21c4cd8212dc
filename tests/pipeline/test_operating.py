"""What an operator uses: `process`, a client of their own, the log, and outcomes as they happen."""

import asyncio
import json
import os
import signal
from datetime import datetime

import numpy as np
import pytest

import clearstack
import videos
from clearstack.storage.model.errors import FileError
from clusters import cluster
from commands import convert, outcomes, run, start, tree, write_job
from scenes import as_bytes, noisy, pan, save_level

FAST = {"do": "denoise", "preset": "fast"}


def events(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def test_process_gives_the_commands_bytes_and_reports_its_progress(tmp_path):
    source, calls = videos.write(tmp_path / "in.mp4", videos.pictures(100)), []
    told = clearstack.process(
        source, str(tmp_path / "a.mkv"), [FAST], crf=20, progress=lambda *c: calls.append(c)
    )
    done = run("denoise", source, tmp_path / "b.mkv", "--preset", "fast", "--crf", 20, "--json")
    assert (tmp_path / "a.mkv").read_bytes() == (tmp_path / "b.mkv").read_bytes()
    assert told.keys() == json.loads(done.stdout).keys()
    assert (calls[0], calls[-1], calls) == ((0, 100), (100, 100), sorted(calls))


def test_process_works_within_a_notebooks_event_loop(tmp_path):
    async def cell():
        return clearstack.process(save_level(tmp_path / "a.npy", 60), tmp_path / "b.npy", FAST)

    assert asyncio.run(cell())["output"] == str(tmp_path / "b.npy")


@pytest.mark.parametrize(
    ("steps", "options", "kind", "words"),
    [
        ("denoize", {}, ValueError, "did you mean denoise"),
        ([{"do": "denoise", "presset": "fast"}], {}, ValueError, "did you mean preset"),
        ([{"preset": "fast"}], {}, ValueError, "there is no step None"),
        (["deblur"], {}, ValueError, "PSF"),
        (["denoise", "fuse"], {}, ValueError, "first step"),
        ("denoise", {"overwite": True}, TypeError, "did you mean overwrite"),
        ("denoise", {"client": "tcp://127.0.0.1:1"}, ValueError, "distributed.Client"),
        ("denoise", {}, FileError, "exists"),
    ],
)
def test_process_raises_the_cause(tmp_path, steps, options, kind, words):
    source, target = save_level(tmp_path / "a.npy", 60), save_level(tmp_path / "b.npy", 70)
    before = tree(tmp_path)
    with pytest.raises(kind, match=words):
        clearstack.process(source, target, steps, **options)
    assert tree(tmp_path) == before


def test_a_client_does_all_pixel_work_with_readable_names_and_is_left_open(tmp_path, monkeypatch):
    from dask.utils import key_split
    from distributed import Client, get_task_stream

    monkeypatch.chdir(tmp_path)  # which the workers do not share
    videos.write(tmp_path / "in.mp4", videos.pictures(200, 32, 48), tags={"gop_size": 50})
    videos.write(tmp_path / "in.h264", videos.pictures(300, 32, 48))
    np.save(latin := os.fsdecode(b"caf\xe9.npy"), np.int16(noisy(pan(140, 24, 32, (0, 0)), 10)))
    convert(tmp_path / latin, tmp_path / "series", format="dicom")
    pairs = {"in.mp4": "{}.mkv", "in.h264": "{}.mp4", "series": "{}"}
    with cluster(tmp_path) as own:
        own.worker(), own.worker()
        with Client(own.address, set_as_default=False) as client:
            client.wait_for_workers(2)
            with get_task_stream(client) as stream:
                for source, name in pairs.items():
                    clearstack.process(source, name.format("there"), FAST, client=client)
            job = write_job(
                tmp_path, ["caf*.npy"], "job.npy", step='[cluster]\nscheduler = "tcp://127.0.0.1:1"'
            )
            assert clearstack.run(job, client=client)["done"] == 1
            assert client.submit(abs, -1).result() == 1
    kinds = "opening indexing decoding reading survey glance tile encoding writing freeing"
    assert {key_split(task["key"]) for task in stream.data} == set(kinds.split())
    assert any(task["key"][1:3] == ("in.mp4", "frames 96 to 191") for task in stream.data)
    for source, name in pairs.items():
        clearstack.process(source, name.format("here"), FAST)
        here, there = (tmp_path / name.format(place) for place in ("here", "there"))
        assert tree(here) == tree(there) if here.is_dir() else here.read_bytes() == there.read_bytes()


def test_outcomes_are_told_as_they_happen_and_outlast_sigterm(tmp_path):
    (tmp_path / "a.npy").write_bytes(b"damaged")
    save_level(tmp_path / "b.npy", 60)
    np.save(tmp_path / "c.npy", as_bytes(noisy(pan(900, 96, 128, (0, 0)), 20)))
    job = write_job(tmp_path, ["*.npy"], "out/{stem}.npy", step='do = "denoise"\n[cluster]\nworkers = 1')
    process = start("run", job, "--json", "--log", log := tmp_path / "log.jsonl")
    lines = []
    while not lines or not lines[-1].startswith("wrote"):
        lines.append(process.stderr.readline())
        assert lines[-1]
    process.send_signal(signal.SIGTERM)
    printed, errors = process.communicate()
    told = json.loads(printed)
    assert any("a.npy failed" in line for line in lines)
    assert (process.returncode, told["interrupted"], "Traceback" in errors) == (130, True, False)
    assert [one["status"] for one in told["inputs"]] == ["failed", "done"]
    assert [one["status"] for one in events(log) if one["event"] == "outcome"] == ["failed", "done"]
    assert events(log)[-1]["event"] == "interrupted"


def test_the_log_is_appended_to_with_times_notes_and_errors(tmp_path):
    source, log = videos.write(tmp_path / "in.mp4", videos.pictures(), extras=["aac"]), tmp_path / "log.jsonl"
    words = "denoise", source, tmp_path / "a.npy", "--preset", "fast", "--quiet", "--log", log
    assert [run(*words).returncode for _ in range(2)] == [0, 1]
    kinds = [one["event"] for one in events(log) if one["event"] != "message"]
    assert kinds == ["start", "note", "progress", "progress", "outcome", "end", "start", "error"]
    times = [datetime.fromisoformat(one["time"]) for one in events(log)]
    assert times == sorted(times)
    assert times[0].utcoffset() is not None


def test_a_file_that_is_no_log_is_not_appended_to(tmp_path):
    source = save_level(tmp_path / "a.npy", 60)
    before = tree(tmp_path)
    with pytest.raises(FileError, match="not a log"):
        clearstack.process(source, tmp_path / "b.npy", FAST, log=source)
    assert tree(tmp_path) == before


def test_with_no_worker_a_job_says_so_and_stops_with_one_line(tmp_path):
    for name in "abc":
        save_level(tmp_path / f"{name}.npy", 60)
    with cluster(tmp_path) as own:
        step = f'[cluster]\nscheduler = "{own.address}"\nworker_timeout = 1'
        done = run("run", job := write_job(tmp_path, ["*.npy"], "out/{stem}.npy", step=step))
        assert all("no workers for 1.0 s" in error for error in outcomes(job))
    first, *_, last = lines = done.stderr.splitlines()
    assert done.returncode == 1
    assert "has no workers: waiting" in first
    assert [line for line in lines if line.startswith("clearstack:")] == [last]
