"""Taking an open input through the steps of a request, and publishing the outputs."""

from collections.abc import Sequence
from contextlib import ExitStack

from clearstack.runtime.executors.pool import Lane
from clearstack.runtime.files.inputs import Input
from clearstack.runtime.files.making import make
from clearstack.runtime.files.outputs import Output
from clearstack.runtime.files.runs import prepare
from clearstack.runtime.files.summary import Summary
from clearstack.runtime.progress import Progress
from clearstack.settings.request import Request
from clearstack.settings.resources import Resources
from clearstack.storage.outputs.workspace import workspace


def run_steps(
    request: Request,
    source: Input,
    outputs: Sequence[Output],
    resources: Resources,
    lane: Lane,
    progress: Progress,
) -> Summary:
    """Neither the result nor an error map takes its name before both are whole."""
    run = prepare(request, source, outputs, resources)
    for mask in run.inputs[1:]:
        progress.pass_on(mask.clip.notes, mask.clip.warnings)
    progress.pass_on(note for link in run.ends if link.writer for note in link.writer.notes)
    with ExitStack() as held:
        places = [
            held.enter_context(workspace(one.path, resources.scratch, resumable=not request.piped))
            for one in outputs
        ]
        progress.pass_on(warnings=[warning for place in places for warning in place.warnings])
        made = make(run, places, lane, progress)
        for one, place, (staged, _) in reversed(list(zip(outputs, places, made, strict=True))):
            one.guard.publish(place, staged)
    return made[0][1]
