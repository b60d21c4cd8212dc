import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest

import clearstack
import videos
from commands import convert, run, start, summary, wait_for
from scenes import as_bytes, noisy, pan

DAMAGED = as_bytes(noisy(pan(400, 96, 128, (0, 1)), 20))


@pytest.fixture(scope="module")
def expected():
    return clearstack.denoise(DAMAGED)


@pytest.fixture
def source(tmp_path):
    np.save(tmp_path / "in.npy", DAMAGED)
    return tmp_path / "in.npy"


def finished_tiles(target):
    return list(target.parent.glob("**/done/*"))


def interrupt(source, target, *options, how=signal.SIGKILL):
    process = start("denoise", source, target, "--workers", 1, *options)
    wait_for(lambda: len(finished_tiles(target)) >= 3, process)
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


def test_a_resumed_video_is_the_same_file(tmp_path):
    source = videos.write(tmp_path / "in.mp4", videos.pictures(320, 64, 96), extras=["aac"])
    scratch = "--scratch", tmp_path / "fast disk"
    interrupt(source, tmp_path / "a.mkv", *scratch)
    assert summary("denoise", source, tmp_path / "a.mkv", *scratch)["tiles_reused"] >= 2
    summary("denoise", source, tmp_path / "b.mkv")
    assert (tmp_path / "a.mkv").read_bytes() == (tmp_path / "b.mkv").read_bytes()
    assert not any(scratch[1].iterdir())


def test_other_settings_reuse_nothing(source):
    interrupt(source, target := source.with_name("a.zarr"))
    assert summary("denoise", source, target, "--sigma", 19)["tiles_reused"] == 0


def test_another_input_reuses_nothing(source):
    interrupt(source, target := source.with_name("a.zarr"))
    np.save(source, DAMAGED[::-1])
    assert summary("denoise", source, target)["tiles_reused"] == 0


def test_damaged_tiles_are_made_again_and_never_taken_for_an_output(source, expected):
    interrupt(source, target := source.with_name("a.npy"))
    (store,) = source.parent.glob("*partial/*/result")
    assert "unfinished" in run("inspect", store).stderr
    (store / "plane0/c/0/0/0").unlink()
    (store / "plane0/c/5/0/0").write_bytes(b"torn")
    summary("denoise", source, target)
    np.testing.assert_array_equal(np.load(target), expected)


def test_the_local_cluster_listens_on_loopback_alone(source):
    process = start("denoise", source, target := source.with_name("a.zarr"), "--workers", 1)
    wait_for(lambda: finished_tiles(target), process)
    listening = {c.laddr.ip for c in psutil.Process(process.pid).net_connections() if c.status == "LISTEN"}
    process.communicate()
    assert listening == {"127.0.0.1"}


def test_a_cluster_of_other_processes_gives_the_same_bits(source, expected):
    dask, contact = [sys.executable, "-m", "dask"], source.with_name("scheduler.json")
    local = [
        "--host",
        "127.0.0.1",
        "--dashboard-address",
        "127.0.0.1:0",
        "--no-dashboard",
        "--scheduler-file",
        contact,
    ]
    commands = [["scheduler", "--port", "0"], *[["worker", "--no-nanny", "--nthreads", "1"]] * 2]
    processes = [
        subprocess.Popen([*dask, *words, *local], stderr=subprocess.DEVNULL, cwd="/") for words in commands
    ]
    try:
        wait_for(lambda: contact.exists() and contact.read_text().endswith("}"), processes[0])
        address = contact.read_text().split('"address": "')[1].split('"')[0]
        summary("denoise", "in.npy", "a.npy", "--scheduler", address, cwd=source.parent)
    finally:
        for process in processes:
            process.kill()
            process.wait()
    np.testing.assert_array_equal(np.load(source.with_name("a.npy")), expected)
