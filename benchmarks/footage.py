"""Noisy inputs of any length and format, made from a short clean clip."""

from pathlib import Path

import av
import numpy as np

import clips
from clearstack.storage.model.layout import Array
from processes import clearstack

_KEY_FRAMES = 50


def film(path: Path, clean: Array, shape: tuple[int, int, int], sigma: float = 8, seed: int = 0) -> Path:
    """H.264 as a camera writes it: a key frame every two seconds, and the noise still in it."""
    length, height, width = shape
    frames, rng = (
        clips.resized(clean, (min(length, 2 * len(clean) - 2), height, width)),
        np.random.default_rng(seed),
    )
    options = {"crf": "16", "preset": "veryfast", "g": str(_KEY_FRAMES)}
    with av.open(str(path), "w") as output:
        stream = output.add_stream("libx264", 25, options, width=width, height=height)
        for t in range(length):
            planes = av.VideoFrame.from_ndarray(np.ascontiguousarray(frames[t % len(frames)]), "rgb24")
            values = planes.to_ndarray(format="yuv420p")
            noisy = (values + sigma * rng.standard_normal(values.shape, np.float32)).round().clip(0, 255)
            output.mux(stream.encode(av.VideoFrame.from_ndarray(noisy.astype(np.uint8), "yuv420p")))
        output.mux(stream.encode(None))
    return path


def looped(path: Path, source: Path, length: int) -> Path:
    """The first group of pictures of a film, again and again."""
    with av.open(str(source)) as given, av.open(str(path), "w") as output:
        stream = output.add_stream_from_template(video := given.streams.video[0])
        group = [packet for packet, _ in zip(given.demux(video), range(_KEY_FRAMES), strict=False)]
        for turn in range(length // _KEY_FRAMES):
            shift = int(turn * _KEY_FRAMES / (video.average_rate * video.time_base))
            for packet in group:
                copy = av.Packet(bytes(packet))
                copy.pts, copy.dts, copy.duration = packet.pts + shift, packet.dts + shift, packet.duration
                copy.stream, copy.time_base, copy.is_keyframe = stream, packet.time_base, packet.is_keyframe
                output.mux(copy)
    return path


def scan(path: Path, clean: Array, shape: tuple[int, int, int], *options: str) -> Path:
    """A volume of 16 bits, in the format that its name and the options of `convert` give."""
    noisy = clips.with_noise(clips.resized(clean[..., 1], shape), 8)
    np.save(raw := path.with_name(f"{path.name}.raw.npy"), (8 * noisy.clip(0)).astype(np.uint16))
    clearstack("convert", raw, path, "--kind", "volume", *options)
    raw.unlink()
    return path
