"""Recordings that were joined in one file keep their sound in step."""

import av
import numpy as np
import pytest
from recordings import beeps, flashes, joined, record, shown

import videos
from clearstack.settings.verbs import Denoise
from clearstack.storage.formats.reading import open_clip
from clearstack.storage.model.errors import FileError
from commands import convert, notes_for

WRAP = 2**33 / 90000
JOINS = {
    "back": [{}, {}, {}],
    "a little back": [{}, {"start": 1.92}],
    "forward": [{}, {"start": 3600}, {"start": 7200.013}],
    "far back": [{"start": 3600}, {"start": 2}, {"start": 3590}],
    "wraps": [{"start": WRAP - 0.2}, {}],
    "wraps later": [{"start": 30}, {"start": WRAP - 0.2}, {"start": 500}],
    "wraps as FFmpeg reads it": [{"start": 100}, {"start": 39.8}],
    "sound leads": [{"lead": 0.5}, {"lead": 0.3}, {"lead": 0.7}],
    "sound outlasts": [{"tail": 0.6}, {"tail": 0.2}, {}],
    "sound is short": [{"tail": -0.4}, {"start": 1.6, "lead": -0.2}, {}],
    "cut from a broadcast": [{"lead": 0.4, "tail": -0.4}] * 2,
}


def assert_in_step(path, count, within=0.003, **options):
    assert len(seen := flashes(path)) == count
    assert beeps(path, **options) == pytest.approx(seen, abs=within)


@pytest.mark.parametrize("kind", JOINS)
def test_each_flash_keeps_its_beep(tmp_path, kind):
    result = convert(joined(tmp_path / "in.ts", *JOINS[kind]), tmp_path / "a.mkv")
    assert_in_step(result, len(JOINS[kind]))
    times, _ = shown(result)
    assert len(times) == 25 * len(JOINS[kind])
    assert np.diff(times).max() < 0.8


@pytest.mark.parametrize(
    ("name", "sound"),
    [("a.mp4", "aac"), ("a.ts", "ac3"), ("a.webm", "aac"), ("a.mxf", "mp2"), ("a.avi", "ac3")],
)
def test_every_container_takes_joined_sound(tmp_path, name, sound):
    source = joined(tmp_path / "in.ts", {"sound": sound}, {"sound": sound, "lead": 0.3}, {"sound": sound})
    assert_in_step(convert(source, tmp_path / name), 3, 0.025)


@pytest.mark.parametrize("muxer", ["mpeg", "vob"])
@pytest.mark.parametrize("second", [{}, {"start": 900}, {"lead": 0.3}])
def test_a_joined_program_stream_is_in_step(tmp_path, muxer, second):
    first = {"muxer": muxer, "codec": "mpeg2video"}
    assert_in_step(convert(joined(tmp_path / "in.mpg", first, first | second, first), tmp_path / "a.mkv"), 3)


def test_many_joins_keep_the_rate_and_do_not_add_up(tmp_path):
    result = convert(joined(tmp_path / "in.ts", *[{"sound": "ac3"}] * 8), tmp_path / "a.mkv")
    assert np.diff(shown(result)[0]) == pytest.approx(0.04, abs=0.0011)
    assert_in_step(result, 8, 0.02, by_count=True)


def test_sound_that_changes_its_rate_at_a_join_is_converted(tmp_path):
    source = joined(tmp_path / "in.ts", {"sound": "aac"}, {"sound": "aac", "hertz": 32000}, {"sound": "aac"})
    assert "converted to flac" in notes_for(source, tmp_path / "a.mkv")[0]
    assert_in_step(convert(source, tmp_path / "a.mkv"), 3, 0.025, by_count=True)


def test_sound_may_overlap_where_the_picture_runs_on(tmp_path):
    source = joined(tmp_path / "in.ts", {"tail": 0.3}, {"start": 2.2, "lead": 0.2})
    assert_in_step(convert(source, tmp_path / "a.mkv"), 2)


def test_sound_beyond_its_picture_is_not_lost(tmp_path):
    result = convert(joined(tmp_path / "in.ts", {"tail": 0.6}, {"lead": 0.4}), tmp_path / "a.mkv")
    with av.open(result) as container:
        assert sum(frame.samples for frame in container.decode(audio=0)) >= 3 * 48000


@pytest.mark.parametrize("second", [{}, {"start": 3600}])
def test_a_restored_video_of_several_parts_is_in_step(tmp_path, second):
    source = joined(tmp_path / "in.ts", {"frames": 100}, second)
    assert_in_step(convert(source, tmp_path / "a.mkv", Denoise, preset="fast", sigma=2), 2)


