"""Opening the main video stream of a file."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import av

from clearstack.storage.formats.video import CONTAINERS, TEXT_AS_VIDEO, reads_pictures
from clearstack.storage.formats.video.decoding import Video, damaged_at, decoded, offering_to_conceal
from clearstack.storage.formats.video.description import changing_aspect, described, joined_length, notes_on
from clearstack.storage.formats.video.index import Concealed, index_of, starts_with_lost
from clearstack.storage.formats.video.salvaging import Salvage
from clearstack.storage.formats.video.structure.demuxing import demuxed, main_stream, open_container
from clearstack.storage.formats.video.structure.flaws import Flaws
from clearstack.storage.formats.video.structure.losses import Damage
from clearstack.storage.formats.video.structure.programmes import later_streams, refuse_changing_codec
from clearstack.storage.formats.video.structure.wholeness import (
    doubts,
    lacks_index,
    refuse_incomplete,
    refuse_unwritten_end,
    whole_packets,
)
from clearstack.storage.formats.video.timing.joins import is_joinable
from clearstack.storage.model.choices import Opening
from clearstack.storage.model.clip import Clip, Concealing
from clearstack.storage.model.errors import DamagedVideoError, FileError
from clearstack.storage.places.playlists import listed_files
from clearstack.storage.places.zeros import tail_warnings

_STREAMED = ("mjpeg", "png", "bmp", "pgm", "ppm", "webp")  # of which one picture has a reader of its own
_LONGEST_OPENING = 16  # frames
_NO_INDEX = (
    "{}, and lacks the index of its frames (moov): copy or download it again, "
    "or if the recording broke off, rebuild the index with a tool such as untrunc"
)


def open_video(asked: Opening) -> Clip:
    """Open the main video stream. Its length is the container's estimate until the frames are decoded."""
    path, conceal = asked.path, asked.conceal
    try:
        return _opened(path, conceal, damaged=False)
    except DamagedVideoError as refusal:
        salvaged = _salvaged(path, conceal)
        if salvaged and conceal:
            return salvaged
        if not salvaged and lacks_index(path):
            raise FileError(_NO_INDEX.format(refusal.cause)) from refusal
        with offering_to_conceal(conceal if salvaged else None):
            raise


def _salvaged(path: Path, conceal: bool | None) -> Clip | None:
    """It is also tried to see whether concealing is worth offering."""
    with suppress(FileError):
        return None if conceal is None else _opened(path, conceal, damaged=True)
    return None


def _opened(path: Path, conceal: bool | None, *, damaged: bool) -> Clip:
    listed, framing = listed_files(path), None
    if not damaged:
        _refuse_incomplete_segments(listed)
        framing = refuse_incomplete(path)  # which may be why it would not open
    try:
        with open_container(path, damaged=damaged) as container:
            stream = main_stream(container)
            if stream is None or container.format.name in TEXT_AS_VIDEO:
                raise FileError(f"{path} has no video stream that can be decoded: check it in a player")
            refuse_changing_codec(path, stream)
            try:
                warnings, incomplete = _doubts(path, container, stream), False
                _refuse_incomplete_segments(listed * damaged)
            except DamagedVideoError as error:
                if not damaged:
                    raise
                warnings, incomplete = [f"{error.cause}, so frames and sound may be missing"], True
            found = _salvaged_opening(container, stream) if damaged else _opening(path, container, stream)
            if not (opening := list(itertools.islice(found, _LONGEST_OPENING))):
                raise DamagedVideoError(f"{path} has no frame that can be decoded", "check it in a player")
            first = opening[-1]
            layout, playback = described(container, stream, first)
            start, context = stream.start_time or 0, stream.codec_context
            end = start + (stream.duration or 0)
            lag = int(context.reorder_depth) if damaged else first.dts or 0
            origin = lag if container.format.name == "avi" else None
            notes = notes_on(container, stream, first)
            codec, lossy = context.codec.canonical_name, context.codec.lossy or layout.colour == "yuv"
            predicted = not context.codec.intra_only
            streams = [
                f"{s.index}: {s.type}, {s.codec_context.name if s.codec_context else 'unknown'}"
                for s in container.streams
            ]
            warnings += later_streams(path, container) + changing_aspect(path, container, stream)
            joined = joined_length(path, playback) if is_joinable(container) else None
    except av.FFmpegError as error:
        cause = f"{path} is not a video that can be read ({error.strerror})"
        if not (framing or path.suffix.lower() in CONTAINERS):
            raise FileError(f"{cause}: give a video, a .npy, a zarr or a folder of pictures") from error
        refuse_unwritten_end(path)
        raise DamagedVideoError(cause, "check it in a player, or copy it again") from error
    video = Video(
        path, codec, layout, playback, opening[0].pts, end, origin, start, conceal, damaged, incomplete
    )
    concealing = Concealing(predicted, partial(starts_with_lost, video)) if conceal else None
    frames = Concealed(video).frames if conceal else video.frames
    clip = Clip(
        layout, frames, seek=frames, index=partial(index_of, video), playback=playback, container=path
    )
    clip = replace(clip, streams=streams, notes=notes, warnings=warnings, lossy=lossy, concealing=concealing)
    if joined:
        clip = replace(clip, layout=replace(layout, length=joined), seek=None)
    return replace(clip, files=listed and [path, *listed])


def _refuse_incomplete_segments(files: Sequence[Path]) -> None:
    for file in files:
        refuse_incomplete(file, "mpegts" * (file.suffix.lower() == ".ts"))


def _doubts(path: Path, container: Any, stream: Any) -> list[str]:
    if reads_pictures(container.format.name) and stream.codec_context.name not in _STREAMED:
        return tail_warnings([path])  # of a still picture
    return doubts(path, container, stream)


def _opening(path: Path, container: Any, stream: Any) -> Iterator[av.VideoFrame]:
    try:
        with whole_packets(path, container, stream, from_start=True) as packets:
            yield from itertools.islice(decoded(packets), 1)
    except av.FFmpegError as error:
        refuse_unwritten_end(path)
        raise damaged_at(path, 0, error) from error


def _salvaged_opening(container: Any, stream: Any) -> Iterator[av.VideoFrame]:
    """The frames up to the first that is sound, since a damaged one may misstate its size."""
    flaws, flawed = Flaws(stream.codec_context, container.format.name), list[bool]()

    def packets() -> Iterator[Any]:
        for packet in demuxed(container, stream, damaged=True):
            if packet.size:
                flawed.append(bool(flaws.of(packet)))
                yield packet

    for number, (frame, concealed) in Salvage(Damage(), picky=False).pictures(packets()):
        yield frame
        if not (concealed or flawed[number]):
            return
