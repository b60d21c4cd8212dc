"""The streams that travel with a video: audio, subtitles, attachments and other pictures.

Each is copied untouched where the new container takes its codec, and converted where it does not.
All move with the video where its clock starts late.
"""

import io
import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from fractions import Fraction
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import av
from av.subtitles.subtitle import SubtitleSet

from clearstack.storage.formats.video import MKV, Container
from clearstack.storage.formats.video.damaged_sound import SoundError, blaming_input, without_damage
from clearstack.storage.formats.video.description import LATE
from clearstack.storage.formats.video.output import sound
from clearstack.storage.formats.video.output.encoding import UnfitError
from clearstack.storage.formats.video.output.track import Plan
from clearstack.storage.formats.video.structure.demuxing import demuxed, is_cover, main_stream, open_container
from clearstack.storage.formats.video.structure.programmes import refuse_changing_codec
from clearstack.storage.formats.video.structure.transport import LONGEST_PAUSE
from clearstack.storage.formats.video.timing.joins import (
    UNREAD,
    Timeline,
    is_joinable,
    seems_joined,
    timeline_of,
)

_TEXT_CODECS = ("mov_text", "subrip", "srt", "ass", "ssa", "webvtt", "text")
_MILLISECOND = Fraction(1, 1000)
_TRIAL_PACKETS = 50
_PADDING = 0.1  # seconds of sound beyond the picture, which an encoder may have added


