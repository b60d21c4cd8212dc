"""Videos long enough to pass through in parts."""

import json

import av
import numpy as np
import pytest

import videos
from commands import convert, summary
from scenes import psnr


@pytest.mark.parametrize("length", [192, 205])
def test_parts_give_the_pixels_and_the_times_of_the_whole(tmp_path, length):
    starts = np.cumsum(np.random.default_rng(0).integers(1, 60, length)).tolist()
    source = videos.write(tmp_path / "in.mp4", videos.pictures(length), starts=starts, extras=["aac"])
    assert (
        summary("denoise", source, tmp_path / "a.mkv", "--codec", "ffv1", "--preset", "fast")["frames"]
        == length
    )
    summary("denoise", source, tmp_path / "b.zarr", "--preset", "fast")
    whole = convert(tmp_path / "b.zarr", tmp_path / "b.mkv", codec="ffv1")
    np.testing.assert_array_equal(videos.samples(tmp_path / "a.mkv"), videos.samples(whole))
    assert [frame.time for frame in videos.frames(tmp_path / "a.mkv")] == [
        frame.time for frame in videos.frames(whole)
    ]
    assert videos.sound(tmp_path / "a.mkv") == videos.sound(source)


@pytest.mark.parametrize(
    ("name", "codec"), [("a.mp4", "h264"), ("a.mov", "hevc"), ("a.webm", "vp9"), ("a.mp4", "av1")]
)
def test_the_parts_of_each_codec_join(tmp_path, name, codec):
    starts = np.cumsum(np.random.default_rng(0).integers(1, 60, 98)).tolist()
    source = videos.write(tmp_path / "in.mp4", videos.pictures(98, 64, 64, sigma=0), starts=starts)
    summary("denoise", source, tmp_path / name, "--codec", codec, "--sigma", 0)
    assert psnr(videos.samples(tmp_path / name), videos.samples(source)) > 40
    assert [round(1000 * frame.time) for frame in videos.frames(tmp_path / name)] == starts
    with av.open(str(tmp_path / name)) as container:
        (stamp,) = (text for text in container.metadata.values() if text.startswith("clearstack:"))
    assert json.loads(stamp.partition(":")[2])["settings"]["sigma"] == 0
