"""A run: one recipe on one input, to one output. `prepare` checks all that can fail before any work."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

from clearstack.recipes.recipe import Recipe
from clearstack.runtime.executors.clusters import Cluster
from clearstack.runtime.files.copying import in_chunks
from clearstack.runtime.files.costs import Cost, cost_of
from clearstack.runtime.files.inputs import Input
from clearstack.runtime.files.outputs import Output
from clearstack.runtime.progress import Advance, Progress
from clearstack.runtime.tiles import SlabWork, Work, run_tiles
from clearstack.settings.resources import Resources
from clearstack.settings.version import __version__
from clearstack.storage.formats.writing import choose_writer
from clearstack.storage.model.choices import Provenance
from clearstack.storage.model.clip import Clip
from clearstack.storage.model.layout import Box, pixels_in
from clearstack.storage.model.masks import Masked, mask_threshold
from clearstack.storage.model.stack import Source, Stack
from clearstack.storage.model.writers import Writer
from clearstack.storage.outputs.workspace import Workspace
from clearstack.storage.places.fingerprints import digest
from clearstack.storage.store import sealed


@dataclass(frozen=True)
class Run:
    """All that is known before the first frame is read."""

    source: Input
    mask: Input | None
    output: Output
    recipe: Recipe
    writer: Writer
    record: dict[str, Any]  # the version and the settings
    cost: Cost
    identity: str  # of what it reads and does: working files are filed under it, so no other run takes them
    resources: Resources
    progress: Progress

    def masked(self, stack: Stack, place: Workspace) -> Source:
        """What the tiles read: the input's stack, with the mask if there is one."""
        if not self.mask:
            return stack
        _, marks = in_chunks(self.mask.clip, place.scratch / digest([self.identity, "mask"]), self.progress)
        return Masked(stack, marks, mask_threshold(self.mask.clip))


def prepare(
    source: Input,
    mask: Input | None,
    output: Output,
    recipe: Recipe,
    resources: Resources,
    progress: Progress,
) -> Run:
    """Choose the writer and check the plan, or raise the cause why this run could not finish."""
    recipe.check_region(source.whole)
    fingerprints = [one.fingerprint for one in (source, mask) if one]
    record = {"version": __version__, "settings": recipe.settings.to_document()}
    provenance = Provenance(recipe.action, record, digest(fingerprints))
    writer = choose_writer(recipe.describe(source.clip), output.path, output.encoding, provenance)
    progress.pass_on(writer.notes)
    if (mask and mask.clip.layout.length > 1) or recipe.layout.slices:
        writer = replace(writer, parts=None)
    cost = cost_of(recipe, source.clip, writer, resources)
    identity = digest(
        [sealed.FORMAT, __version__, fingerprints, source.choices, source.region, recipe.action]
    )
    return Run(source, mask, output, recipe, writer, record, cost, identity, resources, progress)


@dataclass
class Tally:
    """Runs the tiles that no earlier run has finished, counts them all, and shows the progress."""

    cluster: Cluster
    advance: Advance
    area: int  # pixels in a frame
    tiles: int = 0
    reused: int = 0

    def skip(self, tiles: int, frames: float) -> None:
        self.tiles, self.reused = self.tiles + tiles, self.reused + tiles
        self.advance(frames, reused=True)

    def unfinished(self, work: Work, tiles: list[Box]) -> SlabWork:
        assert work.ledger
        surveyed = work.ledger.noted(tiles[0][0].start)
        left = [tile for tile in tiles if not (surveyed and work.ledger.holds(tile, work.result))]
        done_pixels = sum(map(pixels_in, tiles)) - sum(map(pixels_in, left))
        self.skip(len(tiles) - len(left), done_pixels / self.area)
        return work, left

    def run(self, slabs: Iterable[SlabWork]) -> Iterator[Box]:
        """Yield the tiles as they finish."""
        for tile, _ in run_tiles(slabs, *self.cluster):
            self.tiles += 1
            self.advance(pixels_in(tile) / self.area)
            yield tile


class Passage(Protocol):
    """How the frames of a run pass from the input, through the tiles, to the output: whole, or in parts."""

    clip: Clip  # the input, as the tiles read it
    work: Work

    def restore(self, tally: Tally) -> int:
        """Run all tiles. Returns the length of the result."""

    def write(self, result: Clip) -> Path:
        """Write the output that `result` describes. It has yet to take its name."""
