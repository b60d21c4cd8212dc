"""What a video stream and its first frame tell of the whole: its layout, and how it is played."""

from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import numpy as np

from clearstack.storage.formats.video.decoding import decoded
from clearstack.storage.formats.video.pixels import FULL_RANGE, filter_graph, pixel_layout
from clearstack.storage.model.clip import Playback
from clearstack.storage.model.layout import Layout

PROGRESSIVE, TOP_FIRST, BOTTOM_FIRST = 1, 2, 3
LATE = 0.25  # seconds: a clock that starts sooner is only delayed by its encoder
_PLACES = 8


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
    listed = " and ".join(f"{aspect.numerator}:{aspect.denominator}" for aspect in stated)
    return [f"{path} has pixels of the aspects {listed}, and an output has only one: split it there"]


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
    rate = Fraction(stream.guessed_rate or stream.average_rate or 25)
    stated = stream.frames if stream.frames < (container.size or 0) else 0  # a live AVI states a huge number
    length = stated or max(round(_seconds(container, stream) * min(stream.average_rate or rate, 2 * rate)), 1)
    order = stream.codec_context.field_order
    interlaced = bool(first.interlaced_frame or order > PROGRESSIVE)
    layout = replace(
        pixel_layout(first.format.name, length, first.height, first.width), interlaced=interlaced
    )
    matrix = first.side_data.get("DISPLAYMATRIX")
    aspect = stream.sample_aspect_ratio or stream.codec_context.sample_aspect_ratio
    return layout, Playback(
        pixel_format=first.format.name,
        time_base=Fraction(stream.time_base),
        rate=rate,
        aspect=Fraction(aspect) if aspect else None,
        color_range=FULL_RANGE if first.format.name.startswith("yuvj") else int(first.color_range),
        colorspace=int(first.colorspace),
        color_primaries=int(first.color_primaries),
        color_trc=int(first.color_trc),
        field_order=_field_order(first) if interlaced and order <= PROGRESSIVE else order,
        display_matrix=np.frombuffer(bytes(matrix), np.int32).tolist() if matrix else None,
    )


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
    if sum(not s.disposition & av.stream.Disposition.attached_pic for s in container.streams.video) > 1:
        notes.append(
            f"of several video streams, the main one is stream {stream.index}, {first.width}x{first.height}"
        )
    if any(first.side_data.get(kind) for kind in ("MASTERING_DISPLAY_METADATA", "DOVI_METADATA")):
        notes.append("HDR colour tags are kept, but mastering-display and Dolby Vision metadata are not")
    return notes
