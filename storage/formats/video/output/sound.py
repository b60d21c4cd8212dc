"""Writing sound as one unbroken run of samples, each at the time that it had."""

import re
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from typing import Any

import av

from clearstack.storage.formats.video import Container
from clearstack.storage.formats.video.damaged_sound import SoundError
from clearstack.storage.formats.video.output.encoding import UnfitError
from clearstack.storage.formats.video.timing.joins import is_joinable

_SLACK = 0.02  # seconds by which a timestamp may stray, before that counts as a gap or an overlap
_ASF_SLACK = 0.25  # whose times are those of its blocks
_USUAL_RATE = 48000
_MOST_FAILURES = 8  # packets in a row
_SILENCE = 4096  # samples at a time
# Opus has no other layouts, and few players know AAC with its surround at the sides.
_SURROUND = {3: "3.0", 4: "quad", 5: "5.0", 6: "5.1", 7: "6.1", 8: "7.1"}
_PLAIN_PCM = re.compile(r"pcm_(?:u8|[sf](\d+)(?:[lb]e)?)")


def add_sound(output: Any, container: Container, stream: Any) -> Any:
    """The stream that `stream` is converted into."""
    context, name = stream.codec_context, str(container.sound)
    if name == "pcm":
        deep = context.format and context.format.bits > 16 and not context.codec.lossy
        name = "pcm_s24le" if deep else "pcm_s16le"
    # The format of sound that starts late in a broadcast is not known yet.
    rate, channels = container.sound_rate or context.sample_rate or _USUAL_RATE, context.channels or 2
    if rate not in (av.Codec(name, "w").audio_rates or [rate]):
        rate = _USUAL_RATE
    # PCM often gives only a count, and encoders want the channels named.
    layout = f"{channels}c" if context.layout.name.endswith("channels") else context.layout.name
    if name == "libopus" or (name == "aac" and layout.endswith("(side)")):
        layout = _SURROUND.get(channels, layout)
    try:
        added = output.add_stream(name, rate, layout=layout)
        if not name.startswith("pcm"):
            added.codec_context.bit_rate = 96000 * channels
        added.codec_context.open()
    except (av.FFmpegError, ValueError) as error:
        raise UnfitError(
            f"{name} in a {container.ending} cannot hold sound of {channels} channels"
        ) from error
    return added


def converted(
    packets: Iterable[Any], added: Any, start: Fraction | None, end: Callable[[], float] | None
) -> Iterator[Any]:
    """With a `start`, the sound is cut or padded to begin at that second.

    With an `end`, also to last so long from there. That need be known only by the time it is reached.
    """
    context, samples = added.codec_context, _Samples(added.codec_context, start)
    count, rate = 0, context.sample_rate
    for frame in samples.of(packets, endless=bool(end)):
        if end and count >= end() * rate:
            break
        frame.pts, frame.time_base = round((samples.start or 0) * rate) + count, Fraction(1, rate)
        count += frame.samples
        yield from added.encode(frame)
    yield from added.encode(None)


class Gaps:
    """Follows a stream that is copied. If it is PCM, its gaps can be filled without converting it."""

    def __init__(self) -> None:
        self._ends: tuple[Fraction, Fraction] | None = None  # by the last packet's time, and by count

    def before(self, packet: Any) -> Iterator[Any]:
        """The packets of silence that are due."""
        context = packet.stream.codec_context
        if packet.pts is None or not context or not (form := _PLAIN_PCM.fullmatch(context.name)):
            return
        sample = (bytes(int(form[1]) // 8) if form[1] else b"\x80") * context.channels
        time, rate = packet.pts * packet.time_base, context.sample_rate
        (end, counted), length = self._ends or (time, time), Fraction(packet.size // len(sample), rate)
        gap = time - max(end, counted)  # so that neither jitter nor drift makes one
        missing = round(gap * rate) if gap > _slack_of(packet) else 0
        self._ends = time + length, counted + Fraction(missing, rate) + length
        for done in range(0, missing, _SILENCE):
            silence = av.Packet(sample * (count := min(missing - done, _SILENCE)))
            silence.time_base, silence.duration, silence.is_keyframe = Fraction(1, rate), count, True
            silence.pts = silence.dts = round(end * rate) + done
            yield silence


def _slack_of(packet: Any) -> float:
    return _ASF_SLACK if packet.stream.container.format.name == "asf" else _SLACK


class _Samples:
    """Decodes into an encoder's format. A gap is filled with silence, and an overlap is cut."""

    def __init__(self, encoder: Any, start: Fraction | None) -> None:
        self.start = start
        self._format, self._layout, self._rate = encoder.format, encoder.layout, encoder.sample_rate
        self._end: Fraction | None = None  # of what was decoded
        self._excess = 0  # samples that are still to be cut
        self._failures = 0
        self._resampler: Any = None
        self._source: tuple[str, str, int] | None = None  # its format, which may change at a join

    def of(self, packets: Iterable[Any], *, endless: bool) -> Iterator[Any]:
        for packet in packets:
            for frame in self._decoded(packet):
                time = None if frame.pts is None else frame.pts * packet.stream.time_base
                yield from self._up_to(time, Fraction(frame.samples, frame.sample_rate), _slack_of(packet))
                yield from self._cut(self._resampled(frame))
        yield from self._cut(self._resampler.resample(None) if self._resampler else [])
        while endless:
            yield from self._silence(_SILENCE)

    def _decoded(self, packet: Any) -> list[Any]:
        """A broadcast is cut and joined anywhere, also within a packet of its sound."""
        try:
            frames: list[Any] = packet.decode()
        except av.FFmpegError as error:
            self._failures += 1
            if is_joinable(source := packet.stream.container) and self._failures <= _MOST_FAILURES:
                return []
            raise SoundError(
                f"the sound of {source.name} cannot be decoded after {float(self._end or 0):.1f} s "
                f"({error.strerror}): repair the file, or split it there"
            ) from error
        self._failures = 0
        return frames

    def _up_to(self, time: Fraction | None, length: Fraction, slack: float) -> Iterator[Any]:
        """A frame with no time, as the last that WMA gives, follows the one before."""
        if self._end is None:
            self.start = self._end = (time or Fraction(0)) if self.start is None else self.start
            slack = 0
        if time is not None and abs(time - self._end) > slack:
            missing = round((time - self._end) * self._rate) - self._excess
            self._end, self._excess = time, max(-missing, 0)
            yield from self._silence(missing)
        self._end += length

    def _resampled(self, frame: Any) -> Iterator[Any]:
        if (source := (frame.format.name, frame.layout.name, frame.sample_rate)) != self._source:
            yield from self._resampler.resample(None) if self._resampler else []
            self._resampler, self._source = av.AudioResampler(self._format, self._layout, self._rate), source
        frame.pts = None
        yield from self._resampler.resample(frame)

    def _cut(self, frames: Iterable[Any]) -> Iterator[Any]:
        for frame in filter(None, frames):
            cut = min(self._excess, frame.samples)
            self._excess -= cut
            if not cut:
                yield frame
            elif cut < frame.samples:
                queue, frame.pts = av.AudioFifo(), None
                queue.write(frame)
                queue.read(cut)
                yield queue.read()

    def _silence(self, count: int) -> Iterator[Any]:
        for done in range(0, count, _SILENCE):
            frame = av.AudioFrame(self._format, self._layout, min(count - done, _SILENCE))
            frame.sample_rate = self._rate
            for plane in frame.planes:
                plane.update(bytes(plane.buffer_size))
            yield frame
