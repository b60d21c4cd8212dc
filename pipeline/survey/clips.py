"""The noise of a whole clip, from the surveys of a bounded number of excerpts."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from clearstack.settings.noise_model import NoiseModel, Shot
from clearstack.settings.verbs import FLAWS, Hints
from clearstack.storage.model.clip import Clip, batch_length
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.layout import Layout, shrunk
from clearstack.storage.model.stack import Stack
from clearstack.survey.flaws import sighting
from clearstack.survey.slabs import survey
from clearstack.tasks.kernels.threads import single_threaded

_EXCERPTS, _EXCERPT_FRAMES = 12, 48
_GLANCES, _GLANCED = 4, 480  # excerpts in which flaws are looked for, and their rows
_ALIKE = 0.12  # shots whose levels differ by less than this share are shown as one


@single_threaded()
def clip_noise(clip: Clip) -> NoiseModel:
    """Measure the noise of a whole clip, with its shots where the level changes."""
    clip.layout.require_numbers()
    if clip.stack is None:
        return joined(_decoded_shots(clip))
    stack = clip.stack
    spans = _excerpts(clip.layout, _EXCERPT_FRAMES)
    return joined(shot for span in spans for shot in survey(stack.read, clip.layout, span, Hints()).shots[0])


def joined(shots: Iterable[Shot]) -> NoiseModel:
    """The model of the median frame, with the runs of shots that are alike."""
    runs: list[list[Shot]] = []
    for shot in shots:
        if runs and _alike(shot.noise, typical(runs[-1])):
            runs[-1].append(shot)
        else:
            runs.append([shot])
    merged = tuple(Shot(run[0].start, run[-1].stop, typical(run)) for run in runs)
    return replace(typical([shot for run in runs for shot in run]), shots=merged if len(runs) > 1 else ())


def _alike(a: NoiseModel, b: NoiseModel) -> bool:
    level = abs(a.sigma - b.sigma) <= _ALIKE * b.sigma
    return level and abs(a.impulse_share - b.impulse_share) <= 0.002 + 2 * _ALIKE * b.impulse_share


def typical(shots: list[Shot]) -> NoiseModel:
    """The noise of the median frame. Black frames and titles have no noise, and no say."""
    ordered = sorted([shot for shot in shots if shot.noise.sigma] or shots, key=lambda shot: shot.noise.sigma)
    frames = np.cumsum([shot.stop - shot.start for shot in ordered])
    return ordered[int(np.searchsorted(frames, frames[-1] / 2))].noise


def _excerpts(layout: Layout, frames: int) -> list[slice]:
    """Of a series of volumes, each excerpt comes from another."""
    if not layout.slices:
        return _spread(layout.length, frames)
    spans = _spread(layout.slices, frames)
    starts = [n * layout.volumes // len(spans) * layout.slices for n in range(len(spans))]
    return [slice(start + span.start, start + span.stop) for start, span in zip(starts, spans, strict=True)]


def _spread(length: int, frames: int) -> list[slice]:
    """All of a short clip, and of a long one excerpts from its start to its end."""
    count = min(-(-length // frames), _EXCERPTS)
    if count * frames >= length:
        return [slice(length * n // count, length * (n + 1) // count) for n in range(count)]
    return [
        slice(start, start + frames) for start in np.linspace(0, length - frames, count, dtype=int).tolist()
    ]


def _decoded_shots(clip: Clip) -> Iterator[Shot]:
    spans = _excerpts(clip.layout, max(batch_length(clip.layout, 16), 2))
    for start, stack in _decoded(clip, spans, clip.layout.box[1]):
        for a, b, noise in survey(stack.read, stack.layout, stack.layout.box[0], Hints()).shots[0]:
            yield Shot(start + a, start + b, noise)


def _decoded(clip: Clip, spans: Iterable[slice], rows: slice) -> Iterator[tuple[int, Stack]]:
    """The first frame of each excerpt, and these rows of it."""
    band = replace(clip.layout, height=rows.stop - rows.start)
    own = [shrunk((rows, rows, rows), band.steps(c))[1] for c in range(band.channels)]
    for span in spans:
        try:
            some = itertools.islice(clip.frames_from(span.start), span.stop - span.start)
            frames = [[plane[ys].copy() for plane, ys in zip(one.planes, own, strict=True)] for one in some]
        except FileError:
            if not span.start or not clip.container:
                raise
            continue  # not every stream can be entered in its middle
        if frames:
            layout = replace(band, length=len(frames), slices=band.slices and len(frames))
            yield span.start, Stack(layout, list(map(np.stack, zip(*frames, strict=True))))


@single_threaded()
def clip_flaws(clip: Clip, noise: NoiseModel) -> list[str]:
    """The repairs that would find something, by a glance at a few places of a video."""
    layout, seen = clip.layout, set[str]()
    if layout.kind != "video":
        return []
    count = min(layout.length // sighting.FRAMES, _GLANCES) or 1
    starts = np.linspace(0, max(layout.length - sighting.FRAMES, 0), count, dtype=int).tolist()
    spans = (slice(start, start + sighting.FRAMES) for start in starts)
    for _, stack in _decoded(clip, spans, sighting.band_of(layout, _GLANCED)):
        seen.update(sighting.sight(stack.read, stack.layout, stack.layout.box[0], _GLANCED, noise))
    return [name for name in FLAWS if name in seen]
