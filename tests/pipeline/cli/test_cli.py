import os
import pty
import re
import socket
import subprocess
import sys

import numpy as np
import pytest

import videos
from clearstack.settings.resources import parse_size
from commands import CLEARSTACK, run, summary
from scenes import psnr


@pytest.fixture
def source(tmp_path):
    return videos.write(tmp_path / "noisy é 100%.mp4", videos.pictures(12, 96, 128, sigma=20), extras=["aac"])


def test_the_main_job_needs_no_option(source):
    done = run("denoise", source, target := source.with_name("clean.mkv"))
    assert done.returncode == 0, done.stderr
    assert re.search(r"restoring: 100% 12/12 frames, [\d.]+ frames/s, .* left", done.stderr)
    assert "12 frames of 128x96" in done.stdout
    truth = videos.pictures(12, 96, 128, sigma=0)
    assert psnr(videos.rgb(target), truth) > psnr(videos.rgb(source), truth) + 7
    assert videos.sound(target) == videos.sound(source)


def test_a_terminal_gets_a_bar(source):
    ours, theirs = pty.openpty()
    command = [*CLEARSTACK, "convert", source, source.with_name("a.zarr")]
    subprocess.run(command, stderr=theirs, env={**os.environ, "TERM": "xterm", "PYTHONUTF8": "1"}, check=True)
    assert "━━━" in os.read(ours, 1 << 16).decode()


def test_inspect_tells_what_it_is_and_its_noise(tmp_path):
    np.save(tmp_path / "in.npy", videos.pictures(12, 96, 128, sigma=15))
    facts = summary("inspect", tmp_path / "in.npy")
    assert (facts["kind"], facts["frames"], facts["height"], facts["width"]) == ("video", 12, 96, 128)
    np.testing.assert_allclose(facts["sigma"], 15, rtol=0.06)
    assert "128x96" in run("inspect", tmp_path / "in.npy").stdout


def test_the_demo_shows_a_gain(tmp_path):
    done = run("demo", tmp_path / "demo")
    before, after = map(float, re.findall(r"PSNR ([\d.]+)", done.stdout))
    assert before < 31
    assert after > before + 6
    (frame, *_) = videos.frames(tmp_path / "demo/noisy.mp4")
    assert frame.format.name == "yuv420p"
    assert b"crf=23.0" in (tmp_path / "demo/noisy.mp4").read_bytes()
    assert (tmp_path / "demo/before-after.png").is_file()
    assert done.stdout.endswith("report.html\n")


def test_help_imports_no_numerical_library():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *CLEARSTACK[1:], "denoise", "--help"],
        capture_output=True,
        text=True,
    )
    assert "--preset" in done.stdout
    assert not re.search(r"\| +(numpy|numba|dask|zarr|av)\b", done.stderr)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["missing.mp4", "out.mkv"], "does not exist"),
        (["text.mp4", "out.mkv"], "not a video"),
        (["empty.mp4", "out.mkv"], "not a video"),
        (["cut.mp4", "out.mkv"], "truncated"),
        (["in.mp4", "nowhere/out.mkv"], "does not exist"),
        (["in.mp4", "/proc/out.mkv"], "/proc"),
        (["in.mp4", "out.xyz"], "cannot be written"),
        (["in.mp4", "text.mp4"], "--overwrite"),
        (["in.mp4", "in.mp4", "--overwrite"], "input"),
        (["in.mp4"], "OUT"),
        (["in.mp4", "out.mkv", "--presett", "fast"], "--preset"),
        (["in.mp4", "out.mkv", "--preset", "slow"], "balanced"),
        (["in.mp4", "out.mkv", "--sigma", "nan"], "sigma"),
        (["in.mp4", "out.mkv", "--workers", "0"], "workers"),
        (["in.mp4", "out.mkv", "--memory", "lots"], "2GiB"),
        (["in.mp4", "out.mkv", "--memory", "10MB"], "--memory"),
        (["in.mp4", "out.mkv", "--codec", "nope"], "ffv1"),
        (["in.mp4", "out.webm", "--codec", "h264"], "webm"),
        (["in.mp4", "out.mkv", "--crf", "99"], "0 to 51"),
        (["in.mp4", "out.zarr", "--crf", "9"], "video outputs"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(tmp_path, words, cause):
    whole = videos.write(tmp_path / "in.mp4", videos.pictures()).read_bytes()
    contents = {"in.mp4": whole, "cut.mp4": whole[:-900], "text.mp4": b"words\n" * 99, "empty.mp4": b""}
    for name, content in contents.items():
        (tmp_path / name).write_bytes(content)
    done = run("denoise", *words, cwd=tmp_path)
    assert done.returncode in (1, 2)
    (line,) = done.stderr.splitlines()
    assert cause in line
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == contents


def test_an_absent_scheduler_is_named(source):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        done = run("denoise", source, source.with_name("a.mkv"), "--scheduler", address)
    assert done.returncode == 1
    assert (
        done.stderr == f"clearstack: no dask scheduler answers at {address}: start it, or check --scheduler\n"
    )


@pytest.mark.parametrize(("text", "size"), [("2GiB", 2 << 30), ("800 MB", 800_000_000), ("1.5g", 3 << 29)])
def test_sizes_are_read_as_people_write_them(text, size):
    assert parse_size(text) == size


def test_the_demo_keeps_a_file_that_only_has_one_of_its_names(tmp_path):
    (tmp_path / "noisy.mp4").write_text("a user's own")
    assert "other files" in run("demo", tmp_path).stderr
    assert (tmp_path / "noisy.mp4").read_text() == "a user's own"
