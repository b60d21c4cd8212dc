"""Carrying out a prepared run: on the workers, and going on from where an earlier one stopped."""

import operator
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from clearstack.runtime.executors.executor import Load, Task
from clearstack.runtime.executors.pool import Lane
from clearstack.runtime.files.concealed import tell_concealed
from clearstack.runtime.files.disk import Claim, holding
from clearstack.runtime.files.inputs import Input
from clearstack.runtime.files.runs import Link, Run
from clearstack.runtime.files.summary import Summary
from clearstack.runtime.flow.feed import Feed
from clearstack.runtime.flow.records import Account, account_of
from clearstack.runtime.flow.sinks import PartSink, PipeSink, Sink, StoreSink, WholeSink
from clearstack.runtime.flow.site import Site
from clearstack.runtime.flow.stage import Mask, Stage, calibrated, follows_its_input
from clearstack.runtime.flow.supply import InPlace, Supply
from clearstack.runtime.flow.window import pass_through
from clearstack.runtime.plan import PART
from clearstack.runtime.progress import Progress
from clearstack.settings.version import __version__
from clearstack.storage.formats.reading import photo_of
from clearstack.storage.model.clip import Clip, Index
from clearstack.storage.model.errors import InexactEntryError
from clearstack.storage.model.masks import check_mask, mask_threshold
from clearstack.storage.outputs.workspace import Workspace
from clearstack.storage.places.paths import is_remote
from clearstack.storage.store import arrays, sealed
from clearstack.storage.store.copies import mending

_IN_ONE_TASK = "{} is decoded by one worker at a time, since {}"
_INEXACT = "its key frames do not give the frames that a decoding from its start does"


def make(run: Run, places: Sequence[Workspace], lane: Lane, progress: Progress) -> list[tuple[Path, Summary]]:
    """Write each output in its workspace. Returns their working paths, and their accounts."""
    with ExitStack() as held:
        claim = held.enter_context(holding(_claim_of(run, places[0])))
        held.enter_context(mending(*(folder for place in places for folder in (place.folder, place.scratch))))
        for one in run.inputs:
            held.enter_context(one.watched())
        paths = (one.file for one in run.inputs)
        site = Site(lane, places[0], [path for path in paths if not is_remote(path) and path.exists()])
        making = _Making(run, places, site.after(sealed.FORMAT, __version__), claim, progress)
        try:
            return making.make(making.index())
        except InexactEntryError:
            progress.note(_IN_ONE_TASK.format(run.source.path.name, _INEXACT))
            return making.make(None)


def _claim_of(run: Run, place: Workspace) -> Claim:
    layouts = [run.source.clip.layout, *(link.recipe.layout for link in run.links)]
    plain = [link.recipe.layout for link in run.ends if link.writer and not link.writer.open_ended]
    output = sum(layout.length * layout.bytes_per_frame for layout in plain)
    part = sum(PART * layout.bytes_per_frame for layout in layouts)
    return Claim(place, sum(link.cost.scratch for link in run.links), output, part)


