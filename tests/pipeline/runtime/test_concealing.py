"""Runs on a damaged video: what they write, what they tell, and what they take up again."""

import json
import shutil

import av
import numpy as np
import pytest
from damage import beside, filmed, garbage, overwritten, packets

import clearstack
import videos
from clearstack.runtime.files import making
from clearstack.storage.formats.reading import open_clip
from clearstack.storage.model.errors import FileError
from commands import content, outcomes, summary, write_job

FAST = {"do": "denoise", "preset": "fast", "sigma": 10}
CONCEAL = {"on_damage": "conceal", "workers": 1}
OFFER = "--on-damage conceal"
LOST = [5, 6, 7, 20]
WARNING = "damaged.mov is damaged: concealed 4 frames (5-7, 20)"


def with_garbage(path, numbers):
    every = packets(path)
    for number in numbers:
        path = overwritten(path, every[number].pos, garbage(every[number].size))
    return path


@pytest.fixture
def source(tmp_path):
    return with_garbage(filmed(tmp_path / "prores.mov", range(24), size=(32, 48)), LOST)


def record_of(path):
    if path.suffix != ".mkv":
        return open_clip(path).record
    with av.open(str(path)) as container:
        return json.loads(container.metadata["CLEARSTACK"].removeprefix("clearstack:"))


@pytest.mark.parametrize("name", ["out.mkv", "out.zarr"])
@pytest.mark.parametrize("steps", [[], [FAST], [FAST, FAST]], ids=["convert", "one", "chain"])
def test_the_frames_are_listed_once_in_the_summary_and_in_the_record(source, steps, name):
    told = clearstack.process(source, target := source.with_name(name), steps, **CONCEAL)
    assert (told["frames"], told["concealed"], told["warnings"]) == (24, LOST, [WARNING])
    assert record_of(target)["warnings"] == [WARNING]


def test_each_file_of_a_long_folder_lists_those_of_its_part(tmp_path):
    source = with_garbage(filmed(tmp_path / "prores.mov", range(120), size=(32, 48)), [5, 100])
    assert clearstack.process(source, tmp_path / "out", FAST, **CONCEAL)["concealed"] == [5, 100]
    first, *_, last = sorted((tmp_path / "out").glob("*.png"))
    assert b"concealed 1 frame (5)" in first.read_bytes()
    assert b"concealed 1 frame (100)" in last.read_bytes()


def test_a_region_lists_its_own_by_their_numbers_in_the_input(source):
    told = clearstack.process(source, source.with_name("out.mkv"), FAST, region="6:12,:,:", **CONCEAL)
    assert (told["frames"], told["concealed"]) == (6, [6, 7])


def test_a_burst_lists_them(source):
    assert (
        clearstack.process(source, source.with_name("out.png"), {"do": "fuse"}, **CONCEAL)["concealed"]
        == LOST
    )


def test_the_command_and_its_log_list_them(source):
    log, target = source.with_name("log"), source.with_name("out.mkv")
    told = summary("denoise", source, target, "--preset=fast", "--workers=1", *OFFER.split(), "--log", log)
    events = [json.loads(line) for line in log.read_text().splitlines()]
    assert (
        told["concealed"]
        == next(event["concealed"] for event in events if event["event"] == "outcome")
        == LOST
    )
    assert [event["text"] for event in events if event["event"] == "warning"] == [WARNING]


def test_a_job_goes_on_once_it_has_the_key(source):
    (error,) = outcomes(write_job(source.parent, [source.name], "out/{stem}.mkv"))
    assert "damaged at frame 5" in error
    assert OFFER in error
    assert outcomes(write_job(source.parent, [source.name], "out/{stem}.mkv", 'on_damage = "conceal"')) == [
        "done"
    ]


@pytest.mark.parametrize("on_damage", ["stop", "conceal"])
def test_a_damaged_mask_is_refused_and_offers_nothing(source, on_damage):
    step = FAST | {"mask": source}
    with pytest.raises(FileError, match="damaged at frame 5") as refusal:
        clearstack.process(
            source.with_name("prores.mov"), source.with_name("a.mkv"), step, on_damage=on_damage
        )
    assert "on-damage" not in str(refusal.value)


