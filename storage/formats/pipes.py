"""Y4M on standard input and standard output, for which a user writes "-"."""

import io
import itertools
import os
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import BinaryIO

import av
import numpy as np

from clearstack.storage.formats.video.description import described
from clearstack.storage.formats.video.output.y4m import write_y4m, y4m_notes
from clearstack.storage.formats.video.pixels import plane_shapes
from clearstack.storage.formats.video.structure.y4m import frame_bytes, has_half_samples, refuse_misread
from clearstack.storage.model.choices import Encoding
from clearstack.storage.model.clip import Clip, Concealing, Frame
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.layout import Layout
from clearstack.storage.model.writers import Writer

_STDIN, _STDOUT = 0, 1
_MAGIC, _FRAME = b"YUV4MPEG2 ", b"FRAME"
_LONGEST_LINE = 1024
_ASSUMED_LENGTH = 1000  # frames, for the estimates of a run
_HOW = "pipe in Y4M, as from ffmpeg -i IN -f yuv4mpegpipe -strict -1 -"
_EVEN = "FFmpeg can write short rows at an odd width and over 8 bits, so pipe in an even width, or 4:4:4"


def open_stdin(*, conceal: bool) -> Clip:
    """It waits for the first frame. With `conceal`, a last frame that is cut off is completed."""
    if os.isatty(_STDIN):
        raise FileError(f"standard input is a terminal: {_HOW}")
    # Not sys.stdin, whose lock a thread that still waits would hold as the interpreter ends.
    file = os.fdopen(_STDIN, "rb", closefd=False)
    if not (header := file.readline(_LONGEST_LINE)):
        raise FileError("standard input is empty: see what the program before it reports")
    if not header.startswith(_MAGIC):
        raise FileError(f"standard input is not Y4M: {_HOW}")
    refuse_misread("standard input", header)
    try:
        av.open(io.BytesIO(header), "r", format="yuv4mpegpipe").close()  # which judges the header
        pictures = _pictures(file, header, conceal=conceal)
        if not (first := next(pictures, None)):
            raise FileError(
                "standard input has a header and no frame: see what the program before it reports"
            )
        with av.open(io.BytesIO(header + _FRAME + b"\n" + first[0]), "r", format="yuv4mpegpipe") as container:
            stream = container.streams.video[0]
            layout, playback = described(container, stream, next(container.decode(stream)))
    except av.FFmpegError as error:
        stated = header.decode(errors="replace").strip()
        raise FileError(
            f"the Y4M header {stated!r} cannot be read: give one field order and a planar format"
        ) from error
    layout = replace(layout, length=_ASSUMED_LENGTH)
    frames = _frames(itertools.chain([first], pictures), layout)
    concealing = Concealing(predicted=False) if conceal else None
    return Clip(
        layout,
        [frames].pop,
        playback=playback,
        lossy=layout.colour == "yuv",
        piped=True,
        concealing=concealing,
    )


def _pictures(file: BinaryIO, header: bytes, *, conceal: bool) -> Iterator[tuple[bytes, bool]]:
    """The samples of each frame, and whether some are those of the frame before."""
    last, size = b"", frame_bytes(header) or 0
    for number in itertools.count():
        if not (line := file.readline(_LONGEST_LINE)):
            return
        if not (line.startswith(_FRAME) or _FRAME.startswith(line)):
            advice = _EVEN if number == 1 and has_half_samples(header) else "pipe in one whole stream"
            raise FileError(f"standard input has no Y4M frame where frame {number} should start: {advice}")
        samples = file.read(size)
        if len(samples) < size and not (conceal and last):
            advice = "see what the program before it reports" + ", or give --on-damage conceal" * bool(last)
            raise FileError(f"standard input ends within frame {number}: {advice}")
        yield (last := samples + last[len(samples) :]), len(samples) < size


def _frames(pictures: Iterator[tuple[bytes, bool]], layout: Layout) -> Iterator[Frame]:
    shapes = plane_shapes(layout)
    ends = np.cumsum(np.prod(shapes, 1))[:-1]
    for number, (samples, concealed) in enumerate(pictures):
        planes = np.split(np.frombuffer(samples, np.dtype(layout.dtype).newbyteorder("<")), ends)
        yield Frame(list(map(np.reshape, planes, shapes)), number, 1, layout.interlaced, concealed)


def stdout_writer(clip: Clip, asked: Encoding) -> Writer:
    if os.isatty(_STDOUT):
        raise FileError("standard output is a terminal: pipe it into a program, such as ffmpeg -i - OUT")
    if asked.format or asked.codec or asked.crf is not None:
        raise FileError("standard output is uncompressed Y4M: leave out --format, --codec and --crf")
    return Writer(partial(_write, asked), y4m_notes(clip, asked), open_ended=True, piped=True)


def _write(asked: Encoding, clip: Clip, _: Path) -> None:
    try:
        with os.fdopen(_STDOUT, "wb", closefd=False) as file:
            write_y4m(clip, asked, file)
    except BrokenPipeError as error:
        raise FileError(
            "the program that reads standard output has closed it: see what it reports"
        ) from error