def test_subtitles_move_with_their_recording(tmp_path):
    source = joined(tmp_path / "in.ts", *({"text": True, "start": start} for start in (1, 1, 600)))
    with av.open(result := convert(source, tmp_path / "a.mkv")) as container:
        times = [packet.pts / 1000 for packet in container.demux(subtitles=0) if packet.size]
    assert times == pytest.approx(flashes(result), abs=0.002)


@pytest.mark.parametrize("name", ["in.mkv", "in.mp4", "in.ts"])
@pytest.mark.parametrize("codec", ["libx264", "mpeg2video"])
def test_a_pause_under_running_sound_stays(tmp_path, name, codec):
    times = [*np.arange(5) / 25, *(12 + np.arange(10) / 25)]
    source = record(tmp_path / name, 0.12, times=times, codec=codec, sound="ac3", hertz=32000)
    result = convert(source, tmp_path / "a.mkv")
    assert np.diff(shown(result)[0]) == pytest.approx(np.diff(times), abs=0.0011)
    assert_in_step(result, 1, 0.012)


def test_a_still_between_two_encodings_stays_if_the_sound_runs_on(tmp_path):
    source = joined(tmp_path / "in.ts", {"tail": 12}, {"start": 14})
    result = convert(source, tmp_path / "a.mkv")
    assert np.diff(flashes(result)) == pytest.approx([13])
    assert_in_step(result, 2)


def test_a_time_lapse_is_no_series_of_joins(tmp_path):
    source = videos.write(tmp_path / "in.ts", videos.pictures(5), starts=range(0, 60000, 12000))
    assert np.diff(shown(convert(source, tmp_path / "a.mkv"))[0]) == pytest.approx(12)


def test_a_leap_does_not_count_as_length(tmp_path):
    assert open_clip(joined(tmp_path / "in.ts", {}, {"start": 36000})).layout.length == 50


@pytest.mark.parametrize("second", [{}, {"start": 3600}])
def test_a_region_beyond_a_join_has_the_right_frames(tmp_path, second):
    source = joined(tmp_path / "in.ts", {}, second)
    result = convert(source, tmp_path / "a.mkv", Denoise, preset="fast", sigma=2, region="20:40,:,:")
    times, bright = shown(result)
    assert times == pytest.approx(np.arange(20) / 25)
    assert list(np.flatnonzero(bright)) == [15]


@pytest.mark.parametrize("sound", ["pcm_s16le", "pcm_s24le", "pcm_f32le"])
@pytest.mark.parametrize(("name", "options"), [("a.mov", {}), ("a.mkv", {"on_damage": "conceal"})])
def test_a_gap_in_copied_pcm_becomes_silence(tmp_path, sound, name, options):
    source = tmp_path / "in.mkv"
    with av.open(str(source), "w") as output, av.open(record(tmp_path / "whole.mkv", 0.12)) as whole:
        video = output.add_stream_from_template(whole.streams.video[0])
        audio = output.add_stream(sound, 48000, layout="mono")
        for packet in (packet for packet in whole.demux(video=0) if packet.size):
            packet.stream = video
            output.mux(packet)
        for number in (0, 1, *range(7, 25)):
            samples = av.AudioFrame.from_ndarray(np.int16([[20000 * (number == 10)] * 1920]), "s16", "mono")
            samples.sample_rate, samples.pts = 48000, 1920 * (number + 3)
            output.mux(audio.encode(samples))
    assert_in_step(result := convert(source, tmp_path / name, **options), 1, by_count=True)
    with av.open(result) as container:
        assert container.streams.audio[0].codec_context.name == sound


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        ({"codec": "mpeg2video"}, "picture .* from H.264 to MPEG-2"),
        ({"sound": "aac"}, "sound .* from MP2 to AAC"),
        ({"sound": "ac3", "muxing": {"mpegts_flags": "system_b"}}, "sound .* from MP2 to AC-3"),
    ],
)
def test_a_codec_that_changes_at_a_join_is_refused(tmp_path, second, cause):
    with pytest.raises(FileError, match=cause):
        convert(joined(tmp_path / "in.ts", {}, second, {}), tmp_path / "a.mkv", on_damage="conceal")


def test_sound_that_changes_its_codec_does_not_hinder_the_frames_alone(tmp_path):
    result = convert(joined(tmp_path / "in.ts", {}, {"sound": "aac"}), tmp_path / "a.y4m")
    assert len(flashes(result)) == 2


def test_a_recording_in_other_streams_is_told_as_left_out(tmp_path):
    source = joined(tmp_path / "in.ts", {"frames": 200}, {"muxing": {"mpegts_start_pid": "512"}})
    assert "a stream of H.264 that its start lacks" in open_clip(source).warnings[0]
    assert not any("does not take it" in note for note in notes_for(source, tmp_path / "a.mkv"))
    assert not open_clip(joined(tmp_path / "alike.ts", {}, {})).warnings
