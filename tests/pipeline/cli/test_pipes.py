"""Y4M on standard input and standard output, between real processes."""

import json
import os
import pty
import signal
import subprocess
import threading
from fractions import Fraction

import numpy as np
import pytest

import videos
from clearstack.runtime.plan import PART
from clearstack.storage.formats.reading import open_clip
from clearstack.storage.model.errors import FileError
from commands import CLEARSTACK, convert
from scenes import as_bytes, noisy, pan

QUICK = "--preset", "fast", "--sigma", 8
HEADER = b"YUV4MPEG2 W48 H32 F30000:1001 Ip A16:15 C420mpeg2\n"


def stream(length):
    return HEADER + b"".join(
        b"FRAME\n" + frame.tobytes() for frame in as_bytes(noisy(pan(length, 48, 48, (0, 1)), 8))
    )


def command(*words):
    return [*CLEARSTACK, *map(str, words)]


def piped(folder, *words, given=b""):
    return subprocess.run(command(*words), input=given, capture_output=True, cwd=folder, timeout=600)


@pytest.fixture(scope="module")
def long(tmp_path_factory):
    """A stream of several parts, and what a run from file to file makes of it."""
    folder = tmp_path_factory.mktemp("long")
    (folder / "in.y4m").write_bytes(given := stream(2 * PART + 20))
    assert piped(folder, "denoise", "in.y4m", "out.y4m", *QUICK).returncode == 0
    return given, (folder / "out.y4m").read_bytes()


def test_a_run_between_two_pipes_equals_one_on_files(tmp_path, long):
    given, expected = long
    done = piped(tmp_path, "denoise", "-", "-", *QUICK, "--json", "--quiet", "--scratch", ".", given=given)
    assert done.stdout == expected != given
    assert json.loads(done.stderr)["frames"] == 2 * PART + 20
    assert not list(tmp_path.iterdir())


def test_workers_in_other_processes_need_no_pipe(tmp_path, long):
    from distributed import LocalCluster

    given, expected = long
    with LocalCluster(n_workers=1, host="127.0.0.1", protocol="tcp://", dashboard_address=None) as cluster:
        more = "--scheduler", cluster.scheduler_address, "--scratch", tmp_path
        assert piped(tmp_path, "denoise", "-", "-", *QUICK, *more, given=given).stdout == expected


@pytest.mark.parametrize(
    ("verb", "name"), [("denoise", "out.zarr"), ("convert", "out.npy"), ("convert", "out.mkv")]
)
def test_a_pipe_reaches_any_format(tmp_path, long, verb, name):
    given, restored = long
    (tmp_path / "truth.y4m").write_bytes(restored if verb == "denoise" else given)
    more = QUICK * (verb == "denoise") + ("--codec", "ffv1") * (name == "out.mkv")
    assert piped(tmp_path, verb, "-", name, *more, given=given).returncode == 0
    expected = convert(tmp_path / "truth.y4m", tmp_path / "truth.npy")
    np.testing.assert_array_equal(np.load(convert(tmp_path / name, tmp_path / "back.npy")), np.load(expected))
    if playback := open_clip(tmp_path / name).playback:
        assert playback.aspect == Fraction(16, 15)
        assert float(playback.rate) == pytest.approx(29.97, 1e-4)


@pytest.mark.parametrize(
    ("tags", "size"),
    [
        ("W17 H9 F25:1 It A1:1 C420jpeg", 243),
        ("W8 H6 F50:1 Ib A0:0 C422p10", 192),
        ("W8 H6 F24:1 Ip A1:1 Cmono16", 96),
    ],
)
def test_a_conversion_passes_every_sample_and_tag(tmp_path, tags, size):
    frames = b"".join(
        b"FRAME\n" + np.random.default_rng(n).integers(0, 4, size, np.uint8).tobytes() for n in range(3)
    )
    given = f"YUV4MPEG2 {tags}\n".encode() + frames.replace(b"FRAME\n", b"FRAME Xnote\n", 1)
    header, _, rest = piped(tmp_path, "convert", "-", "-", given=given).stdout.partition(b"\n")
    assert set(tags.split()) <= set(header.decode().split())
    assert rest == frames


def test_a_file_goes_out_with_a_note_on_its_sound_and_a_file_may_be_named_with_a_dash(tmp_path):
    videos.write(tmp_path / "in.mkv", videos.pictures(), extras=["aac"])
    (tmp_path / "in.mkv").rename(tmp_path / "-")
    done = piped(tmp_path, "denoise", "./-", "-", "--strength", 0)
    (tmp_path / "out.y4m").write_bytes(done.stdout)
    np.testing.assert_array_equal(videos.samples(tmp_path / "out.y4m"), videos.samples(tmp_path / "-"))
    assert b"(audio, aac) is left out" in done.stderr
    assert b"wrote -: 10 frames" in done.stderr


