"""Videos with a flash and a beep at the same instants, and where those are found again."""

from fractions import Fraction

import av
import numpy as np

RATE, TICK = 25, Fraction(1, 90000)
_DARK, _BRIGHT, _BEEP = 40, 220, 0.08


def record(path, start=1.0, frames=25, *, sound="mp2", lead=0.0, tail=0.0, times=None, **options):
    """One frame flashes. The sound starts `lead` seconds before the picture, and ends `tail` after it.

    `times` are those of the frames, from `start` on. The flash is frame 10 unless `flash` names another,
    and `grain` makes each frame take more bytes.
    """
    times = np.arange(frames) / RATE if times is None else np.array(times)
    codec, hertz, text = options.get("codec", "libx264"), options.get("hertz", 48000), options.get("text")
    flash, grain, rng = options.get("flash", 10), options.get("grain", 0), np.random.default_rng(0)
    muxing = {"mpegts_copyts": "1", "avoid_negative_ts": "disabled"} | options.get("muxing", {})
    with av.open(str(path), "w", format=options.get("muxer"), container_options=muxing) as output:
        tick = TICK if codec == "libx264" else Fraction(1, RATE)
        video = output.add_stream(codec, RATE, {"g": "10", "bf": "2"}, width=64, height=48, time_base=tick)
        audio = output.add_stream(sound, hertz, layout="mono")
        packets = [_subtitle(output, start + times[flash])] if text else []
        for number, time in enumerate(times):
            planes = np.full((72, 64), 128, np.uint8)
            planes[:48] = _BRIGHT if number == flash else _DARK
            planes[:48] += rng.integers(grain + 1, size=(48, 64), dtype=np.uint8)
            frame = av.VideoFrame.from_ndarray(planes, "yuv420p")
            frame.pts, frame.time_base = round((start + time) / tick), tick
            packets += video.encode(frame)
        seconds = np.arange(round((lead + times[-1] + 1 / RATE + tail) * hertz)) / hertz - lead - times[flash]
        wave = 20000 * np.sin(2000 * np.pi * seconds) * ((seconds >= 0) & (seconds < _BEEP))
        samples = av.AudioFrame.from_ndarray(np.int16([wave]), "s16", "mono")
        samples.sample_rate, samples.time_base = hertz, Fraction(1, hertz)
        samples.pts = round((start - lead) * hertz)
        packets += [*video.encode(None), *audio.encode(samples), *audio.encode(None)]
        output.mux(sorted(packets, key=lambda packet: packet.dts * packet.time_base))
    return path


def _subtitle(output, second):
    """An empty page of DVB's."""
    packet = av.Packet(bytes.fromhex("0f10 0001 0002 0508 0f80 0001 0000"))
    packet.stream, packet.time_base = output.add_mux_stream("dvbsub"), TICK
    packet.pts = packet.dts = round(second / TICK)
    return packet


def joined(path, *recordings):
    """Each is given as the options of `record`."""
    path.write_bytes(b"".join([record(path, **options).read_bytes() for options in recordings]))
    return path


def shown(path):
    """The second of each frame, and whether it is a flash."""
    with av.open(str(path)) as container:
        is_avi = container.format.name == "avi"  # which has only the order of its chunks
        frames = [
            (float((frame.dts if is_avi else frame.pts) * frame.time_base), frame.to_ndarray(format="gray"))
            for frame in container.decode(video=0)
        ]
    return np.array([time for time, _ in frames]), np.array([grey.mean() > 128 for _, grey in frames])


def flashes(path):
    times, bright = shown(path)
    return times[np.diff(bright.astype(int), prepend=0) > 0]


def beeps(path, *, by_count=False):
    """`by_count` ignores all timestamps but the first, as an editor may."""
    loud, end = [], None
    with av.open(str(path)) as container:
        for frame in container.decode(audio=0):
            start = end if frame.time is None or (by_count and end is not None) else frame.time
            samples = frame.to_ndarray()[0]
            scale = np.iinfo(samples.dtype).max if samples.dtype.kind == "i" else 1
            loud += list(start + np.flatnonzero(np.abs(samples / scale) > 0.3) / frame.sample_rate)
            end = start + frame.samples / frame.sample_rate
    return np.array(loud)[np.diff(loud, prepend=-np.inf) > _BEEP]
