"""Opening a video file, and reading its packets from an exact one on."""

import errno
import io
import itertools
import mmap
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import av

from clearstack.storage.formats.video.structure import dv, matroska
from clearstack.storage.formats.video.structure.wholeness import packets_in

# Demuxers that can go on from the first byte of any packet, and those that look a time up in a table.
_BY_BYTE = ("mpegts", "mpeg", "mpegvideo", "flv", "ivf")
_BY_TIME = ("mov", "avi", "mxf", "nut", "asf", "dv", "yuv4mpegpipe")
_LONGEST_BLOCK = 1 << 16
_MOST_FAILURES = 1000  # in a row
# Tags are not always UTF-8, which PyAV forgives by itself from version 19.
_LENIENT_TAGS: dict[str, Any] = {"metadata_errors": "replace"} if av.__version__.startswith("18.") else {}


class Place(NamedTuple):
    """What tells a packet from all others of its stream."""

    position: int
    size: int
    time: int  # of decoding, since an edit list can play the same bytes twice


def open_container(path: Path, view: io.RawIOBase | None = None, *, damaged: bool = False) -> Any:
    """`view` is read in place of the file."""
    # An absolute path is never taken for a protocol, nor a "%d" in it for the numbers of many files.
    name, options = str(path.resolve()), {"protocol_whitelist": "file"}
    if "%" in name:  # only then, since PyAV 19 warns of an option that a demuxer does not know
        options["pattern_type"] = "none"
    # An AVI is then read by its table. Else its packets are counted, and come early after a hole.
    if damaged:
        options["fflags"] = "+sortdts"
    container = av.open(view or name, "r", container_options=options, **_LENIENT_TAGS)
    if damaged and container.format.name == "dv" and (in_step := dv.InStep.of(path.resolve())):
        container.close()
        return av.open(in_step, "r", format="dv")
    return container


def demuxed(container: Any, *streams: Any, damaged: bool = False) -> Iterator[Any]:
    """The packets of these streams, or of all. Those of a `damaged` file go on past errors while any come."""
    failures = 0
    while failures < _MOST_FAILURES:
        try:
            for packet in packets_in(container, *streams):
                failures = 0
                yield packet
        except av.FFmpegError as error:
            if not damaged or is_of_disk(error):
                raise
            failures += 1
        else:
            return


def is_of_disk(error: av.FFmpegError) -> bool:
    """A demuxer that finds no packet may also ask for another try, or give a plain -1."""
    return isinstance(error, OSError) and error.errno not in (errno.EAGAIN, errno.EPERM)


def main_stream(container: av.container.InputContainer) -> Any:
    """The largest moving picture, preferring one that is marked as the default."""
    streams = [one for one in container.streams.video if one.codec_context is not None and not is_cover(one)]
    default = av.stream.Disposition.default
    return max(streams, key=lambda s: (bool(s.disposition & default), _area(s.codec_context)), default=None)


def is_cover(stream: Any) -> bool:
    return bool(stream.disposition & av.stream.Disposition.attached_pic)


def _area(context: Any) -> int:
    return int(context.width * context.height)


def demuxer_of(container: Any) -> str:
    """The first of its names."""
    return str(container.format.name).partition(",")[0]


def is_bare(demuxer: str) -> bool:
    """Whether its files are pictures back to back, with nothing around them."""
    return demuxer == "mjpeg" or demuxer.endswith("_pipe")


def can_jump(demuxer: str) -> bool:
    """Whether it reaches a packet without reading those before it."""
    return demuxer in ("matroska", *_BY_BYTE, *_BY_TIME) or is_bare(demuxer)


@contextmanager
def packets_from(path: Path, demuxer: str, wanted: Place | None, damaged: bool) -> Iterator[Iterator[Any]]:
    """The main stream's packets from the `wanted` one on, or from the start. None come if it is not there.

    A jump that misses it costs only time, as the file is then read up to it.
    """
    with ExitStack() as held:
        if wanted is None:
            yield _from_start(path, held, damaged)
            return
        packets = None
        with suppress(av.FFmpegError):
            packets = _skipped_to(wanted, _jumped(path, demuxer, wanted, held, damaged), demuxer)
        yield packets or _skipped_to(wanted, _from_start(path, held, damaged), demuxer) or iter(())


def _from_start(path: Path, held: ExitStack, damaged: bool) -> Iterator[Any]:
    container = held.enter_context(open_container(path, damaged=damaged))
    return demuxed(container, main_stream(container), damaged=damaged)


def _jumped(path: Path, demuxer: str, wanted: Place, held: ExitStack, damaged: bool) -> Iterator[Any]:
    """The packets from the wanted one on, or from a little earlier."""
    view = held.enter_context(_Shortcut(path, wanted.position)) if demuxer == "matroska" else None
    container = held.enter_context(open_container(path, view, damaged=damaged))
    stream = main_stream(container)
    if demuxer in _BY_TIME:
        container.seek(wanted.time, stream=stream)
    elif not view:
        # A program stream gives the position of a block, which starts with the end of the frame before.
        run_up = _LONGEST_BLOCK if demuxer == "mpeg" else 0
        container.seek(max(wanted.position - run_up, 0), unsupported_byte_offset=True)
    return demuxed(container, stream, damaged=damaged)


def _skipped_to(wanted: Place, packets: Iterator[Any], demuxer: str) -> Iterator[Any] | None:
    for packet in packets:
        if packet.pos is None or packet.is_discard:
            continue
        # Other demuxers guess the time anew after a jump.
        late = packet.dts - wanted.time if demuxer == "mov" else 0
        if (packet.pos, packet.size, late) == (wanted.position, wanted.size, 0):
            return itertools.chain([packet], packets)
        if packet.pos > wanted.position and late >= 0:
            break
    return None


class _Shortcut(io.FileIO):
    """A Matroska file in which the clusters before a packet's read as padding, which a demuxer leaps over.

    Its own seeking needs cues, and without them reads all that lies between.
    """

    def __init__(self, path: Path, position: int) -> None:
        super().__init__(path)
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            stop = content.rfind(matroska.CLUSTER.to_bytes(4), 0, position)
            self._start = first.start if (first := matroska.first_cluster(file)) else stop
        self._header = matroska.padding_header(stop - self._start)

    def read(self, size: int | None = -1, /) -> bytes:
        offset, content = self._start - self.tell(), super().read(size)
        if not -len(self._header) < offset < len(content):
            return content
        before, header = content[: max(offset, 0)], self._header[max(-offset, 0) :]
        return (before + header + content[len(before) + len(header) :])[: len(content)]
