"""Writing a video file, whole or in parts."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import av

from clearstack.storage.formats.video import CONTAINERS
from clearstack.storage.formats.video.output import avi
from clearstack.storage.formats.video.output.confirming import Encoded, confirm
from clearstack.storage.formats.video.output.muxing import mux
from clearstack.storage.formats.video.output.parts import Part, write_part
from clearstack.storage.formats.video.output.track import Plan, add_video, encoded_packets
from clearstack.storage.formats.video.output.trial import agree
from clearstack.storage.formats.video.structure import matroska
from clearstack.storage.model.choices import Destination
from clearstack.storage.model.clip import Clip
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.writers import Extent, Parts, Writer


def video_writer(clip: Clip, to: Destination) -> Writer:
    plan, notes = agree(clip, CONTAINERS[to.path.suffix.lower()], to.encoding)
    write, in_parts = partial(_write_confirmed, plan), partial(_in_parts, plan)
    return Writer(write, notes, plan.encoder.memory, in_parts=in_parts, open_ended=True)


def _in_parts(plan: Plan, _description: Clip, folder: Path) -> Parts:
    def write(clip: Clip, frames: range) -> list[Extent]:
        return [_encode_part(plan, clip, Part.of(folder, frames).path)]

    def join(clip: Clip, parts: Sequence[range]) -> Path:
        (path := folder / "unfinished").unlink(missing_ok=True)
        _write_confirmed(plan, clip, path, [Part.of(folder, frames) for frames in parts])
        return path

    return Parts(write, join)


def _write_confirmed(plan: Plan, clip: Clip, path: Path, parts: Sequence[Part] = ()) -> None:
    with _writing():
        written, _ = mux(clip, path.resolve(), plan, parts)
    if written.aspect and plan.container.is_matroska:
        width, height = written.size
        matroska.set_display_size(path, written.aspect * width / height, height)
    elif written.aspect and plan.container.muxer == "avi":
        with path.open("r+b") as file:
            avi.set_aspect(file, written.size, written.aspect, plan.rate)
    confirm(path, written)


def _encode_part(plan: Plan, clip: Clip, path: Path) -> Extent:
    """The encoder is set up by the container that the part will go into. That is never started."""
    with _writing(), av.open(io.BytesIO(), "w", format=plan.container.muxer) as output:
        video, encoded = add_video(output, clip.layout, plan), Encoded()
        return write_part(encoded_packets(clip, plan, video, encoded), encoded, path)


@contextmanager
def _writing() -> Iterator[None]:
    try:
        yield
    except av.FFmpegError as error:
        raise FileError(
            f"the video could not be written ({error.strerror}): mend that and run again"
        ) from error
