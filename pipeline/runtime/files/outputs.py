"""What a request writes, and the check, before any work, that it may."""

from dataclasses import replace
from itertools import permutations
from pathlib import Path
from typing import NamedTuple

from clearstack.runtime.files.inputs import Input
from clearstack.settings.request import Request
from clearstack.storage.model.choices import Encoding
from clearstack.storage.outputs.protection import Protected
from clearstack.storage.outputs.targets import Guard
from clearstack.storage.places.paths import resolved, split_dataset


class Output(NamedTuple):
    """A file that a step writes."""

    path: Path
    guard: Guard
    encoding: Encoding = Encoding()


def outputs_of(request: Request, guard: Guard) -> list[Output]:
    """The result, and any error map."""
    maps = [Output(request.error_map, guard)] if request.error_map else []
    return [Output(request.target, guard, request.encoding), *maps]


def checked_guard(request: Request, source: Input | None, wider: Guard) -> Guard:
    """The guard of a request, within that of its job. Raises the cause if an output may not be written."""
    read = [request.source, *request.more_shots, *(source.files if source else ())]
    read += [path for step in request.steps for path in (step.mask, *step.reads) if path]
    maker = wider.maker and wider.maker._replace(linked=source.linked if source else ())
    guard = replace(wider, inputs=Protected(read, wider.inputs), overwrite=request.overwrite, maker=maker)
    report = request.report
    if report and (report.suffix.lower() not in (".html", ".htm")):
        raise ValueError(f"the report {report} is a page on this machine: give a name that ends in .html")
    _check_apart(request)
    for output in filter(None, (request.target, request.error_map)):
        guard.check(output)
    if report:
        guard.check_plain_file(report)
    return guard


def _check_apart(request: Request) -> None:
    for first, second in permutations(request.outputs, 2):
        outer, inner = (f"{resolved(split_dataset(output)[0])}/" for output in (first, second))
        if inner == outer:
            raise ValueError(f"the outputs {first} and {second} would share a name: give each its own name")
        if inner.startswith(outer):
            raise ValueError(f"{second} would lie in the output {first}: give each its own place")
