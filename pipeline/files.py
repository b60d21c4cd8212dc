"""Runs from file to file: read, restore on a cluster, write, and go on after an interruption."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from clearstack import __version__
from clearstack.cluster import Cluster, local_cluster, remote_cluster
from clearstack.plan import BASE_BYTES, make_plan, too_little_memory
from clearstack.progress import Progress
from clearstack.recipe import Findings, Recipe
from clearstack.runner import Work, run_tiles
from clearstack.settings import Resources, Settings
from clearstack.storage import formats, outputs, store
from clearstack.storage.clip import Clip, Encoding, Frame, Provenance, batch_length
from clearstack.storage.errors import FileError
from clearstack.storage.layout import Layout, Spacing, volume
from clearstack.storage.masks import Masked, check_mask, mask_threshold
from clearstack.storage.paths import split_dataset
from clearstack.storage.stack import Source, Stack
from clearstack.storage.targets import check_target
from clearstack.storage.workspace import Ledger, Workspace, digest, workspace
from clearstack.tasks.jit import on_compile

_COMPILING = "compiling the kernels for this CPU, once: up to half a minute"


@dataclass(frozen=True)
class Job:
    source: Path
    target: Path
    kind: str | None = None
    overwrite: bool = False
    encoding: Encoding = field(default_factory=Encoding)
    mask: Path | None = None
    series: str | None = None
    spacing: Spacing | None = None
    shots: Sequence[Path] = ()  # for a burst: all that names its shots, of which `source` is the first

    def open(self) -> Clip:
        if self.shots:
            return formats.open_burst(self.shots)
        return formats.open_clip(self.source, self.kind, self.series, self.spacing)


@dataclass(frozen=True)
class Summary:
    output: str
    kind: str
    frames: int
    height: int
    width: int
    seconds: float
    tiles: int = 0
    tiles_reused: int = 0
    sigma: list[float] | None = None  # of each channel, in the median frame that this run restored
    reference: str | None = None  # of a burst
    left_out: dict[str, str] = field(default_factory=dict)  # shots, and why


def convert(job: Job, progress: Progress) -> Summary:
    started, clip = time.monotonic(), _open(job)
    provenance = Provenance("converted", {"version": __version__}, formats.fingerprint(job.source, clip))
    writer = _writer(job, clip, provenance, progress)
    with workspace(split_dataset(job.target)[0]) as place:
        if writer.needs_length and clip.container:
            clip = Clip.held_by(*_in_chunks(clip, place.scratch / "frames", progress))
        staged = place.staging()
        frames = _copy("copying", clip, lambda counted: writer.write(counted, staged), progress)
        _publish(job, place, staged)
    return _summary(job, replace(clip.layout, length=frames), started)


def restore(
    job: Job,
    method: Callable[[Layout, Settings], Recipe],
    settings: Settings,
    resources: Resources,
    progress: Progress,
) -> Summary:
    started, clip = time.monotonic(), _open(job)
    recipe, fingerprint = method(clip.layout, settings), formats.fingerprint(job.source, clip)
    record: dict[str, Any] = {"version": __version__, "settings": asdict(settings)}
    mask = _open_mask(job, clip.layout)
    record |= {"mask": formats.fingerprint(job.mask, mask)} if job.mask and mask else {}
    writer = _writer(job, _result(clip, recipe), Provenance(recipe.action, record, fingerprint), progress)
    _check_memory(recipe, clip, writer, resources.budget)
    identity = [store.FORMAT, __version__, fingerprint, job.kind, job.series, job.spacing, recipe.action]
    direct = outputs.is_zarr_output(job.target)  # then the tiles write the output itself

    with workspace(split_dataset(job.target)[0], resources.scratch) as place:
        with ExitStack() as connections:
            cluster = None
            if resources.scheduler:
                cluster = connections.enter_context(remote_cluster(resources.scheduler, progress.note))
            clip, stack = _in_chunks(clip, place.scratch / digest(identity), progress)
            source: Source = stack
            if mask:
                _, marks = _in_chunks(mask, place.scratch / digest([identity, record["mask"]]), progress)
                source = Masked(stack, marks, mask_threshold(mask))
            recipe = method(clip.layout, settings)
            plan = make_plan(recipe, resources.budget, source.read_overhead)
            folder = (place.folder if direct else place.scratch) / digest(
                [identity, record, plan.tile, direct]
            )
            result = store.result_stack(folder / "result", recipe.layout, plan.tile, planar=not direct)
            connections.enter_context(on_compile(lambda: progress.note(_COMPILING)))
            recipe.warm_up()
            cluster = cluster or connections.enter_context(
                local_cluster(plan.concurrency(resources.cores), plan.room)
            )
            work = Work(recipe, plan, source, result, Ledger(folder / "done"))
            reused, findings = _restore_tiles(work, cluster, progress)

        for path, read, before in ((job.source, clip, fingerprint), (job.mask, mask, record.get("mask"))):
            if path and read and formats.fingerprint(path, read) != before:
                raise FileError(f"{path} changed during the run: run this again once it is complete")
        restored = _result(clip, recipe, findings.reference).held_by(result)
        if direct:
            staged = folder / "result"
            store.seal_store(staged, restored, record)
        else:
            staged = place.staging()
            _copy("writing", restored, lambda counted: writer.write(counted, staged), progress)
        _publish(job, place, staged)
    summary = replace(
        _summary(job, recipe.layout, started), tiles=len(plan), tiles_reused=reused, sigma=findings.sigma
    )
    return summary if findings.reference is None else _with_shots(summary, clip, findings, progress)


def _summary(job: Job, layout: Layout, started: float) -> Summary:
    return Summary(
        str(job.target), layout.kind, layout.length, layout.height, layout.width, time.monotonic() - started
    )


def _with_shots(summary: Summary, clip: Clip, findings: Findings, progress: Progress) -> Summary:
    names = clip.names or [f"shot {number}" for number in range(clip.layout.length)]
    left_out = {names[number]: cause for number, cause in sorted(findings.left_out.items())}
    for note in findings.notes(names):
        progress.note(f"note: {note}")
    return replace(summary, reference=names[findings.reference or 0], left_out=left_out)


def _open(job: Job) -> Clip:
    clip = job.open()
    clip.layout.require_numbers()
    for source in clip.files if job.shots and clip.names else ():
        check_target(source, job.target, job.overwrite)
    check_target(job.source, job.target, job.overwrite)
    return clip


def _open_mask(job: Job, layout: Layout) -> Clip | None:
    if job.mask is None:
        return None
    mask = formats.open_clip(job.mask)
    check_target(job.mask, job.target, job.overwrite)
    check_mask(layout, replace(mask.layout, length=1))  # the length of a video is known only once it is read
    return mask


def _result(clip: Clip, recipe: Recipe, reference: int | None = None) -> Clip:
    """What describes a result. One that is made of many frames has the tags of the `reference`."""
    if recipe.layout.axes == clip.layout.axes:
        return replace(clip, layout=recipe.layout)
    photo = formats.photo_of(clip.files[reference]) if reference is not None and clip.names else clip.photo
    return Clip(recipe.layout, clip.frames, notes=clip.notes, photo=photo)


def _writer(job: Job, clip: Clip, provenance: Provenance, progress: Progress) -> outputs.Writer:
    writer = outputs.choose_writer(clip, job.target, job.encoding, provenance)
    for note in (*clip.notes, *writer.notes):
        progress.note(f"note: {note}")
    return writer


def _check_memory(recipe: Recipe, clip: Clip, writer: outputs.Writer, budget: int) -> None:
    writing = writer.memory + 3 * batch_length(clip.layout) * clip.layout.bytes_per_frame
    if BASE_BYTES + writing > budget:
        raise too_little_memory(writing)
    make_plan(recipe, budget, clip.stack.read_overhead if clip.stack else 0)


def _in_chunks(clip: Clip, path: Path, progress: Progress) -> tuple[Clip, Stack]:
    """The clip in a form that tiles can read: in place if it can be, and else copied once into a store."""
    if clip.stack is None:
        if not store.is_store(path):
            _copy(
                "reading", clip, lambda counted: store.write_store(counted, path, {}, planar=True), progress
            )
        stored = store.open_store(path)
        clip = replace(clip, layout=stored.layout, stack=stored.stack, times=stored.times)
    assert clip.stack is not None
    return clip, clip.stack


def _restore_tiles(work: Work, cluster: Cluster, progress: Progress) -> tuple[int, Findings]:
    """Returns how many tiles an earlier run had finished, and what the surveys of the others found."""
    plan, ledger = work.plan, work.ledger
    assert ledger is not None
    frame = plan.layout.height * plan.layout.width
    slabs = [[tile for tile in tiles if not ledger.holds(tile, work.result)] for tiles in plan.slabs()]
    reused = len(plan) - sum(map(len, slabs))
    if reused:
        progress.note(f"resuming: {reused} of {len(plan)} tiles are finished")
    left = sum(volume(tile) for tiles in slabs for tile in tiles) / frame
    surveys = {}
    with progress.stage(
        "restoring", plan.layout.length, plan.layout.length - left, plan.layout.frame_word
    ) as advance:
        for tile, found in run_tiles(work, slabs, *cluster):
            surveys[tile[0].start] = found
            advance(volume(tile) / frame)
    return reused, work.recipe.findings(surveys.values() or [work.survey(plan.spans(0)[0])])


def _copy(stage: str, clip: Clip, write: Callable[[Clip], None], progress: Progress) -> int:
    """Pass a clip to `write`, showing the progress. Returns the number of frames."""
    count = 0
    with progress.stage(stage, clip.layout.length, 0, clip.layout.frame_word) as advance:

        def counted() -> Iterator[Frame]:
            nonlocal count
            for number, frame in enumerate(clip.frames(), 1):
                advance(max(number - count, 0))  # a writer may go through them twice
                count = max(count, number)
                yield frame

        write(replace(clip, frames=counted))
    return count


def _publish(job: Job, place: Workspace, staged: Path) -> None:
    check_target(job.source, job.target, job.overwrite)  # hours may have passed
    place.publish(staged)
