"""Passing a clip's frames from one format to another."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from clearstack.runtime.files.concealed import tell_concealed
from clearstack.runtime.files.inputs import Input
from clearstack.runtime.files.outputs import Output
from clearstack.runtime.files.summary import Summary
from clearstack.runtime.progress import Progress
from clearstack.settings.version import __version__
from clearstack.storage.formats.writing import choose_writer
from clearstack.storage.model.choices import Provenance
from clearstack.storage.model.clip import Clip, Frame
from clearstack.storage.model.stack import Stack
from clearstack.storage.outputs.workspace import workspace
from clearstack.storage.places.fingerprints import digest
from clearstack.storage.store.copies import is_finished, mark_finished, mending
from clearstack.storage.store.sealed import open_store, write_store


class _UnlistedDamageError(Exception):
    """A concealed frame has come to a writer whose record does not tell of it."""


def convert(source: Input, output: Output, scratch: Path | None, progress: Progress) -> Summary:
    clip, provenance = source.clip, Provenance("converted", {"version": __version__}, source.fingerprint)
    writer = choose_writer(clip, output.path, output.encoding, provenance)
    progress.pass_on(writer.notes)
    piped, concealed = clip.piped or writer.piped, list[int]()
    with workspace(output.path, scratch, resumable=not piped) as place:
        progress.pass_on(warnings=place.warnings)

        def write(clip: Clip) -> tuple[Path, int]:
            if (writer.needs_length and clip.container) or (clip.piped and not writer.open_ended):
                store = place.scratch / digest([source.fingerprint, source.choices, "frames", *concealed])
                clip = Clip.held_by(*in_chunks(clip, store, progress))
            if progress.notes:
                clip = replace(clip, record=_with_notes(clip.record or provenance.record, progress))
            staged = place.staging()
            return staged, copy("copying", clip, lambda counted: writer.write(counted, staged), progress)

        with mending(place.folder, place.scratch), source.watched():
            try:
                # A header holds the record, so the damage must be known first. But a pipe has only one go.
                staged, frames = write(_watched(clip, concealed.append if piped else _refuse))
            except _UnlistedDamageError:
                copy("checking", _watched(clip, concealed.append), _pass_over, progress)
                tell_concealed(source, concealed, progress)
                staged, frames = write(clip)
        output.guard.publish(place, staged)
    layout, concealed = clip.layout, tell_concealed(source, concealed, progress)
    return Summary(str(output.path), layout.kind, frames, layout.height, layout.width, concealed=concealed)


def _watched(clip: Clip, on_concealed: Callable[[int], None]) -> Clip:
    def frames() -> Iterator[Frame]:
        for number, frame in enumerate(clip.frames()):
            if frame.concealed:
                on_concealed(number)
            yield frame

    return replace(clip, frames=frames) if clip.concealing else clip


def _refuse(_: int) -> None:
    raise _UnlistedDamageError


def _pass_over(clip: Clip) -> None:
    deque(clip.frames(), maxlen=0)


def _with_notes(record: dict[str, Any], progress: Progress) -> dict[str, Any]:
    """A conversion passes its input's record on, and adds what it has to tell itself."""
    return record | {
        key: [*dict.fromkeys([*record.get(key, ()), *own])] for key, own in progress.told.items()
    }


def in_chunks(clip: Clip, path: Path, progress: Progress) -> tuple[Clip, Stack]:
    """The clip in a form that tiles can read: in place if it can be, and else copied once into a store."""
    if clip.stack is None:
        if not is_finished(path):
            copy("reading", clip, partial(write_store, path=path, provenance={}, planar=True), progress)
            mark_finished(path)
        stored = open_store(path)
        clip = replace(clip, layout=stored.layout, stack=stored.stack, times=stored.times)
    assert clip.stack is not None
    return clip, clip.stack


def copy(stage: str, clip: Clip, write: Callable[[Clip], None], progress: Progress) -> int:
    """Pass a clip to `write`, showing the progress. Returns the number of frames."""
    count = 0
    with progress.stage(
        stage, None if clip.piped and not clip.stack else clip.layout.length, clip.layout.frame_word
    ) as advance:

        def counted() -> Iterator[Frame]:
            nonlocal count
            for number, frame in enumerate(clip.frames(), 1):
                advance(max(number - count, 0))  # a writer may go through them twice
                count = max(count, number)
                yield frame

        write(replace(clip, frames=counted))
    return count
