"""A clip that passes whole: it is read in place or copied once, restored, and then written."""

from collections import deque
from dataclasses import replace
from functools import partial
from pathlib import Path

from clearstack.runtime.executors.clusters import Handshake
from clearstack.runtime.files.copying import copy, in_chunks
from clearstack.runtime.files.costs import plan_run
from clearstack.runtime.files.runs import Run, Tally
from clearstack.runtime.tiles import Work
from clearstack.storage.model.clip import Clip
from clearstack.storage.outputs.workspace import Workspace
from clearstack.storage.places.fingerprints import digest
from clearstack.storage.store import arrays, sealed
from clearstack.storage.store.ledger import Ledger


class Whole:
    """The passage of a clip that is stored whole. Where the output is a store, the tiles write it."""

    def __init__(self, run: Run, place: Workspace, handshake: Handshake | None) -> None:
        self._run, self._place, direct = run, place, run.writer.in_place
        self.clip, stack = in_chunks(run.source.clip, place.scratch / run.identity, run.progress)
        recipe, source = replace(run.recipe, source=self.clip.layout), run.masked(stack, place)
        writer = replace(run.writer, parts=None)
        plan = plan_run(recipe, self.clip, writer, run.resources.budget, source.read_overhead)
        name = digest([run.identity, run.record, plan.tile_shape, direct])
        self._store = (place.folder if direct else place.scratch) / name / "result"
        self._open = partial(
            arrays.result_stack, self._store, recipe.layout, plan.tile_shape, planar=not direct
        )
        ledger = Ledger(self._store.parent, self._store.parent / "surveys")
        self.work = Work(recipe, plan, source, self._open(), ledger, handshake)

    def restore(self, tally: Tally) -> int:
        deque(tally.run(tally.unfinished(self.work, tiles) for tiles in self.work.plan.slabs()), maxlen=0)
        return self.work.plan.layout.length

    def write(self, result: Clip) -> Path:
        writer, result = self._run.writer, result.held_by(self.work.result)
        if writer.in_place:
            arrays.verify(self.work.result)
            self._open()  # which writes the arrays' descriptions anew, since they have no checksums
            sealed.seal_store(self._store, result, result.record)
            return self._store
        staged = self._place.staging()
        copy("writing", result, lambda counted: writer.write(counted, staged), self._run.progress)
        return staged
