"""AVI, MXF, MPEG-TS and Y4M as outputs; what the notes say; and the advice in errors."""

import io
import re
from fractions import Fraction

import av
import numpy as np
import pytest
from recordings import beeps, flashes, record, shown

import videos
from clearstack.settings.verbs import Denoise
from clearstack.storage.formats.reading import open_clip
from clearstack.storage.formats.video.output.y4m import write_y4m, y4m_notes
from clearstack.storage.model.choices import Encoding
from clearstack.storage.model.errors import FileError
from commands import convert, notes_for
from scenes import psnr

NEW = ["a.avi", "a.mxf", "a.ts", "a.m2ts"]
WIDE = Fraction(32, 27)


def lumas(path):
    return np.stack([frame.to_ndarray(format="yuv420p")[: frame.height] for frame in videos.frames(path)])


def codecs(path):
    with av.open(path) as container:
        return [stream.codec_context.codec.canonical_name for stream in container.streams]


def y4m(path, tags, size=72 * 64):
    frames = np.random.default_rng(0).integers(0, 4, (3, size), np.uint8)
    path.write_bytes(f"YUV4MPEG2 W64 H48 {tags}\n".encode() + b"".join(b"FRAME\n" + bytes(f) for f in frames))
    return path


@pytest.mark.parametrize("name", NEW)
def test_the_default_loses_nothing_visible_and_keeps_aspect_and_fields(tmp_path, name):
    source = videos.write(tmp_path / "in.y4m", videos.pictures(6, sigma=0), codec="rawvideo")
    source.write_bytes(source.read_bytes().replace(b"F1000:1 Ip A0:0", b"F25:1 Ib A32:27", 1))
    result = convert(source, tmp_path / name)
    assert psnr(lumas(result), lumas(source)) > 42
    playback = open_clip(result).playback
    assert (playback.aspect, playback.field_order in (3, 5), playback.rate) == (WIDE, True, 25)


def test_an_mxf_of_tape_keeps_its_bottom_field_first(tmp_path):
    source = videos.write(tmp_path / "in.y4m", videos.pictures(2, 480, 720), codec="rawvideo")
    source.write_bytes(source.read_bytes().replace(b"F1000:1 Ip A0:0", b"F25:1 Ib A8:9", 1))
    assert notes_for(source, tmp_path / "a.mxf") == []
    assert b" Ib A8:9 " in convert(convert(source, tmp_path / "a.mxf"), tmp_path / "a.y4m").read_bytes()[:60]


def test_an_avi_keeps_any_planes_exactly_and_their_aspect(tmp_path):
    source = y4m(tmp_path / "in.y4m", "F25:1 Ip A8:9 C411")
    result = convert(source, tmp_path / "a.avi")
    np.testing.assert_array_equal(videos.samples(result), videos.samples(source))
    assert (codecs(result), open_clip(result).playback.aspect) == (["ffv1"], Fraction(8, 9))


@pytest.mark.parametrize(("matrix", "codec"), [(1, "dnxhd"), (5, "mpeg2video")])
def test_an_mxf_gets_a_codec_that_keeps_its_matrix(tmp_path, matrix, codec):
    source = videos.write(tmp_path / "in.mp4", videos.pictures(2, 128, 256, 2), tags={"colorspace": matrix})
    assert codecs(result := convert(source, tmp_path / "a.mxf")) == [codec]
    assert videos.frames(result)[0].colorspace == matrix
    assert psnr(lumas(result), lumas(source)) > 42


def test_the_fields_keep_their_own_colours_where_chroma_is_doubled(tmp_path):
    planes = np.full((72, 64), 128, np.uint8)
    planes[48:60].reshape(24, 32)[::2] = 60  # the top field's Cb
    (source := tmp_path / "in.y4m").write_bytes(b"YUV4MPEG2 W64 H48 F25:1 It\nFRAME\n" + planes.tobytes())
    blue = (
        videos.samples(convert(source, tmp_path / "a.mxf", codec="prores"))[0, 48 * 64 : 72 * 64].reshape(
            48, 32
        )
        / 4
    )
    assert np.abs(blue[::2] - 60).max() < 3 > np.abs(blue[1::2] - 128).max()


