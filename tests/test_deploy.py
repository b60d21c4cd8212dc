"""The files for containers and schedulers, as far as they can be run without those."""

import os
import signal
import subprocess
from pathlib import Path

import pytest
import yaml

from commands import wait_for

DEPLOY = Path(__file__).parent.parent / "deploy"
RUN = """
trap "exit $STATUS" TERM
sleep 0.2  # for the batch script to set its traps
touch started
until [ -e end ]; do sleep 0.05; done
exit "$STATUS"
"""
STAND_INS = {"clearstack": RUN, "scontrol": 'echo "$@"'}


@pytest.mark.parametrize("name", ["compose.yaml", "kubernetes.yaml"])
def test_the_yaml_parses(name):
    assert yaml.safe_load((DEPLOY / name).read_text())


@pytest.mark.parametrize(
    ("ending", "status", "asked"),
    [("time", 130, "requeue 7\n"), ("time", 0, ""), ("scancel", 130, ""), ("itself", 3, "")],
)
def test_a_batch_job_is_requeued_only_if_its_time_cut_it_short(tmp_path, ending, status, asked):
    for name, script in STAND_INS.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{script}\n")
        (tmp_path / name).chmod(0o755)
    job = subprocess.Popen(
        ["bash", DEPLOY / "one-node.sbatch", "job.toml"],
        cwd=tmp_path,
        env={"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_JOB_ID": "7", "STATUS": str(status)},
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    wait_for((tmp_path / "started").exists, job)
    if ending == "time":
        job.send_signal(signal.SIGUSR1)
    elif ending == "scancel":
        os.killpg(job.pid, signal.SIGTERM)
    else:
        (tmp_path / "end").touch()
    assert (job.communicate(timeout=30)[0], job.returncode) == (asked, status)
