"""Running a job file: a request for each input, which is executed unless its output is up to date."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args

from clearstack.jobs import first_receipts
from clearstack.jobs.arrivals import Arrivals
from clearstack.jobs.clashes import clashes_among
from clearstack.jobs.execution import execute
from clearstack.jobs.finding import requests_of
from clearstack.jobs.freshness import is_up_to_date, maker_of
from clearstack.jobs.job_file import load_job
from clearstack.runtime.executors.slurm import slurm_cluster
from clearstack.runtime.files.costs import Cost
from clearstack.runtime.files.inputs import open_input
from clearstack.runtime.files.outputs import checked_guard
from clearstack.runtime.files.steps import step_costs
from clearstack.runtime.files.summary import Summary
from clearstack.runtime.progress import Progress, format_duration
from clearstack.settings.failures import explain
from clearstack.settings.request import Request
from clearstack.settings.resources import Resources
from clearstack.storage.model.errors import FileError
from clearstack.storage.outputs.protection import Protected
from clearstack.storage.outputs.receipts import Receipt
from clearstack.storage.outputs.targets import Guard
from clearstack.storage.outputs.workspace import sweep
from clearstack.storage.places import paths

Status = Literal["done", "skipped", "planned", "waiting", "failed"]


class Outcome(NamedTuple):
    """What became of one input of a job."""

    request: Request
    status: Status
    summary: Summary | None = None  # if it is done
    costs: Sequence[Cost] = ()  # of each step, if it is planned
    error: str = ""  # if it failed
    told: Mapping[str, list[str]] = {}  # the notes and the warnings, where there is no summary
    reason: str = ""  # why it is waiting

    def to_document(self) -> dict[str, Any]:
        document: dict[str, Any] = {"input": str(self.request.source), "output": str(self.request.target)}
        document |= {"status": self.status, **self.told} | (
            self.summary.to_document() if self.summary else {}
        )
        document |= {"steps": [cost._asdict() for cost in self.costs]} if self.costs else {}
        document |= {"reason": self.reason} if self.reason else {}
        return document | ({"error": self.error} if self.status == "failed" else {})

    def __str__(self) -> str:
        source, target = self.request.source, self.request.target
        if self.summary:
            return f"wrote {target} in {format_duration(self.summary.seconds)}{self.summary.repaired}"
        if self.costs:
            return f"would write {target}: {'; then '.join(map(str, self.costs))}"
        if self.reason:
            return f"{source} is left for the next run: {self.reason}"
        return f"{source} failed: {self.error}" if self.status == "failed" else f"{target} is up to date"


def run(path: Path, progress: Progress, *, dry_run: bool = False) -> list[Outcome]:
    """Take each input of a job file through its steps. A mistake in the file raises, before any work."""
    job = load_job(path)
    requests, asked = requests_of(path, job, progress), job.resources
    clashes, arrivals = clashes_among(path, job, requests), Arrivals(requests, job.quiet_seconds)
    inputs = Protected([path, *(request.source for request in requests)])
    if not dry_run:
        first_receipts.migrate(path, job, requests)
    with ExitStack() as clusters:

        @cache
        def resources() -> Resources:
            """SLURM is asked for nodes only once there is work."""
            if dry_run or not asked.slurm:
                return asked
            cluster = slurm_cluster(asked.slurm, asked.tls, path.resolve().with_suffix(".logs"))
            return replace(asked, slurm=None, scheduler=clusters.enter_context(cluster))

        outcomes = [
            Outcome(one, "failed", error=clashes[one.source])
            if one.source in clashes
            else _attempt(path, one, inputs, arrivals, resources, dry_run, progress.quiet)
            for one in requests
        ]
    for request in (one.request for one in outcomes if one.status == "skipped" and not dry_run):
        for receipt in map(Receipt, request.outputs):
            if not paths.is_remote(receipt.path) and receipt.path.exists():
                sweep(receipt.target, asked.scratch, receipt.path.stat().st_mtime)
    return outcomes


def to_document(outcomes: list[Outcome], progress: Progress) -> dict[str, Any]:
    counts = {status: sum(one.status == status for one in outcomes) for status in get_args(Status)}
    return {**counts, "notes": progress.notes, "inputs": [one.to_document() for one in outcomes]}


def _attempt(
    job: Path,
    request: Request,
    inputs: Protected,
    arrivals: Arrivals,
    resources: Callable[[], Resources],
    dry_run: bool,
    quiet: bool,
) -> Outcome:
    progress = Progress(quiet)  # with a clock and notes of its own
    try:
        if is_up_to_date(job, request, renew=not dry_run):
            return Outcome(request, "skipped")
        if reason := arrivals.reason_to_wait(request):
            return Outcome(request, "waiting", reason=reason)
        if not paths.split_dataset(request.source)[0].exists():
            raise FileError("it does not exist: check the name")
        maker = maker_of(job, request)
        if dry_run:
            source = open_input(request)
            if all(paths.split_dataset(output)[0].parent.exists() for output in request.outputs):
                checked_guard(request, source, Guard(inputs, maker=maker))
            clip = source.clip
            progress.pass_on(clip.notes, clip.warnings)
            return Outcome(
                request, "planned", told=progress.told, costs=step_costs(request, clip, resources())
            )
        progress.say(f"{request.source}:")
        for output in request.outputs:
            paths.split_dataset(output)[0].parent.mkdir(parents=True, exist_ok=True)
        return Outcome(request, "done", execute(request, resources(), progress, Guard(inputs, maker=maker)))
    except Exception as error:  # whatever one input does, the others have their turn
        if reason := arrivals.reason_to_wait(request, error):
            return Outcome(request, "waiting", reason=reason)
        return Outcome(request, "failed", told=progress.told, error=explain(error))
