"""The one way through a run on files. The commands, job files and the demo all call `execute`."""

import time
from contextlib import ExitStack
from dataclasses import asdict, replace

from clearstack.runtime.files.copying import convert
from clearstack.runtime.files.inputs import Output, open_input
from clearstack.runtime.files.steps import run_steps
from clearstack.runtime.files.summary import Summary
from clearstack.runtime.progress import Progress
from clearstack.settings.request import Request
from clearstack.settings.resources import Resources
from clearstack.storage.outputs.receipts import Receipt
from clearstack.storage.outputs.workspace import workspace
from clearstack.storage.places.fingerprints import digest, fingerprint
from clearstack.storage.places.paths import STEPS


def execute(
    request: Request, resources: Resources, progress: Progress, receipt: Receipt | None = None
) -> Summary:
    """Open the input, run the steps, publish the outputs, and write the report and any `receipt`."""
    started, source, folder = time.monotonic(), open_input(request), None
    for step in request.steps:
        step.settings.save_files(request.overwrite)
    with ExitStack() as held:
        if receipt or len(request.steps) > 1:  # these outlast the lock of a single step
            place = held.enter_context(workspace(request.target, resources.scratch, STEPS))
            folder = place.scratch / (receipt.identity if receipt else identity(request)) / "done"
        if receipt:
            held.enter_context(receipt.making())
        if request.steps:
            summary = run_steps(request, source, folder, resources, progress)
        else:
            summary = convert(source, Output.of(request), progress)
    summary = replace(summary, seconds=time.monotonic() - started)
    if request.report:
        from clearstack.report.page import write_report

        write_report(request, source.clip, summary, progress)
    return summary


def identity(request: Request) -> str:
    """A digest of all that decides the outputs. Receipts hold it, so its form must stay as it is."""
    masks = [fingerprint(step.mask) for step in request.steps if step.mask]
    settings = [step.settings.to_document() for step in request.steps]
    reading = request.kind, request.series, request.spacing
    more = filter(None, (request.error_map, request.region))
    choices = [settings, asdict(request.encoding), *reading, *more]
    return digest([fingerprint(request.source), masks, choices, request.reads_burst])
