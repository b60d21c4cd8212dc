"""The streams that travel with a video: audio, subtitles, attachments and other pictures.

Each is copied untouched where the new container takes its codec, and converted where it does not.
All move with the video where its clock starts late.
"""

import io
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from functools import partial
from typing import Any

import av
from av.subtitles.subtitle import SubtitleSet

from clearstack.storage.formats.video.description import LATE
from clearstack.storage.model.errors import FileError

# From a packet of the source, which is empty at the end, to those to write.
Carrier = Callable[[Any], list[Any]]

_AUDIO = {"matroska": "flac", "mp4": "aac", "mov": "aac", "webm": "libopus"}
_SUBTITLES = {"matroska": "subrip", "mp4": "mov_text", "mov": "mov_text", "webm": "webvtt"}
_TEXT_CODECS = ("mov_text", "subrip", "srt", "ass", "ssa", "webvtt", "text")
_MILLISECOND = Fraction(1, 1000)


def add_companion(output: Any, stream: Any, notes: list[str]) -> Carrier | None:
    """Add a stream like `stream` to the output. What cannot be kept as it is goes into `notes`."""
    container = output.format.name
    codec = stream.codec_context.name if stream.codec_context else "unknown"
    label = f"stream {stream.index} ({stream.type}, {codec})"
    carrier: Callable[[Any, Any], list[Any]]
    cover = stream.type == "video" and stream.disposition & av.stream.Disposition.attached_pic
    if cover and container == "matroska":
        _attach_cover(output, stream)
        return None
    if _can_copy(container, stream):
        added, carrier = output.add_stream_from_template(stream, opaque=True), _copy
    elif stream.type == "audio" and stream.codec_context:
        rate = 48000 if container == "webm" else stream.codec_context.sample_rate
        added, carrier = (
            output.add_stream(_AUDIO[container], rate, layout=_channel_layout(stream)),
            _AudioTranscoder(),
        )
        added.codec_context.bit_rate = 96000 * stream.codec_context.channels
        notes.append(f"{label} is converted to {_AUDIO[container]}, since {container} cannot hold it")
    elif stream.type == "subtitle" and codec in _TEXT_CODECS:
        added = output.add_stream(_SUBTITLES[container], time_base=_MILLISECOND)
        stream.codec_context.open(strict=False)
        added.codec_context.subtitle_header = stream.codec_context.subtitle_header
        carrier = _transcode_subtitle
    elif stream.type in ("audio", "subtitle"):
        raise FileError(f"{label} cannot go into {container}: write a .mkv")
    else:
        if stream.metadata.get("handler_name") != "SubtitleHandler":  # the track that holds MP4's chapters
            notes.append(f"{label} is left out, since {container} cannot hold it")
        return None
    copy_tags(stream, added)
    return partial(carrier, added)


def clock_origin(first_frame: Fraction, time_base: Fraction, companions: Iterable[Any]) -> Fraction:
    """The second of the input that is 0 in the output: where the clock is late, its first stream's start.

    It falls on a tick of the video, whose clock is the coarsest.
    """
    starts = [first_frame]
    for stream in companions:
        if stream.start_time is None or stream.disposition & av.stream.Disposition.attached_pic:
            continue
        if stream.type != "subtitle" or stream.start_time > 0:  # a subtitle track may be padded back to 0
            starts.append(stream.start_time * stream.time_base)
    if first_frame >= 0 and min(starts) < LATE:  # sound may start before 0, to prime its decoder
        return Fraction(0)
    return min(starts) // time_base * time_base


def moved(packets: Iterable[Any], origin: Fraction) -> Iterator[Any]:
    """The packets on a clock that starts at `origin`."""
    for packet in packets:
        if origin and not packet.stream.disposition & av.stream.Disposition.attached_pic:
            ticks = round(origin / packet.time_base)
            if packet.stream.type == "subtitle" and (early := ticks - packet.pts) > 0:
                if (packet.duration or 0) <= early:
                    continue
                ticks, packet.duration = packet.pts, packet.duration - early
            packet.pts = None if packet.pts is None else packet.pts - ticks
            packet.dts = None if packet.dts is None else packet.dts - ticks
        yield packet


def moved_chapters(chapters: list[Any], origin: Fraction) -> list[Any]:
    """Chapters that all end before the clock starts were counted from the first frame, and stay."""
    if all(chapter["end"] * chapter["time_base"] <= origin for chapter in chapters):
        return chapters
    result = []
    for chapter in chapters:
        ticks = round(origin / chapter["time_base"])
        if chapter["end"] >= ticks:
            result.append(
                chapter | {"start": max(chapter["start"] - ticks, 0), "end": chapter["end"] - ticks}
            )
    return result


def copy_tags(source: Any, target: Any) -> None:
    """Tags that describe the old encoding would be wrong on a new one."""
    stale = "encoder", "duration", "bps", "number_of_", "_statistics_"
    brands = "major_brand", "minor_version", "compatible_"
    kept = {key: text for key, text in source.metadata.items() if not key.lower().startswith(stale + brands)}
    target.metadata.update(kept)
    if hasattr(source, "disposition"):
        target.disposition = source.disposition


def _can_copy(container: str, stream: Any) -> bool:
    """Muxers claim more codecs than they write, so only writing a header tells."""
    if stream.type == "data":
        return False
    if container == "mp4" and stream.codec_context and stream.codec_context.name.startswith("pcm"):
        return False  # few players know it there
    try:
        with av.open(io.BytesIO(), "w", format=container) as trial:
            trial.add_stream_from_template(stream, opaque=True)
            trial.start_encoding()
    except (av.FFmpegError, ValueError):
        return False
    return stream.type != "attachment" or container == "matroska"


def _attach_cover(output: Any, stream: Any) -> None:
    """Matroska keeps a cover as a file. Its one packet is the first that the source gives."""
    picture = bytes(next(stream.container.demux(stream)))
    kind = "png" if picture.startswith(b"\x89PNG") else "jpeg"
    output.add_attachment(stream.metadata.get("filename", f"cover.{kind}"), f"image/{kind}", picture)


def _channel_layout(stream: Any) -> str:
    """PCM often gives only a count, and encoders want the channels named."""
    name: str = stream.codec_context.layout.name
    return f"{stream.codec_context.channels}c" if name.endswith("channels") else name


def _copy(added: Any, packet: Any) -> list[Any]:
    if not packet.size:
        return []
    packet.stream = added
    return [packet]


class _AudioTranscoder:
    """A frame with no time, as the last that WMA gives, follows the one before."""

    def __init__(self) -> None:
        self._seconds = Fraction(0)

    def __call__(self, added: Any, packet: Any) -> list[Any]:
        frames = packet.decode()
        for frame in frames:
            frame.time_base = base = packet.stream.time_base
            frame.pts = round(self._seconds / base) if frame.pts is None else frame.pts
            self._seconds = frame.pts * base + Fraction(frame.samples, frame.sample_rate)
        ending = [] if packet.size else [None]
        return [encoded for frame in (*frames, *ending) for encoded in added.encode(frame)]


def _transcode_subtitle(added: Any, packet: Any) -> list[Any]:
    packets = []
    for line in packet.decode() if packet.size else []:
        duration = round((packet.duration or 0) * packet.time_base / _MILLISECOND)
        encoded = added.codec_context.encode_subtitle(SubtitleSet.create(line.ass, 0, duration))
        encoded.stream, encoded.time_base, encoded.duration = added, _MILLISECOND, duration
        encoded.pts = encoded.dts = round(packet.pts * packet.time_base / _MILLISECOND)
        packets.append(encoded)
    return packets
