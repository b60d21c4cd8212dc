"""What a video stream and its first frame tell of the whole: its layout, and how it is played."""

import io
import re
import struct
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import av.bitstream
import numpy as np

from clearstack.storage.formats.video.decoding import decoded
from clearstack.storage.formats.video.pixels import FULL_RANGE, filter_graph, pixel_layout
from clearstack.storage.formats.video.structure.demuxing import is_cover
from clearstack.storage.formats.video.timing import timecodes
from clearstack.storage.formats.video.timing.joins import recordings_of, seems_joined
from clearstack.storage.model.clip import Hdr, Playback, Timecode
from clearstack.storage.model.errors import listed
from clearstack.storage.model.layout import Layout

PROGRESSIVE, TOP_FIRST, BOTTOM_FIRST = 1, 2, 3
LATE = 0.25  # seconds: a clock that starts sooner is only delayed by its encoder
_PLACES = 8
_MASTERING, _LIGHT = struct.Struct("20i2i"), struct.Struct("2I")  # as FFmpeg holds them
_SITING = re.compile(rb"\x55\xb7\x81([\1\2])\x55\xb8\x81([\1-\3])")  # Matroska's, across and down
_DYNAMIC_HDR = {
    "Dolby Vision": ("DOVI_METADATA", "DOVI_RPU_BUFFER"),
    "HDR10+": ("DYNAMIC_HDR_PLUS",),
    "HDR Vivid": ("DYNAMIC_HDR_VIVID",),
}


def changing_aspect(path: Path, container: Any, stream: Any) -> list[str]:
    """A broadcast may change between 4:3 and 16:9 with each programme. A few places are looked at."""
    if container.format.name not in ("mpegts", "mpeg") or not stream.duration:
        return []
    aspects = {stream.codec_context.sample_aspect_ratio, stream.sample_aspect_ratio}
    for place in range(_PLACES):
        with suppress(av.FFmpegError):
            container.seek((stream.start_time or 0) + stream.duration * place // _PLACES, stream=stream)
            if next(decoded(container.demux(stream)), None):
                aspects.add(stream.codec_context.sample_aspect_ratio)
    if len(stated := sorted(filter(None, aspects))) < 2:
        return []
    both = " and ".join(f"{aspect.numerator}:{aspect.denominator}" for aspect in stated)
    return [f"{path} has pixels of the aspects {both}, and an output has only one: split it there"]


def joined_length(path: Path, playback: Playback) -> int | None:
    """The frames of a file of several recordings, whose clock tells neither their number nor their places."""
    recordings = recordings_of(path) if seems_joined(path) else []
    frames = (
        round((last - first) * playback.time_base * playback.rate) + 1 for first, last, *_ in recordings
    )
    return sum(frames) if len(recordings) > 1 else None


def _seconds(container: Any, stream: Any) -> Fraction:
    if stream.duration and container.format.name != "matroska,webm":
        return Fraction(stream.duration * stream.time_base)
    seconds, start = (
        Fraction(time or 0, av.time_base) for time in (container.duration, container.start_time)
    )
    # Some muxers state when a clock that starts late ends, and others how long it runs.
    states_end = container.format.name in ("matroska,webm", "flv", "nut") and LATE < start < seconds
    return seconds - start if states_end else seconds


def described(container: Any, stream: Any, first: av.VideoFrame) -> tuple[Layout, Playback]:
    playback = playback_of(container, stream, first)
    rate, interlaced = playback.rate, playback.field_order > PROGRESSIVE
    stated = stream.frames if stream.frames < (container.size or 0) else 0  # a live AVI states a huge number
    length = stated or max(round(_seconds(container, stream) * min(stream.average_rate or rate, 2 * rate)), 1)
    layout = pixel_layout(first.format.name, length, first.height, first.width)
    return replace(layout, interlaced=interlaced), playback


def playback_of(container: Any, stream: Any, first: av.VideoFrame) -> Playback:
    rate, order = Fraction(stream.guessed_rate or stream.average_rate or 25), stream.codec_context.field_order
    if first.interlaced_frame:  # its word counts: MXF means the opposite of others by two of the orders
        own = _field_order(first)
        order = order if order > PROGRESSIVE and order % 2 == own % 2 else own
    matrix = first.side_data.get("DISPLAYMATRIX")
    aspect = stream.sample_aspect_ratio or stream.codec_context.sample_aspect_ratio
    return Playback(
        pixel_format=first.format.name,
        time_base=Fraction(stream.time_base),
        rate=rate,
        aspect=Fraction(aspect) if aspect else None,
        color_range=FULL_RANGE if first.format.name.startswith("yuvj") else int(first.color_range),
        colorspace=int(first.colorspace),
        color_primaries=int(first.color_primaries),
        color_trc=int(first.color_trc),
        field_order=order,
        display_matrix=np.frombuffer(bytes(matrix), np.int32).tolist() if matrix else None,
        chroma_location=_chroma_location(stream) if first.format.chroma_height(2) == 1 else 0,
        hdr=_hdr(first),
        timecode=_timecode(container, stream, rate),
    )


def _hdr(frame: av.VideoFrame) -> Hdr:
    """A decoder gives it with each frame, whether the stream or the container had it."""
    hdr = Hdr()
    if display := frame.side_data.get("MASTERING_DISPLAY_METADATA"):
        *terms, has_primaries, has_luminance = _MASTERING.unpack_from(bytes(display))
        values = [above / (below or 1) for above, below in zip(terms[::2], terms[1::2], strict=True)]
        hdr = Hdr(values[:8] if has_primaries else None, values[8:] if has_luminance else None)
    if light := frame.side_data.get("CONTENT_LIGHT_LEVEL"):
        hdr = hdr._replace(light=list(_LIGHT.unpack_from(bytes(light))))
    return hdr


def _timecode(container: Any, stream: Any, rate: Fraction) -> Timecode | None:
    places = stream, container, *container.streams.data
    labels = (text for one in places for key, text in one.metadata.items() if key.lower() == "timecode")
    return next(filter(None, (timecodes.parsed(label, rate) for label in labels)), None)


def _chroma_location(stream: Any) -> int:
    """PyAV does not tell it, but the header of a Matroska copy does."""
    header, lenient = io.BytesIO(), {"strict": "unofficial"}
    with suppress(av.FFmpegError), av.open(header, "w", "matroska", container_options=lenient) as copy:
        av.bitstream.BitStreamFilterContext("null", stream, copy.add_mux_stream("ffv1"))  # of any codec
        copy.start_encoding()
    if not (found := _SITING.search(header.getvalue())):
        return 0
    return ord(found[1]) + {2: 0, 1: 2, 3: 4}[ord(found[2])]


def _field_order(frame: av.VideoFrame) -> int:
    """DV says it only in a flag of each frame, which only a filter can read."""
    frames = {"width": frame.width, "height": frame.height, "format": frame.format, "time_base": Fraction(1)}
    graph = filter_graph("select", "eq(interlace_type,BOTTOMFIRST)", **frames)
    graph.push(frame)
    try:
        graph.pull()
    except av.BlockingIOError:
        return TOP_FIRST
    return BOTTOM_FIRST


def notes_on(container: Any, stream: Any, first: av.VideoFrame) -> list[str]:
    notes = []
    if sum(not is_cover(one) for one in container.streams.video) > 1:
        notes.append(
            f"of several video streams, the main one is stream {stream.index}, {first.width}x{first.height}"
        )
    if lost := [name for name, kinds in _DYNAMIC_HDR.items() if any(map(first.side_data.get, kinds))]:
        notes.append(f"the metadata of {listed(lost)}, which changes from scene to scene, is left out")
    return notes