class Companions:
    """The other streams of one output. What cannot be kept as it is goes into `notes`."""

    def __init__(
        self, output: Any, plan: Plan, path: Path, held: ExitStack, *, conceals: bool, trial: bool
    ) -> None:
        self.notes: list[str] = []
        self.source = held.enter_context(open_container(path, damaged=conceals))
        self._output, self._container, self._path, self._held = output, plan.container, path, held
        self._heard = plan.cadence.sounds if plan.cadence else {}
        self._conceals, self._trial = conceals, trial
        # By their index in the source: what takes a packet to those to write, and the streams of new sound.
        self._carriers: dict[int, Callable[[Any], Iterable[Any]]] = {}
        self._converted: dict[int, Any] = {}

    @cached_property
    def _timeline(self) -> Timeline:
        """It takes a pass through the file. A trial spares that, unless a glance shows a join."""
        if not is_joinable(self.source) or (self._trial and not seems_joined(self._path)):
            return UNREAD
        with open_container(self._path) as whole:
            return timeline_of(whole, main_stream(whole))

    def add(self, stream: Any) -> None:
        container, output, codec = self._container, self._output, _codec(stream)
        heard = self._heard.get(stream.index)
        if is_cover(stream) and container == MKV:
            _attach_cover(output, stream)
            return
        stamps = None
        if stream.type == "audio" and container.sound:
            refuse_changing_codec(self._path, stream)
            stamps = self._timeline.stamps.get(stream.index)
        unbroken = heard and heard.unbroken and not self._conceals  # which may leave packets out
        breaks = not unbroken if container.steady else stamps and stamps.changes
        if (fits := _can_copy(container, stream)) and (container.muxer == "mpegts" or not breaks):
            added = output.add_stream_from_template(stream, opaque=True)
            counted = self._conceals or container.muxer == "mov"  # which plays PCM by count, not by time
            self._carriers[stream.index] = _Copier(added, self._path, fills_gaps=counted)
        elif (
            stream.type == "audio"
            and container.sound
            and (_decodes(stream) or (stamps and stream.codec_context))
        ):
            added = self._converted[stream.index] = sound.add_sound(output, container, stream)
            self._tell_of_sound(stream, added.codec_context, fits=fits)
        elif stream.type == "subtitle" and container.text and codec in _TEXT_CODECS:
            added = output.add_stream(container.text, time_base=_MILLISECOND)
            stream.codec_context.open(strict=False)
            added.codec_context.subtitle_header = stream.codec_context.subtitle_header
            self._carriers[stream.index] = partial(_transcode_subtitle, added)
        else:
            self._leave_out(stream)
            return
        copy_tags(stream, added)

    def _tell_of_sound(self, stream: Any, encoder: Any, *, fits: bool) -> None:
        label, file = _label(stream), f"a {self._container.ending}"
        resampled = encoder.sample_rate != stream.codec_context.sample_rate
        if resampled or not (encoder.name == _codec(stream) and encoder.name.startswith("pcm")):
            form = encoder.name + f" at {encoder.sample_rate} Hz" * resampled
            cause = f"to stay in step in {file}" if fits else f"since {file} does not take it"
            cause = cause if _decodes(stream) else "since the start of the input does not tell its format"
            self.notes.append(f"{label} is converted to {form}, {cause}")
        if heard := self._heard.get(stream.index):
            cuts = {"before the first": heard.before, "after the last": heard.after * self._ends_with_video}
            self.notes += [
                f"{label} loses the {seconds:.2f} s {where} frame, for which {file} has no place"
                for where, seconds in cuts.items()
                if seconds > _PADDING
            ]

    @property
    def _ends_with_video(self) -> bool:
        return self._container.muxer == "mxf"

    def _leave_out(self, stream: Any) -> None:
        container, label = self._container, _label(stream)
        wanted = {"audio": container.sound, "subtitle": container.text}.get(stream.type)
        if wanted and _can_copy(MKV, stream):
            raise UnfitError(f"{label} cannot go into a {container.ending}")
        if _is_bookkeeping(stream):
            return
        if stream.type == "data":
            cause = "data streams are not copied"
        elif stream.type != "attachment" and not _decodes(stream):
            cause = "it cannot be read"
        else:
            cause = f"a {container.ending} does not take it"
        self.notes.append(f"{label} is left out, since {cause}")

    @property
    def streams(self) -> list[Any]:
        """Those of the source that are kept."""
        return [self.source.streams[index] for index in (*self._carriers, *self._converted)]

    def packets(
        self, start: Fraction | None = None, end: Callable[[], float] | None = None
    ) -> list[Iterator[Any]]:
        """Several runs, each in order of time. A steady container gives its video's start and length."""
        if not self.streams:
            return []
        carried = [self.source.streams[index] for index in self._carriers]
        packets = self._read(self.source, carried) if carried else ()
        runs: list[Iterator[Any]] = [
            (out for one in packets for out in self._carriers[one.stream.index](one))
        ]
        for index, added in self._converted.items():
            until = end if self._ends_with_video else None
            runs.append(sound.converted(self._alone(index), added, start, until))
        return [itertools.islice(run, _TRIAL_PACKETS if self._trial else None) for run in runs]

    def _alone(self, index: int) -> Iterator[Any]:
        """Converted sound is read at its own pace, so that a long silence in it holds no other back."""
        source = self._held.enter_context(open_container(self._path, damaged=self._conceals))
        for stream in source.streams:
            if stream.index != index:
                stream.discard = av.stream.Discard.all
        return self._read(source, [source.streams[index]])

    def _read(self, source: Any, streams: list[Any]) -> Iterator[Any]:
        """Damage is left out last, since the timeline knows a packet by its number."""
        packets = blaming_input(self._path, demuxed(source, *streams, damaged=self._conceals))
        packets = _before_any_jump(packets) if self._trial else self._timeline.retimed(packets)
        return without_damage(self._path, packets) if self._conceals else packets


def _before_any_jump(packets: Iterable[Any]) -> Iterator[Any]:
    """The first few packets, as far as they need no knowledge of the file's joins."""
    last: dict[int, int] = {}
    for packet in itertools.islice(packets, _TRIAL_PACKETS):
        if packet.dts is not None:
            step = packet.dts - last.get(packet.stream.index, packet.dts - 1)
            if not 0 < step * packet.time_base <= LONGEST_PAUSE:
                return
            last[packet.stream.index] = packet.dts
        yield packet


def beside_frames(path: Path) -> list[str]:
    """The kinds of things that a video file has, and that only another could keep."""
    names = {
        "audio": "sound",
        "subtitle": "subtitles",
        "video": "other pictures",
        "attachment": "attachments",
    }
    with open_container(path) as source:
        main = main_stream(source)
        kinds = {stream.type for stream in source.streams if stream.index != main.index}
        return [name for kind, name in names.items() if kind in kinds] + ["chapters"] * bool(
            source.chapters()
        )


