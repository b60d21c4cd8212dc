"""Running a job file: a request for each input, which is executed unless its output is up to date."""

import threading
from collections.abc import Callable, Mapping
from concurrent.futures import CancelledError
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from clearstack.jobs import first_receipts
from clearstack.jobs.arrivals import Arrivals
from clearstack.jobs.clashes import clashes_among
from clearstack.jobs.execution import execute_in
from clearstack.jobs.finding import requests_of
from clearstack.jobs.freshness import is_up_to_date, maker_of
from clearstack.jobs.job_file import Job, load_job
from clearstack.jobs.outcomes import Outcome
from clearstack.jobs.overlap import Overlap
from clearstack.runtime.executors.choosing import pool_for
from clearstack.runtime.executors.pool import Lane
from clearstack.runtime.files.inputs import open_input
from clearstack.runtime.files.outputs import checked_guard, outputs_of
from clearstack.runtime.files.runs import prepare
from clearstack.runtime.log import logged
from clearstack.runtime.progress import Progress
from clearstack.settings.failures import ClusterLostError, explain
from clearstack.settings.request import Request
from clearstack.settings.resources import Resources
from clearstack.storage.model.errors import FileError
from clearstack.storage.outputs.protection import Protected
from clearstack.storage.outputs.receipts import Receipt
from clearstack.storage.outputs.targets import Guard
from clearstack.storage.outputs.workspace import sweep
from clearstack.storage.places import paths
from clearstack.storage.store.fetched import Copies


def run(
    path: Path,
    progress: Progress,
    options: Mapping[str, Any],
    tell: Callable[[Outcome], None] = lambda outcome: None,
    *,
    dry_run: bool = False,
) -> list[Outcome]:
    """Take each input of a job file through its steps. A mistake in the file raises, before any work.

    Those of the `options` that are set overrule its resources. `tell` hears each outcome as it happens.
    """
    job = load_job(path)
    job = job._replace(resources=_overruled(job.resources, path, options))
    with logged(progress, job.resources.log, job=str(path)) as progress:
        requests = requests_of(path, job, progress)
        return _Batch(path, job, requests, progress, tell).run(dry_run=dry_run)


def _overruled(resources: Resources, path: Path, options: Mapping[str, Any]) -> Resources:
    given = {name: value for name, value in options.items() if value}
    slurm = resources.slurm and replace(resources.slurm, logs=path.resolve().with_suffix(".logs"))
    places = (
        dict.fromkeys(("workers", "scheduler", "slurm", "tls")) if "client" in given else {"slurm": slurm}
    )
    return replace(resources, **places, **given)


class _Batch:
    def __init__(
        self,
        path: Path,
        job: Job,
        requests: list[Request],
        progress: Progress,
        tell: Callable[[Outcome], None],
    ) -> None:
        self._path, self._job, self._requests, self._progress, self._tell = (
            path,
            job,
            requests,
            progress,
            tell,
        )
        self._clashes = clashes_among(path, job, requests)
        self._arrivals = Arrivals(requests, job.quiet_seconds)
        self._inputs = Protected([path, *(request.source for request in requests)])
        self._outcomes: dict[Path, Outcome] = {}
        self._telling = threading.Lock()
        self._overlap: Overlap | None = None
        self._loss: ClusterLostError | None = None

    def run(self, *, dry_run: bool) -> list[Outcome]:
        if not dry_run:
            first_receipts.migrate(self._path, self._job, self._requests)
        with ExitStack() as held:
            for request in self._requests:
                if self._overlap:
                    self._overlap.wait_for_idle_workers()
                self._attempt(request, partial(self._take_up, request, held, dry_run))
        outcomes = [self._outcomes[request.source] for request in self._requests]
        for request in (one.request for one in outcomes if one.status == "skipped" and not dry_run):
            for receipt in map(Receipt, request.outputs):
                if not paths.is_remote(receipt.path) and receipt.path.exists():
                    sweep(receipt.target, self._job.resources.scratch, receipt.path.stat().st_mtime)
        return outcomes

    def _take_up(
        self, request: Request, held: ExitStack, dry_run: bool, progress: Progress
    ) -> Outcome | None:
        """The outcome of an input that needs no work. One that does is started."""
        if error := self._clashes.get(request.source):
            return Outcome(request, "failed", error=error)
        if is_up_to_date(self._path, request, renew=not dry_run):
            return Outcome(request, "skipped")
        if reason := self._arrivals.reason_to_wait(request):
            return Outcome(request, "waiting", reason=reason)
        if not paths.split_dataset(request.source)[0].exists():
            raise FileError("it does not exist: check the name")
        if dry_run:
            with Copies.temporary() as copies:
                return self._plan(request, copies, progress)
        if self._loss:
            raise self._loss
        if not self._overlap:  # SLURM is asked for nodes only once there is work
            pool = held.enter_context(pool_for(self._job.resources, self._progress.say))
            self._overlap = held.enter_context(Overlap.on(pool))
        files = [paths.resolved(paths.split_dataset(output)[0]) for output in request.outputs]
        self._overlap.start(
            request.source.name,
            files,
            lambda lane: self._attempt(request, partial(self._execute, request, lane)),
        )
        return None

    def _plan(self, request: Request, copies: Copies, progress: Progress) -> Outcome:
        source, guard = open_input(request, copies=copies), self._guard(request)
        folders = (paths.split_dataset(output)[0].parent for output in request.outputs)
        if all(paths.is_remote(folder) or folder.exists() for folder in folders):
            checked_guard(request, source, guard)
        progress.pass_on(source.clip.notes, source.clip.warnings)
        links = prepare(request, source, outputs_of(request, guard)[:1], self._job.resources).links
        return Outcome(request, "planned", told=progress.told, costs=[link.cost for link in links])

    def _execute(self, request: Request, lane: Lane, progress: Progress) -> Outcome:
        progress.tell("input", input=str(request.source))
        for output in request.outputs:
            paths.split_dataset(output)[0].parent.mkdir(parents=True, exist_ok=True)
        summary = execute_in(lane, request, self._job.resources, progress, self._guard(request))
        return Outcome(request, "done", summary)

    def _guard(self, request: Request) -> Guard:
        return Guard(self._inputs, maker=maker_of(self._path, request))

    def _attempt(self, request: Request, action: Callable[[Progress], Outcome | None]) -> None:
        """Whatever one input does, the others have their turn."""
        label = str(request.source) * (len(self._requests) > 1)
        progress = Progress(self._progress.quiet, self._progress.listeners, label)  # with notes of its own
        try:
            outcome = action(progress)
        except CancelledError:  # the job is being stopped
            return
        except Exception as error:
            outcome = self._failure(request, error, progress)
        if outcome:
            with self._telling:
                self._outcomes[request.source] = outcome
                self._progress.tell("outcome", **outcome.to_document())
                self._tell(outcome)

    def _failure(self, request: Request, error: Exception, progress: Progress) -> Outcome:
        if isinstance(error, ClusterLostError):
            self._loss = error
        elif reason := self._arrivals.reason_to_wait(request, error):
            return Outcome(request, "waiting", reason=reason)
        return Outcome(
            request, "failed", told=progress.told, error=explain(error), shared=error is self._loss
        )
