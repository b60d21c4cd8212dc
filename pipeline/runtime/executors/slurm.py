"""A dask cluster of SLURM jobs. A worker retires before its walltime, and a new job takes its place."""

import math
import shlex
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from clearstack.runtime.executors import connections
from clearstack.runtime.executors.dask_tasks import DaskTasks
from clearstack.settings.failures import ClusterLostError
from clearstack.settings.resources import Resources, Slurm, Tls
from clearstack.storage.places.repeating import repeating

_CHECK_SECONDS = 5
_LIVES = 3  # of each job, while no task finishes


def job_options(slurm: Slurm, tls: Tls | None) -> dict[str, Any]:
    """The arguments of dask-jobqueue for one job. It quotes nothing, so all paths are quoted here."""
    hours, minutes, seconds = map(int, slurm.walltime.split(":"))
    walltime = 3600 * hours + 60 * minutes + seconds
    margin = min(walltime // 4, 300)  # to finish its tiles in
    flags = ["--lifetime", f"{walltime - margin}s", "--lifetime-stagger", f"{margin // 4}s"]
    flags += ["--host", slurm.host] if slurm.host in ("127.0.0.1", "localhost") else []
    flags += (
        ["--tls-ca-file", str(tls.ca), "--tls-cert", str(tls.cert), "--tls-key", str(tls.key)] if tls else []
    )
    threads = _threads_of(slurm)
    return {
        "job_name": "clearstack",
        "cores": slurm.cores,
        "processes": slurm.cores // threads,
        "nanny": slurm.cores > threads,  # without which dask starts only one
        "memory": f"{slurm.memory}B",
        "walltime": slurm.walltime,
        "queue": slurm.queue,
        "account": slurm.account,
        "python": shlex.quote(sys.executable),
        "job_extra_directives": [*_log_directives(slurm.logs), *slurm.directives],
        "job_script_prologue": [
            *(f"export {name}={value}" for name, value in connections.ONE_THREAD.items()),
            *slurm.prologue,
        ],
        "worker_extra_args": list(map(shlex.quote, [*flags, *connections.WORKER_FLAGS])),
    }


def _threads_of(slurm: Slurm) -> int:
    """In each process. Few keep the GIL free, but a process with its tiles needs a GiB."""
    even = [count for count in range(1, slurm.cores + 1) if slurm.cores % count == 0]
    fitting = [count for count in even if slurm.cores // count << 30 <= slurm.memory] or [slurm.cores]
    return min(fitting, key=lambda count: abs(math.log(count / connections.THREADS_IN_A_PROCESS)))


def _log_directives(logs: Path) -> list[str]:
    if "\\" in str(logs) or not str(logs).isprintable():
        raise ClusterLostError(f"SLURM cannot name a log in {logs}: move the job file to a plainer folder")
    pattern = str(logs).replace("%", "%%") + "/clearstack-%j"
    return [f"-{flag} {shlex.quote(f'{pattern}.{ending}')}" for flag, ending in (("e", "err"), ("o", "out"))]


@contextmanager
def slurm_tasks(resources: Resources, slurm: Slurm, say: Callable[[str], None]) -> Iterator[DaskTasks]:
    with ExitStack() as held:
        cluster = held.enter_context(_cluster(resources, slurm))
        if resources.dashboard:
            say(connections.dashboard_of(cluster))
        try:
            (jobs := _Jobs(cluster, slurm)).submit()
        except RuntimeError as error:
            cause = str(error).rpartition("stderr:")[2].strip()
            raise ClusterLostError(f"SLURM refused the job: {cause}") from error
        client = held.enter_context(connections.connect(str(cluster.scheduler_address), resources.tls))
        # A job may wait in the queue for days.
        tasks = held.enter_context(DaskTasks.through(client, say, resources.worker_timeout or math.inf))
        # SLURM's controller may be away for a while.
        held.enter_context(repeating(lambda: jobs.replenish(tasks), _CHECK_SECONDS, RuntimeError, OSError))
        yield tasks


def _cluster(resources: Resources, slurm: Slurm) -> Any:
    connections.quiet_dask()
    try:
        from dask_jobqueue.slurm import SLURMCluster, SLURMJob
    except ImportError as error:
        raise ClusterLostError("SLURM needs the extra `slurm`, or dask-jobqueue: install it") from error
    if not shutil.which("sbatch"):
        raise ClusterLostError("there is no sbatch here: run this on a machine that can submit to SLURM")

    class Job(SLURMJob):
        def __init__(self, *arguments: Any, security: Any = None, **options: Any) -> None:
            """The options name the TLS files already, and dask-jobqueue would add them unquoted."""
            super().__init__(*arguments, **options)  # type: ignore[no-untyped-call]

    options: dict[str, Any] = job_options(slurm, resources.tls) | {"job_cls": Job}
    slurm.logs.mkdir(exist_ok=True)
    # A worker that its walltime cuts off is no fault of its tile.
    scheduler = {"host": slurm.host, "allowed_failures": 10} | connections.web_options(resources.dashboard)
    security = connections.security(resources.tls)
    return SLURMCluster(scheduler_options=scheduler, security=security, **options)


class _Jobs:
    """Keeps the jobs in the queue, and gives up on those that only die."""

    def __init__(self, cluster: Any, slurm: Slurm) -> None:
        self._cluster, self._slurm = cluster, slurm
        self._deaths, self._finished = 0, 0  # the jobs that have ended since so many tasks had finished

    def submit(self) -> None:
        self._cluster.scale(jobs=self._slurm.jobs)
        self._cluster.sync(self._cluster._correct_state)

    def replenish(self, tasks: DaskTasks) -> None:
        """By SLURM's own list, since dask does not notice a job that ends before its worker has connected."""
        command = ["squeue", "--me", "--noheader", "--format=%i"]
        listing = subprocess.run(command, capture_output=True, text=True)
        if listing.returncode or tasks.has_failed:
            return
        jobs, queued = dict(self._cluster.workers), listing.stdout.split()
        gone = {name: job.job_id for name, job in jobs.items() if job.job_id and job.job_id not in queued}
        if tasks.finished > self._finished or tasks.is_idle:
            self._deaths, self._finished = 0, tasks.finished
        self._deaths += len(gone)
        if gone and self._deaths >= _LIVES * self._slurm.jobs:
            log = self._slurm.logs / f"clearstack-{[*gone.values()][-1]}.err"
            tasks.fail(f"{self._deaths} SLURM jobs in a row have ended and done nothing: see {log}")
        else:
            self._cluster.sync(self._cluster.scale_down, list(gone))
            self.submit()
