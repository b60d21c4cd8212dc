"""Carrying out a prepared run: on a cluster, and going on from where an earlier one stopped."""

from contextlib import ExitStack, nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np

from clearstack.recipes.recipe import IDLE, Findings
from clearstack.runtime.executors.allocator import keeping_freed_memory
from clearstack.runtime.executors.clusters import Cluster, Handshake, local_cluster, remote_cluster
from clearstack.runtime.files.costs import in_parts
from clearstack.runtime.files.runs import Passage, Run, Tally
from clearstack.runtime.files.streaming import Stream
from clearstack.runtime.files.summary import Summary
from clearstack.runtime.files.whole import Whole
from clearstack.runtime.tiles import Work
from clearstack.settings.noise_model import to_document
from clearstack.settings.resources import format_size
from clearstack.storage.formats.reading import photo_of
from clearstack.storage.model.errors import FileError
from clearstack.storage.outputs.workspace import Workspace
from clearstack.storage.store.copies import mending
from clearstack.tasks.kernels.jit import on_compile

_COMPILING = "compiling the kernels for this CPU, once: up to half a minute"
_SURVEYS_CONSULTED = 32


def make(run: Run, place: Workspace) -> tuple[Path, Summary]:
    """Restore all tiles and write the output in the workspace. Returns its working path, and the account."""
    _check_room(run, place)
    with (
        mending(place.folder, place.scratch),
        run.source.watched(),
        run.mask.watched() if run.mask else nullcontext(),
    ):
        passage, tally, length = _restore_tiles(run, place)
        findings, clip = _typical_findings(passage.work, length), passage.clip
        summary = _summarize(run, passage, tally, length, findings)
        result = replace(passage.work.recipe.describe(clip), record=summary.record)
        if findings.reference is not None and clip.names:  # one picture from many has the tags of that one
            result = replace(result, photo=photo_of(clip.files[findings.reference]))
        return passage.write(result), summary


def _check_room(run: Run, place: Workspace) -> None:
    layout = run.recipe.layout
    output_bytes = 0 if run.writer.parts else layout.length * layout.bytes_per_frame
    if lack := place.shortfall(run.cost.scratch, output_bytes):
        raise FileError(
            f"the run needs up to {format_size(lack[1])} of disk in {lack[0]}, and "
            f"{format_size(lack[2])} is free: make room, or give --scratch"
        )


def _restore_tiles(run: Run, place: Workspace) -> tuple[Passage, Tally, int]:
    """A remote cluster is reached before any frame is read. A local one is sized by the plan."""
    source, progress, handshake, cluster = run.source, run.progress, None, None
    with on_compile(lambda: progress.say(_COMPILING)), ExitStack() as held:
        if run.resources.scheduler:
            handshake = Handshake.offer(place, source.path if source.clip.stack else None)
            cluster = held.enter_context(remote_cluster(run.resources, handshake, progress.say))
        passage: Passage = (Stream if in_parts(source.clip, run.writer) else Whole)(run, place, handshake)
        cluster = cluster or _start_threads(passage.work, run.resources.cores, held)
        layout = passage.work.plan.layout
        with progress.stage("restoring", layout.length, layout.frame_word) as advance:
            tally = Tally(cluster, advance, layout.height * layout.width)
            return passage, tally, passage.restore(tally)


def _start_threads(work: Work, cores: int, held: ExitStack) -> Cluster:
    work.recipe.warm_up()
    threads = work.plan.concurrency(cores)
    if work.plan.room > 4 * threads * work.plan.task_bytes:
        held.enter_context(keeping_freed_memory())
    return held.enter_context(local_cluster(threads, work.plan.room))


def _typical_findings(work: Work, length: int) -> Findings:
    """The findings of the slab with the median noise. They come from the ledger, so a resume has the same."""
    assert work.ledger
    starts = [span.start for span in replace(work.plan.layout, length=length).spans(work.plan.tile_shape[0])]
    some = np.unique(np.linspace(0, len(starts) - 1, _SURVEYS_CONSULTED).astype(int))
    documents = [work.ledger.noted(starts[n]) for n in some]
    if not all(documents):
        raise FileError(f"a survey in {work.ledger.surveys} is damaged: run this again, which mends it")
    noted = list(map(Findings.from_document, documents))
    noisy = sorted([one for one in noted if one.noise.sigma] or noted, key=lambda one: one.noise.sigma)
    typical = noisy[(len(noisy) - 1) // 2]
    # A repair anywhere is told.
    repairs = typical.repairs or next((one.repairs for one in noted if one.repairs), ())
    return typical._replace(repairs=repairs)


def _summarize(run: Run, passage: Passage, tally: Tally, length: int, findings: Findings) -> Summary:
    """It also shows the notes that the findings call for."""
    layout, clip, burst = passage.work.plan.layout, passage.clip, findings.reference is not None
    names = clip.names or [f"shot {number}" for number in range(clip.layout.length * burst)]
    notes = [IDLE.format(findings.noise.sigma)] * (findings.idle and not run.mask)
    run.progress.pass_on(notes + (findings.notes(names) if burst else []))
    record = {**run.record, "action": run.recipe.action, "noise": to_document(findings.noise)}
    record |= run.progress.told
    return Summary(
        str(run.output.path),
        layout.kind,
        length,
        layout.height,
        layout.width,
        tiles=tally.tiles,
        tiles_reused=tally.reused,
        sigma=[channel.sigma for channel in findings.noise.channels],
        reference=None if findings.reference is None else names[findings.reference],
        left_out={names[number]: cause for number, cause in sorted(findings.left_out.items())},
        repairs=list(findings.repairs),
        record=record | ({"after": run.source.made_by} if run.source.made_by else {}),
    )