class _Making:
    """Sets up the links of a run from its input on, and then pulls the frames through them."""

    def __init__(
        self, run: Run, places: Sequence[Workspace], site: Site, claim: Claim, progress: Progress
    ) -> None:
        self._run, self._places, self._site, self._claim, self._progress = run, places, site, claim, progress
        self._lane = site.lane

    def index(self) -> Index | None:
        if not (read_index := self._run.source.clip.index):
            return None
        call = self._site.parcel(read_index, kept=False).call(operator.call)
        index: Index = self._lane.complete(self._lane.run(Task("indexing", "the packets", call)))
        if index.obstacle:
            self._progress.note(_IN_ONE_TASK.format(self._run.source.path.name, index.obstacle))
        return index

    def make(self, index: Index | None) -> list[tuple[Path, Summary]]:
        site, supply = _supply_of(self._site, self._run.source, index, self._run.links[0].recipe.reads_rows)
        clip = self._run.source.clip
        for link in self._run.earlier:
            supply = stage = self._stage(link, site, supply, clip)
            site, clip = stage.site, _described(stage, clip)
        sinks = [
            self._sink(link, self._stage(link, replace(site, place=place), supply, clip), clip)
            for link, place in zip(self._run.ends, self._places, strict=True)
        ]
        stage = sinks[0].stage
        total = None if self._run.source.clip.piped and not stage.length else stage.plan.layout.length
        with self._progress.stage("restoring", total, stage.layout.frame_word) as advance:
            stage.advance = advance
            parts = self._lane.complete(pass_through(self._lane, sinks, self._claim.has_room_for))
        return [
            self._finish(link, sink, clip, parts) for link, sink in zip(self._run.ends, sinks, strict=True)
        ]

    async def _tell_concealed(self, stage: Stage, frames: range, progress: Progress) -> list[int]:
        """Of the input's frames that these stand for."""
        source, needed = self._run.source, stage.needs(frames)
        if isinstance(stage.source, Stage):
            return await self._tell_concealed(stage.source, needed, progress)
        if not (isinstance(stage.source, Feed) and source.clip.concealing):
            return []
        return tell_concealed(source, await stage.source.concealed(needed), progress)

    def _stage(self, link: Link, site: Site, source: Supply, clip: Clip) -> Stage:
        """A short input is treated otherwise than a long one, and some steps need its true length."""
        recipe, mask = link.recipe, None
        if link.mask:
            site, marks = _supply_of(site, link.mask, None)
            self._lane.complete(marks.reach(arrays.ENDLESS))
            mask = Mask(marks, mask_threshold(link.mask.clip))
        needs_length = not follows_its_input(recipe) or (mask and mask.supply.length != 1)
        self._lane.complete(source.reach(arrays.ENDLESS if needs_length else PART + 1))
        length = source.length or max(clip.layout.length, PART)
        recipe = replace(recipe, source=replace(clip.layout, length=length))
        if recipe.samples():
            recipe = self._lane.complete(calibrated(site, recipe, source))
            site = site.after(recipe.identity)
            self._progress.pass_on(*recipe.told)
        if mask:
            check_mask(recipe.source, replace(mask.supply.stack.layout, length=mask.supply.length or 1))
        lasting = bool(link.writer and link.writer.in_place)
        stage = Stage(site, recipe, source, mask, self._run.resources.budget, lasting=lasting)
        self._lane.pool.executor.foresee(Load(recipe.core_seconds, stage.plan.task_bytes, recipe.warm_up))
        return stage

    def _sink(self, link: Link, stage: Stage, clip: Clip) -> Sink:
        assert link.output
        assert link.writer
        writer, site = link.writer, stage.site.after(asdict(link.output.encoding), link.output.path.name)
        if link.writer_for and stage.layout.width != link.recipe.layout.width:
            writer = link.writer_for(_described(stage, clip))
        if writer.in_place:
            return StoreSink(stage)
        if writer.piped:
            return PipeSink(stage, writer, _described(stage, clip))
        several = stage.length and next(stage.layout.spans(PART)).stop < stage.length
        if not (writer.in_parts and (writer.open_ended or several)):
            return WholeSink(stage, site, writer)
        # What a part's files hold must not depend on which parts were finished before it.
        known = self._progress.muted()
        result = replace(_described(stage, clip), record=stage.record | known.told)
        return PartSink(stage, site, writer, result, partial(self._record_of, stage, known))

    async def _record_of(self, stage: Stage, known: Progress, frames: range) -> dict[str, Any]:
        await self._tell_concealed(stage, frames, known := known.muted())
        return (await account_of(stage, frames, self._run.source.clip, known)).record

    def _finish(self, link: Link, sink: Sink, clip: Clip, parts: list[range]) -> tuple[Path, Summary]:
        stage, source, frames = sink.stage, self._run.source.clip, range(parts[-1].stop)
        timing = self._lane.complete(stage.timing(frames))
        concealed = self._lane.complete(self._tell_concealed(stage, frames, self._progress))
        account = self._lane.complete(account_of(stage, frames, source, self._progress))
        result = _described(stage, clip)
        layout = replace(result.layout, length=len(frames))
        if result.playback and isinstance(sink, StoreSink):  # an encoder was set up by the first frame
            layout = replace(layout, interlaced=layout.interlaced or bool(timing[:, 2].any()))
        result = replace(result, layout=layout, record=account.record, times=timing[:, :2])
        # One picture from many has the tags of its reference.
        if (reference := account.findings.reference) is not None and result.originals:
            result = replace(result, originals=result.originals.of_frame(reference))
        elif reference is not None and source.names:
            result = replace(result, photo=photo_of(source.files[reference]))
        with self._progress.timed("finishing"):
            return sink.finish(result, parts), _summary_of(link, stage, result, account, concealed)


def _supply_of(site: Site, source: Input, index: Index | None, by_rows: bool = False) -> tuple[Site, Supply]:
    entered = bool(index and index.length)
    site, clip = site.after(source.fingerprint, source.choices, source.region, entered, by_rows), source.clip
    # An index finds the same damage whether that is to be concealed or not, so both runs share their work.
    if clip.concealing and not clip.index:
        site = site.after("concealing")
    return site, InPlace(clip, clip.stack) if clip.stack else Feed(site, clip, index, by_rows=by_rows)


def _described(stage: Stage, clip: Clip) -> Clip:
    """A stage's result, with no way to the input's pixels, which a worker would be sent for nothing."""
    result = stage.recipe.describe(replace(clip, layout=stage.recipe.source))
    return replace(
        result, frames=().__iter__, stack=None, seek=None, index=None, times=None, acquisition=None
    )


def _summary_of(link: Link, stage: Stage, result: Clip, account: Account, concealed: list[int]) -> Summary:
    assert link.output
    layout, (record, findings, shots) = result.layout, account
    return Summary(
        str(link.output.path),
        layout.kind,
        layout.length,
        layout.height,
        layout.width,
        tiles=stage.tiles,
        tiles_reused=stage.reused,
        sigma=[channel.sigma for channel in findings.noise.channels],
        reference=None if findings.reference is None else shots[findings.reference],
        left_out={shots[number]: cause for number, cause in sorted(findings.left_out.items())},
        repairs=list(findings.repairs),
        seen=list(findings.seen),
        center=findings.center,
        concealed=concealed,
        record=record,
        recipes=stage.recipes,
        marks=findings.marks,
    )
