"""The one way through a run on files. The commands, job files and the demo all call `execute`."""

import time
from contextlib import ExitStack
from dataclasses import replace

from clearstack.jobs.identity import identity
from clearstack.runtime.files.copying import convert
from clearstack.runtime.files.inputs import open_input
from clearstack.runtime.files.outputs import Output, checked_guard
from clearstack.runtime.files.steps import run_steps
from clearstack.runtime.files.summary import Summary
from clearstack.runtime.progress import Progress
from clearstack.settings.request import Request
from clearstack.settings.resources import Resources
from clearstack.settings.version import __version__
from clearstack.storage.outputs.receipts import Receipt
from clearstack.storage.outputs.targets import Guard
from clearstack.storage.outputs.workspace import workspace
from clearstack.storage.places.fingerprints import digest
from clearstack.storage.places.paths import STEPS


def execute(
    request: Request, resources: Resources, progress: Progress, of_job: Guard | None = None
) -> Summary:
    """Open the input, run the steps, and publish the outputs and the report. A job gives its own guard."""
    started, source, folder = time.monotonic(), open_input(request), None
    guard = checked_guard(request, source, of_job or Guard())
    output = Output(request.target, guard, request.encoding)
    progress.pass_on(source.clip.notes, source.clip.warnings)
    for step in request.steps:
        step.settings.save_files(guard)
    with ExitStack() as held:
        if guard.maker or len(request.steps) > 1:  # these outlast the lock of a single step
            place = held.enter_context(workspace(request.target, resources.scratch, STEPS))
            progress.pass_on(warnings=place.warnings)
            folder = place.scratch / digest([__version__, identity(request), source.fingerprint]) / "done"
        for written in request.outputs if guard.maker else ():
            held.enter_context(Receipt(written).reserved())
        if request.steps:
            summary = run_steps(request, source, output, folder, resources, progress)
        else:
            summary = convert(source, output, progress)
        seconds = time.monotonic() - started
        summary = replace(summary, seconds=seconds, notes=progress.notes, warnings=progress.warnings)
        if request.report:
            from clearstack.report.page import report_page

            page = report_page(request, source.clip, summary, progress)
            with guard.writing(request.report) as staged:
                staged.write_bytes(page.encode())
    return summary
