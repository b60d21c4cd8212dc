"""Videos with sound, and ways to damage them."""

from fractions import Fraction
from functools import cache

import av
import numpy as np

import videos

LENGTH, GROUP = 40, 10
# An encoder, its options, and its pixel format.
CODINGS = {
    "h264": ("libx264", {"x264-params": "b-adapt=0:scenecut=0:bframes=2:crf=12:threads=1"}, "yuv420p"),
    "hevc": (
        "libx265",
        {"x265-params": "log-level=none:scenecut=0:crf=12", "preset": "ultrafast"},
        "yuv420p",
    ),
    "mpeg2": ("mpeg2video", {"bf": "2", "b": "2M"}, "yuv420p"),
    "vp9": ("libvpx-vp9", {"cpu-used": "8", "b": "1M", "deadline": "realtime"}, "yuv420p"),
    "ffv1": ("ffv1", {"level": "3", "g": "1"}, "yuv420p"),
    "mjpeg": ("mjpeg", {"b": "2M"}, "yuvj420p"),
    "prores": ("prores", {}, "yuv422p10le"),
    "dv": ("dvvideo", {}, "yuv420p"),
}
_pictures = cache(videos.pictures)


def filmed(path, starts=range(LENGTH), *, sound=None, size=(64, 96), rate=25):
    """The name is a coding and a container, as h264.mp4."""
    codec, options, pixels = CODINGS[path.stem]
    muxing = {"movflags": "faststart"} if path.suffix in (".mp4", ".mov") else {}
    with av.open(str(path), "w", container_options=muxing) as output:
        video = output.add_stream(codec, rate, {"g": str(GROUP)} | options, width=size[1], height=size[0])
        video.pix_fmt, audio = pixels, sound and output.add_stream(sound, 48000, layout="mono")
        for rgb, start in zip(_pictures(len(starts), *size), starts, strict=True):
            frame = av.VideoFrame.from_ndarray(rgb, "rgb24")
            frame.pts, frame.time_base = start, 1 / Fraction(rate)
            output.mux(video.encode(frame))
            if audio:
                samples = 8000 * np.sin((1920 * start + np.arange(1920)) ** 1.1 / 20)
                tone = av.AudioFrame.from_ndarray(np.int16([samples]), "s16", "mono")
                tone.sample_rate, tone.pts = 48000, 1920 * start
                output.mux(audio.encode(tone))
        output.mux([*video.encode(None), *(audio.encode(None) if audio else ())])
    return path


def packets(path, kind="video"):
    """Those whose place in the file is known, in the order of decoding."""
    with av.open(str(path)) as container:
        return [one for one in container.demux(**{kind: 0}) if one.size and one.pos is not None]


def garbage(count):
    return np.random.default_rng(0).bytes(count)


def overwritten(path, start, content):
    """A damaged copy."""
    whole = path.read_bytes()
    return beside(path, (whole[:start] + content + whole[start + len(content) :])[: len(whole)])


def beside(path, content):
    (copy := path.with_name(f"damaged{path.suffix}")).write_bytes(content)
    return copy
