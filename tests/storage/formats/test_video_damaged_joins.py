"""Damage, joins and every container together: each flash keeps its beep."""

import numpy as np
import pytest
from damage import beside, garbage, overwritten, packets
from recordings import beeps, flashes, record, shown

import clearstack
from clearstack.storage.formats.reading import open_clip
from clearstack.storage.model.errors import FileError
from commands import told

OFFER = "--on-damage conceal"
FAST = {"do": "denoise", "preset": "fast", "sigma": 2}


def concealed(source, name="out.mkv", steps=()):
    clearstack.process(source, target := source.with_name(name), list(steps), on_damage="conceal", workers=1)
    return target


def assert_in_step(path, count):
    assert len(seen := flashes(path)) == count
    assert beeps(path) == pytest.approx(seen, abs=0.025)


def with_hole(path, first, stop, filling=garbage):
    """From one packet of the video up to another."""
    every = packets(path)
    return overwritten(path, every[first].pos, filling(every[stop].pos - every[first].pos))


@pytest.mark.parametrize("ending", [".mkv", ".mp4", ".avi", ".mxf", ".ts", ".y4m"])
@pytest.mark.parametrize(("name", "sound"), [("in.ts", "ac3"), ("in.mp4", "aac"), ("in.avi", "mp2")])
def test_a_concealed_video_reaches_every_container(tmp_path, name, sound, ending):
    start, codec = (0.04, "mpeg2video") if name == "in.avi" else (1, "libx264")
    whole = record(tmp_path / name, start, 60, flash=45, sound=sound, codec=codec)
    damaged = with_hole(whole, 12, 28)
    with pytest.raises(FileError, match=OFFER):
        clearstack.process(damaged, tmp_path / f"refused{ending}", [])
    times, bright = shown(result := concealed(damaged, f"out{ending}"))
    assert times - times[0] == pytest.approx(np.arange(60) / 25, abs=0.001)
    assert list(np.flatnonzero(bright)) == [45]
    if ending != ".y4m":
        clearstack.process(whole, right := tmp_path / f"right{ending}", [])
        assert beeps(result) - flashes(result) == pytest.approx(beeps(right) - flashes(right), abs=0.01)


@pytest.mark.parametrize("name", ["in.ts", "in.mkv"])
@pytest.mark.parametrize("hole", [(0, 5), (12, 28)])
def test_frames_that_are_made_up_for_are_no_pause_and_cost_no_sound(tmp_path, name, hole):
    damaged = with_hole(record(tmp_path / name, 0.12, 60, flash=45, grain=9), *hole, bytes)
    notes = told(damaged, result := tmp_path / "out.mxf", on_damage="conceal")
    assert len(shown(result)[0]) == open_clip(damaged, conceal=True).index().length
    assert not [note for note in notes if "is repeated" in note or "loses the" in note]


@pytest.mark.parametrize("ending", [".avi", ".mxf"])
def test_sound_that_alone_is_damaged_leaves_a_silence(tmp_path, ending):
    whole = record(tmp_path / "in.mp4", 0, sound="aac")
    packet = packets(whole, "audio")[8]
    damaged = overwritten(whole, packet.pos, b"\x3f" * packet.size)
    with pytest.raises(FileError, match=f"damaged sound .*{OFFER}"):
        clearstack.process(damaged, tmp_path / f"refused{ending}", [])
    assert beeps(concealed(damaged, f"out{ending}"), by_count=True) == pytest.approx([0.4], abs=0.003)


@pytest.mark.parametrize("filling", [bytes, garbage])
@pytest.mark.parametrize("joined", [False, True])
@pytest.mark.parametrize("codec", ["libx264", "mpeg2video"])
def test_a_long_hole_is_no_join(tmp_path, codec, joined, filling):
    other = record(tmp_path / "other.ts", codec=codec).read_bytes() * joined
    hollow = with_hole(record(tmp_path / "in.ts", 1, 400, flash=380, codec=codec), 40, 340, filling)
    damaged = beside(hollow, hollow.read_bytes() + other)
    with pytest.raises(FileError, match=OFFER):
        clearstack.process(damaged, tmp_path / "refused.mkv", [])
    assert open_clip(damaged, conceal=True).index().length == (None if joined else 400)
    times, bright = shown(result := concealed(damaged))
    assert np.diff(times) == pytest.approx(0.04, abs=0.0011)
    assert list(np.flatnonzero(bright)) == [380, 410][: 1 + joined]
    assert_in_step(result, 1 + joined)


@pytest.mark.parametrize("start", [1, 14, 3600])
@pytest.mark.parametrize("within", [188, 300], ids=["between packets", "within a packet"])
@pytest.mark.parametrize(("name", "steps"), [("out.mkv", [FAST]), ("out.avi", [])])
def test_a_recording_that_is_cut_in_a_frame_can_be_joined(tmp_path, name, steps, within, start):
    first = record(tmp_path / "a.ts", 1, 50, grain=35)
    second = record(tmp_path / "b.ts", start, grain=35).read_bytes()
    cut = first.read_bytes()[: packets(first)[40].pos + within]
    assert_in_step(result := concealed(beside(first, cut + second + second), name, steps), 3)
    assert 90 <= len(shown(result)[0]) <= 100


@pytest.mark.parametrize("start", [1, 14])
@pytest.mark.parametrize(("number", "within"), [(10, 188), (12, 0)])
@pytest.mark.parametrize("codec", ["libx264", "mpeg2video"])
def test_a_recording_that_starts_anywhere_can_be_joined(tmp_path, codec, number, within, start):
    first = record(tmp_path / "a.ts", grain=35, codec=codec)
    second = record(tmp_path / "b.ts", start, 50, flash=35, grain=35, codec=codec)
    rest = second.read_bytes()[packets(second)[number].pos + within :]
    assert_in_step(concealed(beside(first, first.read_bytes() + rest)), 2)


@pytest.mark.parametrize("start", [1, 2, 14])
def test_whole_recordings_are_joined_alike_with_and_without_it(tmp_path, start):
    first, second = record(tmp_path / "a.ts"), record(tmp_path / "b.ts", start)
    source = beside(first, first.read_bytes() + second.read_bytes())
    clearstack.process(source, plain := tmp_path / "plain.mkv", [])
    assert len(shown(plain)[0]) == 50
    np.testing.assert_array_equal(shown(result := concealed(source)), shown(plain))
    np.testing.assert_array_equal(beeps(result), beeps(plain))
