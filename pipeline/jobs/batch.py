"""Running a job file: a request for each input, which is executed unless its output is up to date."""

import glob
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args

from clearstack.jobs.execution import execute, identity
from clearstack.jobs.job_file import Job, from_folder, load_job, mistakes
from clearstack.runtime.executors.slurm import slurm_cluster
from clearstack.runtime.files.costs import Cost
from clearstack.runtime.files.inputs import open_input
from clearstack.runtime.files.steps import step_costs
from clearstack.runtime.files.summary import Summary
from clearstack.runtime.progress import Progress, format_duration
from clearstack.settings.failures import explain
from clearstack.settings.request import Request
from clearstack.settings.resources import Resources
from clearstack.storage.model.errors import FileError
from clearstack.storage.outputs.receipts import Receipt
from clearstack.storage.places import paths

Status = Literal["done", "skipped", "planned", "failed"]


class Outcome(NamedTuple):
    """What became of one input of a job."""

    request: Request
    status: Status
    summary: Summary | None = None  # if it is done
    costs: Sequence[Cost] = ()  # of each step, if it is planned
    error: str = ""  # if it failed

    def to_document(self) -> dict[str, Any]:
        document: dict[str, Any] = {"input": str(self.request.source), "output": str(self.request.target)}
        document |= {"status": self.status} | (self.summary.to_document() if self.summary else {})
        document |= {"steps": [cost._asdict() for cost in self.costs]} if self.costs else {}
        return document | ({"error": self.error} if self.status == "failed" else {})

    def __str__(self) -> str:
        source, target = self.request.source, self.request.target
        if self.summary:
            return f"wrote {target} in {format_duration(self.summary.seconds)}{self.summary.repaired}"
        if self.costs:
            return f"would write {target}: {'; then '.join(map(str, self.costs))}"
        return f"{source} failed: {self.error}" if self.status == "failed" else f"{target} is up to date"


def run(path: Path, progress: Progress, *, dry_run: bool = False) -> list[Outcome]:
    """Take each input of a job file through its steps. A mistake in the file raises, before any work."""
    job = load_job(path)
    requests, asked = _requests(path, job, progress), job.resources
    with ExitStack() as clusters:

        @cache
        def resources() -> Resources:
            """SLURM is asked for nodes only once there is work."""
            if dry_run or not asked.slurm:
                return asked
            cluster = slurm_cluster(asked.slurm, asked.tls, path.resolve().with_suffix(".logs"))
            return replace(asked, slurm=None, scheduler=clusters.enter_context(cluster))

        return [_attempt(request, resources, dry_run, progress) for request in requests]


def to_document(outcomes: list[Outcome]) -> dict[str, Any]:
    counts = {status: sum(one.status == status for one in outcomes) for status in get_args(Status)}
    return {**counts, "inputs": [one.to_document() for one in outcomes]}


def _requests(path: Path, job: Job, progress: Progress) -> list[Request]:
    folder, sources = str(path.resolve().parent), dict[Path, None]()
    for pattern in job.inputs:
        found = paths.matching(from_folder(glob.escape(folder), pattern), from_folder(folder, pattern))
        if not found:
            progress.note(f"note: no input matches {pattern}")
        sources |= dict.fromkeys(found)
    named = {key: _named(folder, template, sources) for key, template in job.templates.items()}
    # An output may match the pattern of the inputs.
    made = {target for own in named.values() for source, target in own.items() if target != source}
    inputs = [source for source in sources if source not in made]
    for key, own in named.items():
        if clashes := [target for target, count in Counter(map(own.get, inputs)).items() if count > 1]:
            raise mistakes(
                path, [f"{key}: several inputs would make {clashes[0]}: put {{stem}} or {{parent}} in it"]
            )
    return [job.request(source, {key: own[source] for key, own in named.items()}) for source in inputs]


def _named(folder: str, template: str, sources: Iterable[Path]) -> dict[Path, Path]:
    template = from_folder(folder.replace("{", "{{").replace("}", "}}"), template)
    return {source: paths.located(template.format(**paths.placeholders(source))) for source in sources}


def _attempt(
    request: Request, resources: Callable[[], Resources], dry_run: bool, progress: Progress
) -> Outcome:
    try:
        if not paths.split_dataset(request.source)[0].exists():
            raise FileError("it does not exist: check the name")
        receipt = Receipt(request.target, identity(request))
        outputs = filter(None, (request.target, request.error_map, request.report))
        written = [paths.split_dataset(output)[0] for output in outputs]
        if receipt.is_current() and all(file.exists() for file in written):
            return Outcome(request, "skipped")
        if dry_run:
            clip = open_input(request, writing=False).clip
            return Outcome(request, "planned", costs=step_costs(request, clip, resources()))
        progress = Progress(progress.quiet)  # with a clock of its own
        progress.note(f"{request.source}:")
        for file in written:
            file.parent.mkdir(parents=True, exist_ok=True)
        request = replace(request, overwrite=request.overwrite or receipt.is_ours())
        return Outcome(request, "done", execute(request, resources(), progress, receipt))
    except Exception as error:  # whatever one input does, the others have their turn
        return Outcome(request, "failed", error=explain(error))