@pytest.mark.parametrize(
    ("tags", "size"),
    [
        ("F30000:1001 It A10:11 C420mpeg2 XYSCSS=420MPEG2 XCOLORRANGE=LIMITED", 72 * 64),
        ("F25:1 Ib A16:15 C420paldv XYSCSS=420PALDV", 72 * 64),
        ("F18:1 Ip A1:1 C420jpeg XYSCSS=420JPEG XCOLORRANGE=FULL", 72 * 64),
        ("F24:1 Ip A0:0 C422p10 XYSCSS=422P10", 192 * 64),
        ("F24:1 Ip A0:0 Cmono16 XCOLORRANGE=FULL", 96 * 64),
        ("F24:1 Ip A0:0 C444alpha XYSCSS=444", 192 * 64),
    ],
)
def test_y4m_is_given_back_byte_for_byte(tmp_path, tags, size):
    source = y4m(tmp_path / "in.y4m", tags, size)
    write_y4m(clip := open_clip(source), Encoding(), pipe := io.BytesIO())
    stored = convert(convert(source, tmp_path / "a.zarr"), tmp_path / "a.y4m")
    assert pipe.getvalue() == stored.read_bytes() == source.read_bytes()
    assert y4m_notes(clip, Encoding()) == []


def test_rgb_becomes_the_yuv_that_a_player_takes_y4m_for(tmp_path):
    np.save(source := tmp_path / "in.npy", videos.pictures(3))
    assert "from RGB by BT.601" in notes_for(source, tmp_path / "a.y4m")[-1]
    assert psnr(videos.rgb(convert(source, tmp_path / "a.y4m")), videos.pictures(3)) > 45


@pytest.mark.parametrize("name", NEW)
@pytest.mark.parametrize(
    "options", [{"sound": "aac", "lead": 0.3}, {"sound": "flac", "hertz": 44100, "lead": -0.2, "tail": -0.3}]
)
def test_sound_stays_in_step(tmp_path, name, options):
    result = convert(record(tmp_path / "in.mkv", **options), tmp_path / name)
    assert beeps(result) == pytest.approx(flashes(result), abs=0.003)
    assert len(shown(result)[0]) == 25


def test_an_avi_copies_sound_that_starts_with_the_picture(tmp_path):
    source = record(tmp_path / "in.mkv", sound="ac3")
    assert videos.sound(convert(source, tmp_path / "a.avi")) == videos.sound(source)
    assert notes_for(source, tmp_path / "b.avi") == []


def test_sound_that_is_cut_off_is_told(tmp_path):
    source = record(tmp_path / "in.mkv", sound="pcm_s16le", lead=0.3, tail=0.5)
    notes = " ".join(notes_for(source, tmp_path / "a.mxf"))
    assert re.findall(r"0\.\d+ s \w+", notes) == ["0.30 s before", "0.50 s after"]


@pytest.mark.parametrize("name", ["a.avi", "a.mxf", "a.y4m"])
@pytest.mark.parametrize(
    "steps", [[0.04] * 5 + [0.4] + [0.04] * 9, [0.04] * 7 + [0.02] * 8], ids=["pause", "faster"]
)
def test_a_variable_rate_keeps_its_times(tmp_path, name, steps):
    times = np.cumsum([0, *steps])
    source = record(tmp_path / "in.mkv", times=times, sound="pcm_s16le")
    result = convert(source, tmp_path / name)
    assert flashes(result) == pytest.approx([times[10]], abs=0.045)
    assert len(shown(result)[0]) >= len(times)
    assert "rate" in " ".join(notes_for(source, tmp_path / name))
    if name != "a.y4m":
        assert beeps(result) == pytest.approx([times[10]], abs=0.003)


def test_an_mxf_repeats_frames_up_to_a_standard_rate(tmp_path):
    np.save(source := tmp_path / "in.npy", np.full((3, 48, 64), [[[40]], [[120]], [[200]]], np.uint8))
    frames = videos.frames(convert(source, tmp_path / "a.mxf", fps="15"))
    assert [frame.time * 30 for frame in frames] == pytest.approx(range(6))
    assert [frame.to_ndarray(format="gray").mean() for frame in frames] == pytest.approx(
        [40, 40, 120, 120, 200, 200], abs=2
    )


@pytest.mark.parametrize("name", ["a.avi", "a.mxf", "a.ts", "a.y4m"])
def test_a_long_video_is_joined_from_parts_with_its_record(tmp_path, name):
    times = [*np.arange(96) / 25, *np.arange(100, 104) / 25]
    source = record(tmp_path / "in.mkv", times=times, sound="flac")
    result = convert(source, tmp_path / name, Denoise, preset="fast", sigma=2)
    assert np.ptp(shown(result)[0]) == pytest.approx(times[-1])
    assert (b'clearstack:{"version"' in result.read_bytes().replace(b"\0", b"")) == (name in NEW[:2])
    if name != "a.y4m":
        assert beeps(result) == pytest.approx(flashes(result), abs=0.003)


