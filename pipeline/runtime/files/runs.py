"""A restoration from file to file: on a cluster, and going on after an interruption."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from clearstack import __version__
from clearstack.recipes.methods import recipe_for
from clearstack.recipes.recipe import IDLE, Findings, Recipe
from clearstack.runtime.executors.allocator import keeping_freed_memory
from clearstack.runtime.executors.clusters import Cluster, Handshake, local_cluster, remote_cluster
from clearstack.runtime.files import costs
from clearstack.runtime.files.copying import copy, in_chunks, publish, summarize, writer_for
from clearstack.runtime.files.inputs import Job, Summary
from clearstack.runtime.files.streaming import Stream
from clearstack.runtime.progress import Progress
from clearstack.runtime.tiles import Slab, Work, run_tiles
from clearstack.settings.noise_model import to_document
from clearstack.settings.verbs import Resources, Settings, format_size
from clearstack.storage.formats import reading
from clearstack.storage.model.choices import Provenance
from clearstack.storage.model.clip import Clip, Coding
from clearstack.storage.model.errors import DamagedChunkError, FileError
from clearstack.storage.model.layout import Layout, pixels_in
from clearstack.storage.model.masks import Masked, check_mask, mask_threshold
from clearstack.storage.model.stack import Source, Stack
from clearstack.storage.outputs.workspace import Workspace, workspace
from clearstack.storage.places.fingerprints import digest, fingerprint
from clearstack.storage.places.paths import remove
from clearstack.storage.store import arrays, sealed
from clearstack.storage.store.feed import Feed
from clearstack.storage.store.ledger import Ledger
from clearstack.tasks.kernels.jit import on_compile

_COMPILING = "compiling the kernels for this CPU, once: up to half a minute"
_SURVEYS_CONSULTED = 32


def restore(job: Job, settings: Settings, resources: Resources, progress: Progress) -> Summary:
    """An error map is a run of its own. Neither output takes its name before both are whole."""
    started, runs = time.monotonic(), [Run(job, recipe_for, settings, resources, progress)]
    if job.error_map:
        from clearstack.recipes.inverse import PredictingError

        runs.append(Run(job.for_errors(), PredictingError, settings, resources, progress))
    with ExitStack() as places:
        made = []
        for run in runs:
            place = places.enter_context(workspace(run.job.target, resources.scratch))
            made.append((run.job, place, _mending(run, place)))
        for finished in reversed(made):
            publish(*finished)
    return replace(summarize(job, runs[0].recipe.layout, started), **runs[0].account)


def _mending(run: "Run", place: Workspace) -> Path:
    try:
        return run.make(place)
    except DamagedChunkError as error:
        if not str(error.store).startswith((str(place.scratch), str(place.folder))):
            raise
        if error.store.name != "result":  # of which the ledger finds the damaged tiles
            remove(error.store)
        raise FileError(
            f"the working copy {error.store} is damaged ({error.cause}): run this again, which mends it"
        ) from error


class Run:
    """Making one checks all that can be known to fail before any work."""

    def __init__(
        self,
        job: Job,
        method: Callable[[Layout, Settings, Coding], Recipe],
        settings: Settings,
        resources: Resources,
        progress: Progress,
    ) -> None:
        self.job, self._resources, self._progress = job, resources, progress
        self._clip = job.open()
        coding = job.described(self._clip).coding
        self._method: Callable[[Layout], Recipe] = lambda layout: method(layout, settings, coding)
        self.recipe = self._method(self._clip.layout)
        if job.region and settings.verb == "reconstruct":
            from clearstack.recipes.reconstruct import check_region

            check_region(job.read_whole().layout, self._clip.layout, settings)
        self._mask = job.read_mask()
        if self._mask:  # the length of a video is known only once it is read
            check_mask(self._clip.layout, replace(self._mask.layout, length=1))
        self._fingerprints = self._fingerprint()
        self._record: dict[str, Any] = {"version": __version__, "settings": settings.to_document()}
        provenance = Provenance(self.recipe.action, self._record, digest(self._fingerprints))
        self._writer = writer_for(job, self._result(), provenance, progress)
        if (self._mask and self._mask.layout.length > 1) or self.recipe.layout.slices:
            self._writer = replace(self._writer, parts=None)
        self.cost = costs.cost_of(self.recipe, self._clip, self._writer, resources)
        self._identity = [
            sealed.FORMAT,
            __version__,
            self._fingerprints,
            job.kind,
            job.series,
            job.spacing,
            job.region,
            self.recipe.action,
        ]
        self.account: dict[str, Any] = {}

    def make(self, place: Workspace) -> Path:
        """Returns the finished output, which has yet to take its name."""
        layout = self.recipe.layout
        raw = 0 if self._writer.parts else layout.length * layout.bytes_per_frame
        if lack := place.shortfall(self.cost.scratch, raw):
            raise FileError(
                f"the run needs up to {format_size(lack[1])} of disk in {lack[0]}, and "
                f"{format_size(lack[2])} is free: make room, or give --scratch"
            )
        with ExitStack() as self._connections:
            self._connections.enter_context(on_compile(lambda: self._progress.note(_COMPILING)))
            self._handshake = self._cluster = None
            if self._resources.scheduler:
                self._handshake = Handshake.offer(place, self.job.source if self._clip.stack else None)
                self._cluster = self._connections.enter_context(
                    remote_cluster(self._resources, self._handshake, self._progress.note)
                )
            return self._in_parts(place) if costs.in_parts(self._clip, self._writer) else self._whole(place)

    def _whole(self, place: Workspace) -> Path:
        self._clip, stack = in_chunks(self._clip, place.scratch / digest(self._identity), self._progress)
        self.recipe, direct = self._method(self._clip.layout), self._writer.in_place
        source = self._masked(stack, place)
        whole = replace(self._writer, parts=None)
        plan = costs.plan_run(self.recipe, self._clip, whole, self._resources.budget, source.read_overhead)
        folder = (place.folder if direct else place.scratch) / digest(
            [self._identity, self._record, plan.tile, direct]
        )
        result = arrays.result_stack(folder / "result", self.recipe.layout, plan.tile, planar=not direct)
        work = Work(self.recipe, plan, source, result, Ledger(folder), self._handshake)
        self._restore_tiles(work)
        restored = self._finish(work, self.recipe.layout.length).held_by(result)
        if direct:
            arrays.verify(result)
            sealed.seal_store(folder / "result", restored, restored.record)
            return folder / "result"
        staged = place.staging()
        copy("writing", restored, lambda counted: self._writer.write(counted, staged), self._progress)
        return staged

    def _restore_tiles(self, work: Work) -> None:
        plan, layout, ledger = work.plan, work.plan.layout, work.ledger
        assert ledger
        self.account = {"tiles": len(plan), "tiles_reused": 0}
        cluster, area = self._connect(work), layout.height * layout.width
        with self._progress.stage("restoring", layout.length, layout.frame_word) as advance:

            def slabs() -> Iterator[Slab]:
                for tiles in plan.slabs():
                    left = [tile for tile in tiles if not ledger.holds(tile, work.result)]
                    self.account["tiles_reused"] += len(tiles) - len(left)
                    advance((sum(map(pixels_in, tiles)) - sum(map(pixels_in, left))) / area, reused=True)
                    yield work, left

            for tile, _ in run_tiles(slabs(), *cluster):
                advance(pixels_in(tile) / area)

    def _in_parts(self, place: Workspace) -> Path:
        clip, parts = self._clip, self._writer.parts
        assert parts
        feed = Feed(clip, place.scratch / "feed")
        source = self._masked(feed.stack, place)
        plan = costs.plan_run(self.recipe, clip, self._writer, self._resources.budget, source.read_overhead)
        name = digest([self._identity, self._record, plan.tile, "parts"])
        roll = arrays.Roll(
            place.scratch / name / "result",
            self.recipe.layout,
            arrays.result_chunk(self.recipe.layout, plan.tile),
        )
        work = Work(self.recipe, plan, source, roll.stack, Ledger(place.scratch / name), self._handshake)
        encoded = place.folder / digest([name, asdict(self.job.encoding)]) / "done"
        stream = Stream(work, self._method, clip, self._result(), (feed, roll), parts, encoded)
        cluster = self._connect(work)
        with self._progress.stage("restoring", clip.layout.length) as advance:
            paths = stream.run(cluster, advance)
        self.account = {"tiles": stream.tiles, "tiles_reused": stream.reused, "frames": stream.length}
        parts.join(self._finish(work, stream.length), staged := place.staging(), paths)
        return staged

    def _masked(self, stack: Stack, place: Workspace) -> Source:
        if not self._mask:
            return stack
        _, marks = in_chunks(self._mask, place.scratch / digest([self._identity, "mask"]), self._progress)
        return Masked(stack, marks, mask_threshold(self._mask))

    def _connect(self, work: Work) -> Cluster:
        if self._cluster:
            return self._cluster
        self.recipe.warm_up()
        threads = work.plan.concurrency(self._resources.cores)
        if work.plan.room > 4 * threads * work.plan.task_bytes:
            self._connections.enter_context(keeping_freed_memory())
        return self._connections.enter_context(local_cluster(threads, work.plan.room))

    def _fingerprint(self) -> list[str]:
        inputs = (self.job.source, self._clip), (self.job.mask, self._mask)
        return [fingerprint(path, clip.files) for path, clip in inputs if path and clip]

    def _finish(self, work: Work, length: int) -> Clip:
        """Once all tiles are done: what describes the result."""
        self._connections.close()
        if self._fingerprint() != self._fingerprints:
            raise FileError(f"{self.job.source} changed during the run: run this again once it is complete")
        findings = _typical_findings(work, length)
        self.account["sigma"] = [channel.sigma for channel in findings.noise.channels]
        self.account["repairs"] = list(findings.repairs)
        if findings.idle and not self._mask:
            self.account["notes"] = [IDLE.format(findings.noise.sigma)]
            self._progress.note(f"note: {self.account['notes'][0]}")
        if findings.reference is not None:
            names = self._clip.names or [f"shot {number}" for number in range(self._clip.layout.length)]
            left_out = {names[number]: cause for number, cause in sorted(findings.left_out.items())}
            self.account |= {"reference": names[findings.reference], "left_out": left_out}
            for note in findings.notes(names):
                self._progress.note(f"note: {note}")
        record = {**self._record, "action": self.recipe.action, "noise": to_document(findings.noise)}
        record |= {"after": self._clip.record} if self.job.origin else {}
        self.account["record"] = record
        return replace(self._result(findings.reference), record=record)

    def _result(self, reference: int | None = None) -> Clip:
        """One that is made of many frames has the tags of the `reference`."""
        clip = self.job.described(self._clip)
        result = self.recipe.describe(clip)
        if reference is None or not clip.names:
            return result
        return replace(result, photo=reading.photo_of(clip.files[reference]))


def _typical_findings(work: Work, length: int) -> Findings:
    """From the ledger, so that they are the same after a resume."""
    assert work.ledger
    starts = [span.start for span in replace(work.plan.layout, length=length).spans(work.plan.tile[0])]
    some = np.unique(np.linspace(0, len(starts) - 1, _SURVEYS_CONSULTED).astype(int))
    noted = [Findings.from_document(d) for d in (work.ledger.noted(starts[n]) for n in some) if d]
    if not noted:
        remove(work.ledger.folder / "done")
        raise FileError(f"the surveys in {work.ledger.folder} are damaged: run this again, which starts anew")
    noisy = sorted([one for one in noted if one.noise.sigma] or noted, key=lambda one: one.noise.sigma)
    typical = noisy[(len(noisy) - 1) // 2]
    # A repair anywhere is told.
    repairs = typical.repairs or next((one.repairs for one in noted if one.repairs), ())
    return typical._replace(repairs=repairs)
