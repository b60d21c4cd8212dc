"""The one way through a run on files. The commands, `process`, job files and the demo all take it."""

import time
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

from clearstack.runtime.executors.choosing import pool_for
from clearstack.runtime.executors.pool import Lane
from clearstack.runtime.files.copying import convert
from clearstack.runtime.files.inputs import open_input
from clearstack.runtime.files.outputs import checked_guard, outputs_of
from clearstack.runtime.files.steps import run_steps
from clearstack.runtime.files.summary import Summary
from clearstack.runtime.flow.feed import decoding_bytes
from clearstack.runtime.log import logged
from clearstack.runtime.progress import Progress
from clearstack.settings.request import Request
from clearstack.settings.resources import Resources
from clearstack.storage.outputs.fetching import copies_for
from clearstack.storage.outputs.receipts import Receipt
from clearstack.storage.outputs.targets import Guard
from clearstack.storage.outputs.workspace import workspace
from clearstack.storage.places.paths import STEPS, names_object
from clearstack.storage.store.fetched import Copies


def execute(
    request: Request, resources: Resources, progress: Progress, wider: Guard | None = None
) -> Summary:
    """Carry out one request, on workers of its own."""
    names = {"input": str(request.source), "output": str(request.target)}
    with logged(progress, resources.log, **names) as progress, pool_for(resources, progress.say) as pool:
        summary = execute_in(pool.lane(request.source.name), request, resources, progress, wider or Guard())
        progress.tell("outcome", **names | {"status": "done"} | summary.to_document())
        return summary


def execute_in(
    lane: Lane, request: Request, resources: Resources, progress: Progress, wider: Guard
) -> Summary:
    """Open the input, run the steps, and publish the outputs and the report, within a job's guard."""
    if names_object(request.source):  # a refusal need not wait for a fetch
        checked_guard(request, None, wider)
    meter = partial(progress.stage, "fetching", unit="megabyte")
    with copies_for(request.target, resources.scratch, meter) as copies:
        return _execute_with(copies, lane, request, resources, progress, wider)


def _execute_with(
    copies: Copies, lane: Lane, request: Request, resources: Resources, progress: Progress, wider: Guard
) -> Summary:
    started, source = time.monotonic(), open_input(request, lane, copies)
    guard = checked_guard(request, source, wider)
    outputs = outputs_of(request, guard)
    progress.pass_on(source.clip.notes, source.clip.warnings)
    for step in request.steps:
        step.settings.save_files(guard)
    with ExitStack() as held:
        # A picture is decoded as it is opened, and a video's decoder may be paused between two tasks.
        held.enter_context(lane.pool.holding(decoding_bytes(source.clip) * (not source.clip.stack)))
        if guard.maker:  # its receipts are written before and after the result's own lock
            place = held.enter_context(workspace(request.target, resources.scratch, STEPS))
            progress.pass_on(warnings=place.warnings)
            for written in request.outputs:
                held.enter_context(Receipt(written).reserved())
        if request.steps:
            summary = run_steps(request, source, outputs, resources, lane, progress)
        else:
            summary = convert(source, outputs[0], resources.scratch, progress)
        seconds = time.monotonic() - started
        summary = replace(summary, seconds=seconds, notes=progress.notes, warnings=progress.warnings)
        if request.report:
            from clearstack.report.page import report_page

            page = report_page(request, source.clip, summary, progress, copies)
            with guard.writing(request.report) as staged:
                staged.write_bytes(page.encode())
    return replace(summary, recipes=())  # which hold a scan's flats, and a job keeps every summary
