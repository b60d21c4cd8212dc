"""Video files made and read with PyAV alone, to check the product against."""

from fractions import Fraction

import av
import numpy as np
from av.subtitles.subtitle import SubtitleSet

from scenes import as_bytes, colour_pan, noisy

MILLISECOND = Fraction(1, 1000)
LINES = [(100, 200, "Héllo"), (320, 60, "there")]
_ASS_HEADER = b"[Script Info]\n[V4+ Styles]\nFormat: Name\nStyle: Default\n[Events]\n"


def pictures(length=10, height=48, width=64, sigma=10):
    return as_bytes(noisy(colour_pan(length, height, width), sigma))


def write(path, frames, *, codec="libx264", pixels="yuv420p", starts=None, tags=None, matrix=None, extras=()):
    """`extras` names codecs of audio and subtitles, and "chapters"."""
    with av.open(str(path), "w") as output:
        height, width = frames[0].shape[:2]
        options = {"crf": "4"} if codec == "libx264" else {}
        video = output.add_stream(codec, 25, options, width=width, height=height, time_base=MILLISECOND)
        video.pix_fmt = pixels
        for name, value in (tags or {}).items():
            setattr(video.codec_context, name, value)
        if matrix:
            video.set_display_matrix(matrix)
        packets = [packet for extra in extras for packet in _extra(output, extra)]
        output.metadata["title"] = "A <title>"
        for rgb, start in zip(frames, starts or range(0, 40 * len(frames), 40), strict=True):
            frame = av.VideoFrame.from_ndarray(rgb, "rgb24").reformat(format=pixels)
            frame.pts, frame.time_base = start, MILLISECOND
            packets += video.encode(frame)
        output.mux([*packets, *video.encode(None)])
    return path


def _extra(output, name):
    if name == "chapters":
        marks = enumerate([(0, 200, "One"), (200, 400, "Two")], 1)
        output.set_chapters(
            [
                {"id": n, "start": a, "end": b, "time_base": MILLISECOND, "metadata": {"title": t}}
                for n, (a, b, t) in marks
            ]
        )
        return []
    if av.Codec(name, "w").type == "audio":
        audio = output.add_stream(name, 48000, layout="mono")
        if name == "wmav2":  # which has no default
            audio.bit_rate = 128000
        audio.metadata["language"] = "fra"
        tone = av.AudioFrame.from_ndarray(np.int16([8000 * np.sin(np.arange(19200) / 9)]), "s16", "mono")
        tone.sample_rate, tone.pts = 48000, 0
        return [*audio.encode(tone), *audio.encode(None)]
    text, packets = output.add_stream(name, time_base=MILLISECOND), []
    text.codec_context.subtitle_header = _ASS_HEADER
    for start, duration, words in LINES:
        line = SubtitleSet.create(f"0,0,Default,,0,0,0,,{words}".encode(), 0, duration)
        packets.append(packet := text.codec_context.encode_subtitle(line))
        packet.stream, packet.time_base, packet.duration = text, MILLISECOND, duration
        packet.pts = packet.dts = start
    return packets


def frames(path):
    with av.open(str(path)) as container:
        return list(container.decode(video=0))


def rgb(path):
    return np.stack([frame.to_ndarray(format="rgb24") for frame in frames(path)])


def samples(path):
    """Every sample of every plane, in one row for each frame."""
    rows = []
    for frame in frames(path):
        dtype = np.dtype("u1" if frame.format.components[0].bits == 8 else "<u2")
        planes = [
            np.frombuffer(p, dtype).reshape(-1, p.line_size // dtype.itemsize)[: p.height, : p.width]
            for p in frame.planes
        ]
        rows.append(np.concatenate([plane.ravel() for plane in planes]))
    return np.stack(rows)


def sound(path):
    with av.open(str(path)) as container:
        return [bytes(packet) for packet in container.demux(audio=0) if packet.size]


def subtitles(path):
    with av.open(str(path)) as container:
        return [
            (
                round(1000 * p.pts * p.time_base),
                round(1000 * p.duration * p.time_base),
                line.dialogue.decode(),
            )
            for p in container.demux(subtitles=0)
            for line in (p.decode() if p.size else [])
        ]
