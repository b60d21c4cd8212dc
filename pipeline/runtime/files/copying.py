"""Passing a clip's frames from one format to another."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from clearstack.runtime.files.inputs import Input, Output
from clearstack.runtime.files.summary import Summary
from clearstack.runtime.progress import Progress
from clearstack.settings.version import __version__
from clearstack.storage.formats.writing import choose_writer
from clearstack.storage.model.choices import Provenance
from clearstack.storage.model.clip import Clip, Frame
from clearstack.storage.model.stack import Stack
from clearstack.storage.model.writers import Writer
from clearstack.storage.outputs.targets import check_target
from clearstack.storage.outputs.workspace import Workspace, workspace
from clearstack.storage.store.sealed import is_store, open_store, write_store


def convert(source: Input, output: Output, progress: Progress) -> Summary:
    clip, provenance = source.clip, Provenance("converted", {"version": __version__}, source.fingerprint)
    writer = writer_for(clip, output, provenance, progress)
    with workspace(output.path) as place:
        if writer.needs_length and clip.container:
            clip = Clip.held_by(*in_chunks(clip, place.scratch / "frames", progress))
        staged = place.staging()
        frames = copy("copying", clip, lambda counted: writer.write(counted, staged), progress)
        publish(source, output, place, staged)
    return Summary(str(output.path), clip.layout.kind, frames, clip.layout.height, clip.layout.width)


def writer_for(clip: Clip, output: Output, provenance: Provenance, progress: Progress) -> Writer:
    """Choose the writer, and show what the user should know of the reading and the writing."""
    writer = choose_writer(clip, output.path, output.encoding, provenance)
    for note in (*clip.notes, *writer.notes):
        progress.note(f"note: {note}")
    return writer


def publish(source: Input, output: Output, place: Workspace, staged: Path) -> None:
    check_target(source.path, output.path, output.overwrite)  # hours may have passed
    place.publish(staged)


def in_chunks(clip: Clip, path: Path, progress: Progress) -> tuple[Clip, Stack]:
    """The clip in a form that tiles can read: in place if it can be, and else copied once into a store."""
    if clip.stack is None:
        if not is_store(path):
            copy("reading", clip, partial(write_store, path=path, provenance={}, planar=True), progress)
        stored = open_store(path)
        clip = replace(clip, layout=stored.layout, stack=stored.stack, times=stored.times)
    assert clip.stack is not None
    return clip, clip.stack


def copy(stage: str, clip: Clip, write: Callable[[Clip], None], progress: Progress) -> int:
    """Pass a clip to `write`, showing the progress. Returns the number of frames."""
    count = 0
    with progress.stage(stage, clip.layout.length, clip.layout.frame_word) as advance:

        def counted() -> Iterator[Frame]:
            nonlocal count
            for number, frame in enumerate(clip.frames(), 1):
                advance(max(number - count, 0))  # a writer may go through them twice
                count = max(count, number)
                yield frame

        write(replace(clip, frames=counted))
    return count