@pytest.mark.parametrize(
    ("name", "codec", "written"),
    [("a.avi", "mpeg4", "mpeg4"), ("a.mxf", "h264", "h264"), ("a.ts", "mpeg2", "mpeg2video")],
)
def test_a_codec_is_honoured(tmp_path, name, codec, written):
    result = convert(record(tmp_path / "in.ts"), tmp_path / name, codec=codec)
    assert codecs(result)[0] == written
    assert beeps(result) == pytest.approx(flashes(result), abs=0.003)


@pytest.mark.parametrize(
    ("name", "given"),
    [
        ("a.mkv", {"codec": "dnxhr"}),
        ("a.mkv", {"codec": "ffv1", "crf": 9}),
        ("a.webm", {"codec": "ffv1", "crf": 9}),
        ("a.webm", {"codec": "nothing"}),
        ("a.ts", {"codec": "ffv1"}),
        ("a.mxf", {"codec": "hevc"}),
        ("a.y4m", {"codec": "h264", "crf": 9}),
    ],
)
def test_all_advice_is_new_and_works(tmp_path, name, given):
    source = videos.write(tmp_path / "in.mkv", videos.pictures(2))
    with pytest.raises(FileError) as refusal:
        convert(source, tmp_path / name, **given)
    for way in str(refusal.value).rpartition(": ")[2].split(", or "):
        if way.startswith("leave out"):
            changes = [(name, {key: value for key, value in given.items() if f"--{key}" not in way})]
        elif way.startswith("use --codec"):
            changes = [(name, given | {"codec": codec}) for codec in re.split(", | or ", way[12:])]
        else:
            assert way == "write a .mkv"
            changes = [("a.mkv", given)]
        for other, options in changes:
            assert (other, options) != (name, given)
            convert(source, tmp_path / other, overwrite=True, **options)


def test_notes_name_only_what_the_input_has(tmp_path):
    bare = videos.write(tmp_path / "bare.mkv", videos.pictures())
    full = videos.write(tmp_path / "full.mp4", videos.pictures(), extras=["aac", "mov_text", "chapters"])
    assert notes_for(bare, tmp_path / "a.npy") == notes_for(full, tmp_path / "a.mkv") == []
    assert "keep the sound, subtitles and chapters" in notes_for(full, tmp_path / "a.npy")[0]
    subtitles, rest = notes_for(full, tmp_path / "a.ts")
    assert "mov_text) is left out" in subtitles
    assert rest.endswith(": the chapters and the tag title")


def with_surround(path, codec, layout):
    """Only the last channel has a tone."""
    with av.open(str(path), "w") as output:
        video = output.add_stream("ffv1", 25, width=64, height=48)
        audio = output.add_stream(codec, 48000, layout=layout)
        samples = np.zeros((9600, audio.codec_context.channels), np.int16)
        samples[:, -1] = 16000 * np.sin(np.arange(9600) / 10)
        tone = av.AudioFrame.from_ndarray(samples.reshape(1, -1), "s16", layout)
        tone.sample_rate, tone.pts = 48000, 0
        output.mux([*audio.encode(tone), *audio.encode(None)])
        for _ in range(5):
            output.mux(video.encode(av.VideoFrame.from_ndarray(np.zeros((48, 64), np.uint8), "gray")))
        output.mux(video.encode(None))
    return path


def test_the_surround_of_a_broadcast_reaches_webm(tmp_path):
    source = with_surround(tmp_path / "in.mkv", "ac3", "5.1(side)")
    with av.open(convert(source, tmp_path / "a.webm")) as result:
        samples = np.hstack([frame.to_ndarray() for frame in result.decode(audio=0)])
    assert list(samples.std(1) > 0.1) == [False] * 5 + [True]


def test_sound_that_an_encoder_refuses_is_named_as_the_cause(tmp_path):
    with pytest.raises(FileError, match=r"ac3 in a \.m2ts cannot hold sound of 8 channels: write a \.mkv"):
        convert(with_surround(tmp_path / "in.mkv", "flac", "7.1"), tmp_path / "a.m2ts")
