"""HDR10's metadata and the timecode reach every output that can hold them."""

import json
import struct
from fractions import Fraction

import av
import numpy as np
import pytest

import videos
from clearstack.settings.verbs import Denoise, Upscale
from clearstack.storage.formats.reading import open_clip
from clearstack.storage.formats.video.timing import timecodes
from clearstack.storage.model.clip import Timecode
from commands import convert, notes_for

DISPLAY = "master-display=G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,50)"
VALUES = [0.68, 0.32, 0.265, 0.69, 0.15, 0.06, 0.3127, 0.329, 0.005, 1000]
NTSC = Fraction(30000, 1001)


def write(path, codec, length, rate=25, options=None, timecode=None):
    with av.open(str(path), "w") as output:
        output.metadata.update({"timecode": timecode} if timecode else {})
        video = output.add_stream(codec, rate, options, width=80, height=64)
        video.pix_fmt = "yuv420p10le" if codec == "libx265" else "yuv420p"
        for number in range(length):
            frame = av.VideoFrame.from_ndarray(np.full((64, 80), 60 + number, np.uint8), "gray")
            frame.pts = number
            output.mux(video.encode(frame))
        output.mux(video.encode(None))
    return path


def hdr10(path, length=3, parameters=f"{DISPLAY}:max-cll=1000,400"):
    return write(path, "libx265", length, options={"x265-params": f"log-level=none:{parameters}"})


def metadata(frame):
    display, light = map(frame.side_data.get, ("MASTERING_DISPLAY_METADATA", "CONTENT_LIGHT_LEVEL"))
    terms = np.frombuffer(bytes(display), np.int32)[:20] if display else None
    return display and list(terms[::2] / terms[1::2]), light and struct.unpack("2I", bytes(light))


def bare_key_frames(path):
    """Decoded without what the container says."""
    with av.open(path) as container:
        stream = container.streams.video[0]
        for packet in container.demux(stream):
            if packet.size and packet.is_keyframe:
                decoder = av.CodecContext.create(stream.codec_context.name, "r")
                decoder.extradata = stream.codec_context.extradata
                yield from (*decoder.decode(packet), *decoder.decode(None))


@pytest.mark.parametrize(
    ("name", "codec"),
    [
        *[("a.mkv", codec) for codec in ("ffv1", "h264", "av1")],
        *[("a.mp4", "hevc"), ("a.mp4", "vp9"), ("a.mov", "prores"), ("a.webm", "vp9"), ("a.ts", "hevc")],
    ],
)
def test_hdr10_survives_there_and_back(tmp_path, name, codec):
    source, step = hdr10(tmp_path / "in.ts"), 3e-5 if codec == "av1" else 1e-9  # AV1 counts in powers of 2
    assert not [note for note in notes_for(source, tmp_path / name, codec) if "HDR" in note]
    result = convert(source, tmp_path / name, codec=codec)
    assert metadata(videos.frames(result)[0]) == (pytest.approx(VALUES, abs=step), (1000, 400))
    assert metadata(videos.frames(convert(result, tmp_path / "back.ts"))[0]) == (VALUES, (1000, 400))


@pytest.mark.parametrize("codec", ["h264", "hevc", "av1"])
def test_every_part_has_it_in_its_stream(tmp_path, codec):
    source = hdr10(tmp_path / "in.mp4", 98)
    result = convert(source, tmp_path / "a.mp4", Denoise, preset="fast", sigma=2, codec=codec)
    found = list(map(metadata, bare_key_frames(result)))
    assert found == [(pytest.approx(VALUES, abs=3e-5), (1000, 400))] * max(len(found), 2)


@pytest.mark.parametrize("name", ["a.mp4", "a.mov"])
def test_hevc_has_the_tag_that_apple_plays(tmp_path, name):
    source = hdr10(tmp_path / "in.mkv", 100)
    with av.open(convert(source, tmp_path / name, Denoise, codec="hevc", preset="fast", sigma=2)) as result:
        assert result.streams.video[0].codec_tag == "hvc1"
        assert len(list(result.decode(video=0))) == 100


def test_it_survives_a_store_a_region_and_upscaling(tmp_path):
    store = convert(hdr10(tmp_path / "in.mp4"), tmp_path / "a.zarr", Denoise, preset="fast", sigma=2)
    result = convert(store, tmp_path / "a.mkv", Upscale, factor=2, region="1:2,0:32,0:32", codec="ffv1")
    assert metadata(videos.frames(result)[0]) == (VALUES, (1000, 400))