def clock_origin(first_frame: Fraction, time_base: Fraction, companions: Iterable[Any]) -> Fraction:
    """The second of the input that is 0 in the output: where the clock is late, its first stream's start.

    It falls on a tick of the video, whose clock is the coarsest.
    """
    starts = [first_frame]
    for stream in companions:
        if stream.start_time is None or is_cover(stream):
            continue
        if stream.type != "subtitle" or stream.start_time > 0:  # a subtitle track may be padded back to 0
            starts.append(stream.start_time * stream.time_base)
    if first_frame >= 0 and min(starts) < LATE:  # sound may start before 0, to prime its decoder
        return Fraction(0)
    return min(starts) // time_base * time_base


def moved(packets: Iterable[Any], origin: Fraction) -> Iterator[Any]:
    """The packets on a clock that starts at `origin`."""
    for packet in packets:
        if origin and not is_cover(packet.stream):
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
    """Tags that describe the old encoding would be wrong on a new one. The timecode is set anew."""
    stale = "timecode", "encoder", "duration", "bps", "number_of_", "_statistics_"
    brands = "major_brand", "minor_version", "compatible_"
    kept = {key: text for key, text in source.metadata.items() if not key.lower().startswith(stale + brands)}
    target.metadata.update(kept)
    if hasattr(source, "disposition"):
        target.disposition = source.disposition


def _codec(stream: Any) -> str:
    return str(stream.codec_context.codec.canonical_name) if stream.codec_context else "unknown"


def _label(stream: Any) -> str:
    return f"stream {stream.index} ({stream.type}, {_codec(stream)})"


def _decodes(stream: Any) -> bool:
    """A broadcast may announce a stream that it sends only later, or never."""
    if not (context := stream.codec_context):
        return False
    return bool(context.sample_rate if stream.type == "audio" else stream.type != "video" or context.width)


def _is_bookkeeping(stream: Any) -> bool:
    """Whether it only holds MP4's chapters, a timecode or a DVD's navigation, none of which is a stream."""
    if stream.type != "data":
        return False
    tags = stream.metadata
    return (
        tags.get("handler_name") == "SubtitleHandler" or "timecode" in tags or stream.name == "dvd_nav_packet"
    )


def _can_copy(container: Container, stream: Any) -> bool:
    """Muxers claim more codecs than they write, so only writing a header tells."""
    if stream.type == "data" or (container.copied is not None and _codec(stream) not in container.copied):
        return False
    if container.muxer == "mp4" and _codec(stream).startswith("pcm"):
        return False  # few players know it there
    try:
        with av.open(io.BytesIO(), "w", format=container.muxer) as trial:
            trial.add_stream_from_template(stream, opaque=True)
            trial.start_encoding()
    except (av.FFmpegError, ValueError):
        return False
    return stream.type != "attachment" or container == MKV


def _attach_cover(output: Any, stream: Any) -> None:
    """Matroska keeps a cover as a file. Its one packet is the first that the source gives."""
    picture = bytes(next(stream.container.demux(stream)))
    kind = "png" if picture.startswith(b"\x89PNG") else "jpeg"
    output.add_attachment(stream.metadata.get("filename", f"cover.{kind}"), f"image/{kind}", picture)


class _Copier:
    def __init__(self, added: Any, path: Path, *, fills_gaps: bool) -> None:
        self._added, self._path = added, path
        self._gaps = sound.Gaps() if fills_gaps else None
        self._last: int | None = None

    def __call__(self, packet: Any) -> Iterator[Any]:
        if not packet.size:
            return
        if packet.dts is not None:
            if self._last is not None and packet.dts < self._last:  # a muxer would name no cause
                raise SoundError(
                    f"the clock of {_label(packet.stream)} in {self._path} goes back at "
                    f"{float(self._last * packet.time_base):.1f} s: split the file there"
                )
            self._last = packet.dts
        for one in itertools.chain(self._gaps.before(packet) if self._gaps else (), [packet]):
            one.stream = self._added
            yield one


def _transcode_subtitle(added: Any, packet: Any) -> list[Any]:
    packets = []
    for line in packet.decode() if packet.size else []:
        duration = round((packet.duration or 0) * packet.time_base / _MILLISECOND)
        encoded = added.codec_context.encode_subtitle(SubtitleSet.create(line.ass, 0, duration))
        encoded.stream, encoded.time_base, encoded.duration = added, _MILLISECOND, duration
        encoded.pts = encoded.dts = round(packet.pts * packet.time_base / _MILLISECOND)
        packets.append(encoded)
    return packets
