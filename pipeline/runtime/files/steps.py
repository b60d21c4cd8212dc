"""Taking an open input through the steps of a request, and publishing the outputs."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from clearstack.recipes.methods import chained, recipe_for
from clearstack.runtime.files.costs import Cost, cost_of
from clearstack.runtime.files.inputs import Input, open_between, open_mask
from clearstack.runtime.files.making import make
from clearstack.runtime.files.outputs import Output
from clearstack.runtime.files.runs import prepare
from clearstack.runtime.files.summary import Summary
from clearstack.runtime.progress import Progress
from clearstack.settings.request import Request, Step
from clearstack.settings.resources import Resources
from clearstack.storage.formats.writing import choose_writer
from clearstack.storage.model.choices import Encoding, Provenance
from clearstack.storage.model.clip import Clip
from clearstack.storage.outputs.workspace import workspace
from clearstack.storage.places.paths import remove
from clearstack.storage.store.copies import is_finished, mending

_ON_TRIAL = Provenance("", {})  # for a writer that is only asked whether it could write


def run_steps(
    request: Request,
    source: Input,
    output: Output,
    folder: Path | None,
    resources: Resources,
    progress: Progress,
) -> Summary:
    """Each step but the last leaves a store in `folder`, where a resumed run finds it again."""
    *earlier, last = request.steps
    if not earlier:
        return _run_step(last, source, output, resources, progress)
    assert folder
    results = [result for _, result in chained(source.clip, request.steps)]
    choose_writer(results[-1], output.path, output.encoding, _ON_TRIAL)  # it may refuse, and now
    folder.mkdir(parents=True, exist_ok=True)
    with mending(folder):
        for number, step in enumerate(earlier):
            if not is_finished(between := folder / f"{number}.zarr"):
                remove(between)
                _run_step(step, source, Output(between, None), replace(resources, scratch=None), progress)
            source = open_between(between, results[number], source)
            progress.pass_on(source.made_by.get("notes", ()), source.made_by.get("warnings", ()))
        return _run_step(last, source, output, resources, progress)


def _run_step(step: Step, source: Input, output: Output, resources: Resources, progress: Progress) -> Summary:
    """An error map is a run of its own. Neither output takes its name before both are whole."""
    clip, mask = source.clip, open_mask(step.mask, source) if step.mask else None
    if mask:
        progress.pass_on(mask.clip.notes, mask.clip.warnings)
    outputs = [output, *([Output(step.error_map, output.guard)] if step.error_map else [])]
    recipes = (
        recipe_for(clip.layout, step.settings, clip.coding, errors=one is not output) for one in outputs
    )
    runs = [prepare(source, mask, *pair, resources, progress) for pair in zip(outputs, recipes, strict=True)]
    with ExitStack() as held:
        places = [held.enter_context(workspace(one.path, resources.scratch)) for one in outputs]
        progress.pass_on(warnings=[warning for place in places for warning in place.warnings])
        staged, summaries = zip(*map(make, runs, places), strict=True)
        for one, place, finished in reversed(list(zip(outputs, places, staged, strict=True))):
            one.publish(place, finished)
    summary: Summary = summaries[0]
    return summary


def step_costs(request: Request, clip: Clip, resources: Resources) -> list[Cost]:
    """What each step would take. Nothing is written."""
    costs = []
    for number, (recipe, result) in enumerate(chained(clip, request.steps), 1):
        last = number == len(request.steps)
        target, encoding = (request.target, request.encoding) if last else (Path("between.zarr"), Encoding())
        costs.append(cost_of(recipe, clip, choose_writer(result, target, encoding, _ON_TRIAL), resources))
        clip = result
    return costs