def test_a_display_alone_gains_no_light_level(tmp_path):
    source = hdr10(tmp_path / "in.ts", parameters=f"{DISPLAY}:cll=0")
    assert metadata(videos.frames(convert(source, tmp_path / "a.mp4", codec="hevc"))[0]) == (VALUES, None)


@pytest.mark.parametrize("name", ["a.mxf", "a.y4m", "a.avi"])
def test_a_note_tells_just_what_is_lost(tmp_path, name):
    source, codec = hdr10(tmp_path / "in.mp4"), "ffv1" if name == "a.avi" else None
    notes = " ".join(notes_for(source, tmp_path / name, codec))
    display, light = metadata(videos.frames(convert(source, tmp_path / name, codec=codec))[0])
    assert ("mastering display" in notes, "content light" in notes) == (not display, not light)
    assert display == (VALUES if name == "a.mxf" else None)
    assert "HDR10" in notes_for(source, tmp_path / "a.npy")[0]


def test_a_plain_store_has_nothing_new(tmp_path):
    store = convert(write(tmp_path / "in.mp4", "libx264", 2), tmp_path / "a.zarr")
    stated = json.loads((store / "zarr.json").read_text())["attributes"]["clearstack"]
    assert stated.keys() == {"format", "layout", "made_by", "geometry", "packing", "playback", "channels"}
    assert list(stated["playback"])[-1] == "display_matrix"


def timecode_of(path):
    with av.open(path) as container:
        tags = container.metadata | container.streams.video[0].metadata
    return {key.lower(): text for key, text in tags.items()}.get("timecode")


@pytest.mark.parametrize("name", ["a.mov", "a.mp4", "a.mxf", "a.mkv", "a.avi"])
def test_the_timecode_is_kept_and_not_said_to_be_lost(tmp_path, name):
    source = write(tmp_path / "in.mov", "libx264", 3, NTSC, timecode="10:20:30;05")
    assert not [note for note in notes_for(source, tmp_path / name) if "left out" in note]
    result = convert(source, tmp_path / name)
    assert timecode_of(result) == timecode_of(convert(result, tmp_path / "back.mov")) == "10:20:30;05"


@pytest.mark.parametrize(
    ("rate", "first", "later"), [(25, "23:59:59:22", "00:00:00:02"), (NTSC, "01:00:59;27", "01:01:00;04")]
)
def test_a_region_starts_at_its_own_timecode(tmp_path, rate, first, later):
    store = convert(write(tmp_path / "in.mov", "libx264", 8, rate, timecode=first), tmp_path / "a.zarr")
    for number, source in enumerate([tmp_path / "in.mov", store]):
        result = convert(
            source, tmp_path / f"{number}.mov", Denoise, preset="fast", sigma=2, region="5:8,:,:"
        )
        assert timecode_of(result) == later


@pytest.mark.parametrize(("label", "is_told"), [("10:20:30:05", True), ("00:00:00:00", False)])
def test_pictures_tell_of_the_timecode_that_they_lack(tmp_path, label, is_told):
    source = write(tmp_path / "in.mov", "libx264", 2, timecode=label)
    assert any("timecode is left out" in note for note in notes_for(source, tmp_path / "f_%d.dpx")) == is_told


def test_drop_frame_labels_skip_two_in_nine_of_ten_minutes():
    labels = [
        f"00:{minute:02}:{second:02};{frame:02}"
        for minute in range(12)
        for second in range(60)
        for frame in range(30)
        if second or frame > 1 or minute % 10 == 0
    ]
    assert [timecodes.label(Timecode(n, True), NTSC, NTSC) for n in range(len(labels))] == labels
    assert [timecodes.parsed(label, NTSC).frames for label in labels] == list(range(len(labels)))


def test_hdr10_plus_is_told_as_lost(tmp_path):
    source = hdr10(tmp_path / "in.hevc", 1)
    assert not [note for note in open_clip(source).notes if "HDR" in note]
    # One window, with nothing in it: ITU-T T.35, by Samsung's code.
    payload = bytes.fromhex("b5003c00010401") + b"\x40" + b"\x01" * 3 + b"\x11" * 8 + b"\x40\x04\x04"
    message = b"\0\0\1\x4e\x01\x04" + bytes([len(payload)]) + payload + b"\x80"
    content = source.read_bytes()
    at = content.rindex(b"\0\0\1")
    source.write_bytes(content[:at] + message + content[at:])
    assert "HDR10+" in open_clip(source).notes[0]