def test_an_endless_stream_is_held_back_and_a_closed_pipe_ends_the_run(tmp_path):
    words = command("denoise", "-", "-", "--strength", 0, "--sigma", 8, "--workers", 1, "--scratch", tmp_path)
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    process, part, fed = subprocess.Popen(words, bufsize=0, **pipes), stream(PART)[len(HEADER) :], [0]

    def feed():
        with pytest.raises(BrokenPipeError):  # noqa: PT012
            process.stdin.write(HEADER)
            while True:
                process.stdin.write(part)
                fed[0] += 1

    (thread := threading.Thread(target=feed)).start()
    taken, ahead, held = 0, [], []
    while taken < 12 * len(part):
        taken += len(process.stdout.read(len(part)))
        ahead.append(fed[0] - taken / len(part))
        held.append(sum(len(names) for _, _, names in os.walk(tmp_path)))
    process.stdout.close()
    assert process.wait(60) == 1
    thread.join()
    assert max(ahead) < 7
    assert max(held[len(held) // 2 :]) < 1.5 * max(held[: len(held) // 2])
    assert process.stderr.read().decode().endswith("standard output has closed it: see what it reports\n")
    assert not list(tmp_path.iterdir())


def test_a_signal_ends_a_run_that_waits_for_its_input(tmp_path):
    process = subprocess.Popen(
        command("denoise", "-", tmp_path / "out.mkv"), stdin=subprocess.PIPE, stderr=subprocess.PIPE
    )
    process.stdin.write(stream(PART))  # which returns once the run reads
    process.stdin.flush()
    process.send_signal(signal.SIGTERM)
    assert process.wait(60) == 130
    assert b"a run on a pipe cannot go on" in process.communicate()[1]
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("verb", ["convert", "denoise"])
def test_a_stream_that_is_cut_off_is_refused_or_concealed(tmp_path, verb):
    given = stream(10)[:-100]
    refused = piped(tmp_path, verb, "-", "out.y4m", given=given)
    assert b"ends within frame 9" in refused.stderr
    assert b"--on-damage conceal" in refused.stderr
    assert not list(tmp_path.iterdir())
    done = piped(tmp_path, verb, "-", "-", "--on-damage", "conceal", given=given)
    assert done.stdout.count(b"FRAME\n") == 10
    assert b"standard input is damaged: concealed 1 frame (9)" in done.stderr
    done = piped(tmp_path, verb, "-", "out.mkv", "--on-damage", "conceal", "--quiet", given=given)
    assert done.stderr.count(b"concealed 1 frame") == 1


@pytest.mark.parametrize(
    ("given", "words", "cause"),
    [
        (b"", "denoise - out.mkv", "standard input is empty"),
        (b"\x1aE\xdf\xa3" * 99, "denoise - out.mkv", "is not Y4M: pipe in Y4M, as from ffmpeg"),
        (HEADER, "denoise - out.mkv", "a header and no frame"),
        (HEADER.replace(b"Ip", b"Im"), "convert - out.mkv", "cannot be read"),
        (stream(2) * 2, "convert - out.mkv", "where frame 2 should start"),
        (HEADER.replace(b"420mpeg2", b"444ps"), "convert - -", "of the format 444ps"),
        (HEADER.replace(b"420mpeg2", b"mono14"), "convert - -", "of the format mono14"),
        (b"YUV4MPEG2 W3 H2 C420p10\n" + (b"FRAME\n" + bytes(18)) * 3, "convert - out.mkv", "an even width"),
        (stream(2), "denoise - - --codec ffv1", "uncompressed Y4M"),
        (b"", "denoise - out.mkv --report a.html", "which a pipe cannot give"),
        (b"", "denoise - out.mkv --region 0:4", "--region is not for standard input"),
        (b"", "reconstruct - out.npy", "standard input is one video"),
        (b"", "inspect -", "which a pipe cannot give"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_a_pipe_cannot_do_is_refused(tmp_path, given, words, cause):
    done = piped(tmp_path, *words.split(), given=given)
    assert (done.returncode, done.stdout) == (1, b"")
    assert cause in done.stderr.decode()
    assert not list(tmp_path.iterdir())


def test_a_file_of_floats_is_not_taken_for_a_damaged_one(tmp_path):
    (path := tmp_path / "in.y4m").write_bytes(b"YUV4MPEG2 W8 H8 C444ps\n" + (b"FRAME\n" + b"?" * 768) * 2)
    with pytest.raises(FileError, match="of the format 444ps"):
        open_clip(path, conceal=True)


@pytest.mark.parametrize("end", ["input", "output"])
def test_a_terminal_is_refused(end):
    leader, terminal = pty.openpty()
    ends = {"stdin": terminal} if end == "input" else {"input": stream(2), "stdout": terminal}
    done = subprocess.run(command("convert", "-", "-"), stderr=subprocess.PIPE, timeout=600, **ends)
    os.close(leader), os.close(terminal)
    assert f"standard {end} is a terminal".encode() in done.stderr
