"""A dask cluster of SLURM jobs. A worker retires before its walltime, and a new job takes its place."""

import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from clearstack.runtime.executors.clusters import security
from clearstack.settings.failures import ClusterError
from clearstack.settings.resources import Slurm, Tls
from clearstack.storage.places.repeating import repeating

_CHECK_SECONDS = 5


def job_options(slurm: Slurm) -> dict[str, Any]:
    """The arguments of dask-jobqueue for one worker's job."""
    hours, minutes, seconds = map(int, slurm.walltime.split(":"))
    walltime = 3600 * hours + 60 * minutes + seconds
    margin = min(walltime // 4, 300)  # to finish its tiles in
    private = ["--host", slurm.host] if slurm.host in ("127.0.0.1", "localhost") else []
    lifetime = ["--lifetime", f"{walltime - margin}s", "--lifetime-stagger", f"{margin // 4}s"]
    return {
        "job_name": "clearstack",
        "cores": slurm.cores,
        "processes": 1,
        "memory": f"{slurm.memory}B",
        "walltime": slurm.walltime,
        "queue": slurm.queue,
        "account": slurm.account,
        "python": sys.executable,
        "nanny": False,
        "job_script_prologue": ["export OPENBLAS_NUM_THREADS=1 OPENCV_FOR_THREADS_NUM=1"],
        "worker_extra_args": [*private, *lifetime, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    }


@contextmanager
def slurm_cluster(slurm: Slurm, tls: Tls | None, logs: os.PathLike[str]) -> Iterator[str]:
    """Yields the scheduler's address."""
    try:
        from dask_jobqueue.slurm import SLURMCluster
    except ImportError as error:
        raise ClusterError("SLURM needs the extra `slurm`, or dask-jobqueue: install it") from error
    if not shutil.which("sbatch"):
        raise ClusterError("there is no sbatch here: run this on a machine that can submit to SLURM")
    # A worker that its walltime cuts off is no fault of its tile.
    scheduler = {"host": slurm.host, "allowed_failures": 10}
    scheduler |= {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options: dict[str, Any] = job_options(slurm) | {"log_directory": str(logs), "security": security(tls)}
    with SLURMCluster(scheduler_options=scheduler, **options) as cluster:
        try:
            _replenish(cluster, slurm.jobs)
        except RuntimeError as error:
            raise ClusterError(
                f"SLURM refused the job: {str(error).rpartition('stderr:')[2].strip()}"
            ) from error
        # SLURM's controller may be away for a while.
        with repeating(lambda: _replenish(cluster, slurm.jobs), _CHECK_SECONDS, RuntimeError, OSError):
            yield str(cluster.scheduler_address)


def _replenish(cluster: Any, count: int) -> None:
    """By SLURM's own list, since dask does not notice a job that ends before its worker has connected."""
    listing = subprocess.run(["squeue", "--me", "--noheader", "--format=%i"], capture_output=True, text=True)
    if not listing.returncode:
        gone = [name for name, job in cluster.workers.items() if job.job_id not in listing.stdout.split()]
        cluster.sync(cluster.scale_down, gone)
    cluster.scale(jobs=count)
    cluster.sync(cluster._correct_state)
