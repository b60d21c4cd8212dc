"""A run: one input, through its steps, to its outputs. `prepare` checks all that can fail before any work."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from clearstack.recipes.methods import chained, recipe_for
from clearstack.recipes.recipe import Recipe
from clearstack.runtime.files.costs import Cost, cost_of
from clearstack.runtime.files.inputs import Input, open_mask
from clearstack.runtime.files.outputs import Output
from clearstack.settings.request import Request
from clearstack.settings.resources import Resources
from clearstack.settings.version import __version__
from clearstack.storage.formats.writing import choose_writer
from clearstack.storage.model.choices import Provenance
from clearstack.storage.model.clip import Clip
from clearstack.storage.model.writers import Writer
from clearstack.storage.places.fingerprints import digest
from clearstack.storage.store.arrays import suits_rows


class Link(NamedTuple):
    """One step, or the error map of the last, which is a step of its own beside it."""

    recipe: Recipe  # for a video, with only an estimate of its length
    mask: Input | None
    cost: Cost
    output: Output | None = None
    writer: Writer | None = None
    writer_for: Callable[[Clip], Writer] | None = None  # should calibration give the result another size


@dataclass(frozen=True)
class Run:
    """All that is known before the first frame is read."""

    source: Input
    earlier: Sequence[Link]  # each of which feeds the next
    ends: Sequence[Link]  # which have outputs: the result, and any error map
    resources: Resources

    @property
    def links(self) -> list[Link]:
        return [*self.earlier, *self.ends]

    @property
    def inputs(self) -> list[Input]:
        return [self.source, *(link.mask for link in (*self.earlier, self.ends[0]) if link.mask)]


def prepare(request: Request, source: Input, outputs: Sequence[Output], resources: Resources) -> Run:
    """Choose the writers and check the plans, or raise the cause why this run could not finish."""
    clip, whole, region = source.clip, source.whole, source.region
    earlier, fingerprints = list[Link](), [source.fingerprint]
    for step, (recipe, result) in zip(request.steps, chained(clip, request.steps), strict=True):
        if not earlier and recipe.reads_rows and clip.stack and not suits_rows(clip.stack):
            source = replace(source, clip=(clip := replace(clip, stack=None)))  # so it is copied, once
        mask = open_mask(step.mask, whole, region, source.copies) if step.mask else None
        fingerprints += [mask.fingerprint] if mask else []
        if len(earlier) == len(request.steps) - 1:
            break
        earlier.append(Link(recipe, mask, cost_of(recipe, clip, None, resources)))
        fingerprints.append(digest(step.settings.to_document()))
        clip, whole, region = replace(result, stack=None), result.layout, None
    ends = _ends(recipe, clip, mask, outputs, digest(fingerprints), resources)
    return Run(source, earlier, list(ends), resources)


def _ends(
    last: Recipe, clip: Clip, mask: Input | None, outputs: Sequence[Output], origin: str, resources: Resources
) -> Iterator[Link]:
    for number, output in enumerate(outputs):
        recipe = recipe_for(clip.layout, last.settings, clip.coding, errors=True) if number else last
        record = {"version": __version__, "settings": recipe.settings.to_document()}
        provenance = Provenance(recipe.action, record, origin)
        writer_for = partial(choose_writer, target=output.path, asked=output.encoding, provenance=provenance)
        writer = writer_for(recipe.describe(clip))
        yield Link(recipe, mask, cost_of(recipe, clip, writer, resources), output, writer, writer_for)