def test_work_is_taken_up_after_damage_and_after_a_stop_and_changes_no_byte(tmp_path, monkeypatch):
    source = with_garbage(filmed(tmp_path / "h264.mp4", range(400), size=(32, 48)), [350])
    right = clearstack.process(source, tmp_path / "right.mkv", FAST, **CONCEAL)
    assert "later frames up to the next key frame" in right["warnings"][0]
    with pytest.raises(FileError, match=OFFER):
        clearstack.process(source, tmp_path / "out.mkv", FAST, workers=1)
    shutil.copytree(partial := next(tmp_path.glob("*partial")), tmp_path / "kept")
    assert clearstack.process(source, tmp_path / "out.mkv", FAST, **CONCEAL)["tiles_reused"]
    assert content(tmp_path / "out.mkv") == content(tmp_path / "right.mkv")

    (tmp_path / "out.mkv").unlink()
    (tmp_path / "kept").rename(partial)
    monkeypatch.setattr(making._Making, "_finish", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        clearstack.process(source, tmp_path / "out.mkv", FAST, **CONCEAL)
    monkeypatch.undo()
    again = clearstack.process(source, tmp_path / "out.mkv", FAST, **CONCEAL)
    assert (again["tiles_reused"], again["concealed"]) == (again["tiles"], right["concealed"])
    assert content(tmp_path / "out.mkv") == content(tmp_path / "right.mkv")


def sound_of(path):
    with av.open(str(path)) as container:
        return {bytes(one): one.pts * one.time_base for one in container.demux(audio=0) if one.size}


@pytest.mark.parametrize(
    ("name", "codec"),
    [("h264.mp4", "aac"), ("h264.mkv", "aac"), ("mpeg2.ts", "ac3"), ("mjpeg.avi", "pcm_s16le")],
)
def test_sound_stays_in_step_after_a_hole(tmp_path, name, codec):
    whole = filmed(tmp_path / name, sound=codec)
    size = whole.stat().st_size
    clearstack.process(whole, tmp_path / "right.mkv", [])
    clearstack.process(overwritten(whole, size // 3, garbage(size // 5)), tmp_path / "out.mkv", [], **CONCEAL)
    right, kept = sound_of(tmp_path / "right.mkv"), sound_of(tmp_path / "out.mkv")
    assert len(common := right.keys() & kept.keys()) > len(right) / 2
    assert max(abs(right[packet] - kept[packet]) for packet in common) < 0.002
    assert max(right, key=right.get) in kept
    times = ([frame.pts for frame in videos.frames(tmp_path / one)] for one in ("right.mkv", "out.mkv"))
    np.testing.assert_array_equal(*times)


@pytest.mark.parametrize("number", [3, 60])
def test_damaged_sound_that_must_be_converted_is_left_out(tmp_path, number):
    whole = filmed(tmp_path / "h264.mp4", sound="aac")
    packet = packets(whole, "audio")[number]
    damaged = overwritten(whole, packet.pos, b"\xff\0\1" * (packet.size // 3))
    with pytest.raises(FileError, match=f"damaged sound .*{OFFER}"):
        clearstack.process(damaged, tmp_path / "out.webm", [])
    assert clearstack.process(damaged, tmp_path / "out.webm", [], **CONCEAL)["concealed"] == []
    assert max(sound_of(tmp_path / "out.webm").values()) == pytest.approx(1.6, abs=0.05)


def test_a_packet_of_sound_with_a_stray_time_is_left_out(tmp_path):
    whole = filmed(tmp_path / "h264.mkv", sound="aac")
    flipped = bytearray(whole.read_bytes())
    flipped[packets(whole, "audio")[30].pos + 1] ^= 0x10
    clearstack.process(beside(whole, flipped), tmp_path / "out.mkv", [], **CONCEAL)
    assert len(sound_of(tmp_path / "out.mkv")) == len(sound_of(whole)) - 1
