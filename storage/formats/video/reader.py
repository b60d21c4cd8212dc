"""Opening the main video stream of a file."""

from dataclasses import replace
from functools import partial

import av

from clearstack.storage.formats.video import CONTAINERS, TEXT_AS_VIDEO
from clearstack.storage.formats.video.decoding import Video, decoded
from clearstack.storage.formats.video.demuxing import main_stream, open_container
from clearstack.storage.formats.video.description import changing_aspect, described, joined_length, notes_on
from clearstack.storage.formats.video.index import index_of
from clearstack.storage.formats.video.timing.joins import is_joinable
from clearstack.storage.formats.video.wholeness import (
    doubts,
    refuse_incomplete,
    refuse_unwritten_end,
    whole_packets,
)
from clearstack.storage.model.choices import Opening
from clearstack.storage.model.clip import Clip
from clearstack.storage.model.errors import FileError
from clearstack.storage.places.playlists import listed_files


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
            layout, playback = described(container, stream, first)
            end = (stream.start_time or 0) + (stream.duration or 0)
            origin = first.dts or 0 if container.format.name == "avi" else None
            notes = notes_on(container, stream, first)
            lossy = stream.codec_context.codec.lossy or layout.colour == "yuv"
            streams = [
                f"{s.index}: {s.type}, {s.codec_context.name if s.codec_context else 'unknown'}"
                for s in container.streams
            ]
            warnings += changing_aspect(path, container, stream)
            joined = joined_length(path, playback) if is_joinable(container) else None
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
    if joined:
        clip = replace(clip, layout=replace(layout, length=joined), seek=None)
    return replace(
        clip, streams=streams, notes=notes, warnings=warnings, lossy=lossy, files=listed and [path, *listed]
    )
