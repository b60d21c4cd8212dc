from fractions import Fraction

import av
import numpy as np
import pytest

import videos
from clearstack.storage.formats.reading import open_clip
from clearstack.storage.model.errors import FileError
from commands import convert
from scenes import psnr

QUARTER_TURN = [0, -65536, 0, 65536, 0, 0, 0, 0, 1 << 30]
TAGS = {"color_range": 2, "colorspace": 9, "color_primaries": 9, "color_trc": 18}


@pytest.mark.parametrize(
    "pixels", ["yuv420p", "yuv422p10le", "yuv444p12le", "yuv411p", "gray", "gray16le", "gbrp10le", "yuva420p"]
)
@pytest.mark.parametrize("size", [(48, 64), (35, 51)])
def test_every_sample_survives_a_zarr_and_ffv1(tmp_path, pixels, size):
    source = videos.write(tmp_path / "in.mkv", videos.pictures(5, *size), codec="ffv1", pixels=pixels)
    result = convert(convert(source, tmp_path / "middle.zarr"), tmp_path / "out.mkv", codec="ffv1")
    assert videos.frames(result)[0].format.name == pixels
    np.testing.assert_array_equal(videos.samples(result), videos.samples(source))


@pytest.mark.parametrize(
    ("name", "codec"), [("a.mkv", None), ("a.mp4", None), ("a.webm", None), ("a.mp4", "hevc")]
)
def test_the_usual_codecs_lose_nothing_visible(tmp_path, name, codec):
    source = videos.write(tmp_path / "in.mp4", videos.pictures(sigma=0))
    assert psnr(videos.samples(convert(source, tmp_path / name, codec=codec)), videos.samples(source)) > 42


def test_crf_trades_size_for_quality(tmp_path):
    source = videos.write(tmp_path / "in.mp4", videos.pictures())
    assert (
        convert(source, tmp_path / "a.mkv", crf=35).stat().st_size
        < convert(source, tmp_path / "b.mkv").stat().st_size / 3
    )


@pytest.mark.parametrize("route", [["a.mkv"], ["a.mp4"], ["a.zarr", "a.mov"]])
def test_timestamps_tags_rotation_and_aspect_survive(tmp_path, route):
    starts = [0, 40, 50, 200, 233, 1000, 1001, 1100]
    tags = {**TAGS, "sample_aspect_ratio": Fraction(4, 3)}
    path = videos.write(
        tmp_path / "in.mp4", videos.pictures(8), starts=starts, tags=tags, matrix=QUARTER_TURN
    )
    for name in route:
        path = convert(path, tmp_path / name)
    frames = videos.frames(path)
    assert [round(1000 * frame.time) for frame in frames] == starts
    assert {name: getattr(frames[0], name) for name in TAGS} == TAGS
    assert frames[0].rotation == videos.frames(tmp_path / "in.mp4")[0].rotation != 0
    with av.open(str(path)) as container:
        assert container.streams.video[0].sample_aspect_ratio == Fraction(4, 3)


@pytest.mark.parametrize(("source", "text"), [("in.mp4", "mov_text"), ("in.mkv", "subrip")])
@pytest.mark.parametrize("target", ["out.mkv", "out.mp4"])
def test_sound_subtitles_and_chapters_survive(tmp_path, source, text, target):
    source = videos.write(tmp_path / source, videos.pictures(), extras=["flac", text, "chapters"])
    result = convert(source, tmp_path / target)
    assert videos.sound(result) == videos.sound(source)
    assert videos.subtitles(result) == videos.LINES
    with av.open(str(result)) as container:
        assert [chapter["metadata"]["title"] for chapter in container.chapters()] == ["One", "Two"]
        assert container.streams.audio[0].language == "fra"
        assert container.metadata["title"] == "A <title>"


@pytest.mark.parametrize("target", ["out.mp4", "out.webm"])
def test_sound_is_converted_where_it_cannot_be_copied(tmp_path, target):
    source = videos.write(tmp_path / "in.mov", videos.pictures(), extras=["pcm_s16le"])
    with av.open(str(convert(source, tmp_path / target))) as container:
        assert sum(frame.samples for frame in container.decode(audio=0)) == pytest.approx(19200, abs=1100)


@pytest.mark.parametrize("order", [2, 3])
def test_the_field_order_survives(tmp_path, order):
    source = videos.write(tmp_path / "in.mkv", videos.pictures(), codec="ffv1", tags={"field_order": order})
    result = open_clip(convert(source, tmp_path / "out.mkv"))
    assert result.layout.interlaced
    assert result.playback.field_order % 2 == order % 2


def test_dv_is_bottom_field_first(tmp_path):
    with av.open(str(tmp_path / "in.avi"), "w") as output:
        stream = output.add_stream("dvvideo", 25, width=720, height=576)
        output.mux([*stream.encode(av.VideoFrame(720, 576, "yuv420p")), *stream.encode(None)])
    assert open_clip(tmp_path / "in.avi").playback.field_order == 3


def test_an_array_of_a_video_is_upright_rgb(tmp_path):
    source = videos.write(
        tmp_path / "in.mp4", videos.pictures(sigma=0), pixels="yuv444p", matrix=QUARTER_TURN
    )
    turns = videos.frames(source)[0].rotation // 90
    assert (
        psnr(np.load(convert(source, tmp_path / "a.npy")), np.rot90(videos.pictures(sigma=0), turns, (1, 2)))
        > 40
    )


def test_frames_with_no_timing_take_the_rate_given(tmp_path):
    np.save(tmp_path / "in.npy", videos.pictures(4))
    result = convert(tmp_path / "in.npy", tmp_path / "out.mkv", fps="10")
    assert [frame.time for frame in videos.frames(result)] == [0, 0.1, 0.2, 0.3]
    np.testing.assert_array_equal(videos.rgb(result), videos.pictures(4))


@pytest.mark.parametrize(
    ("name", "codec"), [("in.mp4", "libx264"), ("in.mkv", "libx264"), ("in.avi", "mpeg4")]
)
@pytest.mark.parametrize("share", [0.1, 0.6, 0.98])
def test_a_truncated_video_is_refused(tmp_path, name, codec, share):
    path = videos.write(tmp_path / name, videos.pictures(), codec=codec)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(FileError, match="truncated"):
        open_clip(path)
