"""Opening the main video stream of a file, and describing it."""

from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any

import av
import numpy as np

from clearstack.storage.formats.video import CONTAINERS, TEXT_AS_VIDEO
from clearstack.storage.formats.video.decoding import Video, decoded
from clearstack.storage.formats.video.demuxing import main_stream, open_container
from clearstack.storage.formats.video.index import index_of
from clearstack.storage.formats.video.pixels import FULL_RANGE, filter_graph, pixel_layout
from clearstack.storage.formats.video.wholeness import (
    doubts,
    refuse_incomplete,
    refuse_unwritten_end,
    whole_packets,
)
from clearstack.storage.model.choices import Opening
from clearstack.storage.model.clip import Clip, Playback
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.layout import Layout
from clearstack.storage.places.playlists import listed_files

PROGRESSIVE, TOP_FIRST, BOTTOM_FIRST = 1, 2, 3
LATE = 0.25  # seconds: a clock that starts sooner is only delayed by its encoder
_PLACES = 8


def open_video(asked: Opening) -> Clip:
    """Open the main video stream. Its length is the container's estimate until the frames are decoded."""
    path, listed = asked.path, listed_files(asked.path)
    for file in listed:
        refuse_incomplete(file, "mpegts" * (file.suffix.lower() == ".ts"))
    framing = refuse_incomplete(path)  # which may be why it would not open
    try:
        with open_container(path) as container:
            stream = main_stream(container)
            if stream is None or container.format.name in TEXT_AS_VIDEO:
                raise FileError(f"{path} has no video stream that can be decoded: give a video file")
            warnings = doubts(path, container, stream)
            with whole_packets(path, container, stream, from_start=True) as packets:
                first = next(decoded(packets), None)
            if first is None:
                raise FileError(f"{path} has no frame that can be decoded: check it in a player")
            layout, playback = _describe(container, stream, first)
            end = (stream.start_time or 0) + (stream.duration or 0)
            origin = first.dts or 0 if container.format.name == "avi" else None
            notes = _notes(container, stream, first)
            lossy = stream.codec_context.codec.lossy or layout.colour == "yuv"
            streams = [
                f"{s.index}: {s.type}, {s.codec_context.name if s.codec_context else 'unknown'}"
                for s in container.streams
            ]
            warnings += _changing_aspect(path, container, stream)
    except av.FFmpegError as error:
        if framing or path.suffix.lower() in CONTAINERS:
            refuse_unwritten_end(path)
        raise FileError(
            f"{path} is not a video that can be read ({error.strerror}): "
            "give a video, a .npy, a zarr or a folder of pictures"
        ) from error
    video = Video(path, layout, playback, first.pts, end, origin)
    index = partial(index_of, video)
    clip = Clip(layout, video.frames, seek=video.frames, index=index, playback=playback, container=path)
    return replace(
        clip, streams=streams, notes=notes, warnings=warnings, lossy=lossy, files=listed and [path, *listed]
    )


def _changing_aspect(path: Path, container: Any, stream: Any) -> list[str]:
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


def _describe(container: Any, stream: Any, first: av.VideoFrame) -> tuple[Layout, Playback]:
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


def _notes(container: Any, stream: Any, first: av.VideoFrame) -> list[str]:
    notes = []
    if sum(not s.disposition & av.stream.Disposition.attached_pic for s in container.streams.video) > 1:
        notes.append(
            f"of several video streams, the main one is stream {stream.index}, {first.width}x{first.height}"
        )
    if any(first.side_data.get(kind) for kind in ("MASTERING_DISPLAY_METADATA", "DOVI_METADATA")):
        notes.append("HDR colour tags are kept, but mastering-display and Dolby Vision metadata are not")
    return notes
