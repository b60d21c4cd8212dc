"""Passing a clip's frames from one format to another."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from clearstack import __version__
from clearstack.runtime.files.inputs import Job, Summary
from clearstack.runtime.progress import Progress
from clearstack.storage.formats import writing
from clearstack.storage.model.choices import Provenance
from clearstack.storage.model.clip import Clip, Frame
from clearstack.storage.model.layout import Layout
from clearstack.storage.model.stack import Stack
from clearstack.storage.model.writers import Writer
from clearstack.storage.outputs.targets import check_target
from clearstack.storage.outputs.workspace import Workspace, workspace
from clearstack.storage.places.fingerprints import fingerprint
from clearstack.storage.store import sealed


def convert(job: Job, progress: Progress) -> Summary:
    started, clip = time.monotonic(), job.open()
    provenance = Provenance("converted", {"version": __version__}, fingerprint(job.source, clip.files))
    writer = writer_for(job, clip, provenance, progress)
    with workspace(job.target) as place:
        if writer.needs_length and clip.container:
            clip = Clip.held_by(*in_chunks(clip, place.scratch / "frames", progress))
        staged = place.staging()
        frames = copy("copying", clip, lambda counted: writer.write(counted, staged), progress)
        publish(job, place, staged)
    return summarize(job, replace(clip.layout, length=frames), started)


def writer_for(job: Job, clip: Clip, provenance: Provenance, progress: Progress) -> Writer:
    writer = writing.choose_writer(clip, job.target, job.encoding, provenance)
    for note in (*clip.notes, *writer.notes):
        progress.note(f"note: {note}")
    return writer


def in_chunks(clip: Clip, path: Path, progress: Progress) -> tuple[Clip, Stack]:
    """The clip in a form that tiles can read: in place if it can be, and else copied once into a store."""
    if clip.stack is None:
        if not sealed.is_store(path):
            copy(
                "reading",
                clip,
                lambda counted: sealed.write_store(counted, path, {}, planar=True),
                progress,
            )
        stored = sealed.open_store(path)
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


def publish(job: Job, place: Workspace, staged: Path) -> None:
    check_target(job.source, job.target, job.overwrite)  # hours may have passed
    place.publish(staged)


def summarize(job: Job, layout: Layout, started: float) -> Summary:
    return Summary(
        str(job.target), layout.kind, layout.length, layout.height, layout.width, time.monotonic() - started
    )
