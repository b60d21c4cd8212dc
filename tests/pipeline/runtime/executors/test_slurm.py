"""Against stand-ins for SLURM's commands, which run the real script with bash."""

import os
import shlex
import signal
import subprocess
from contextlib import suppress

import numpy as np
import pytest

import clearstack
from clearstack.jobs.job_file import load_job
from clearstack.runtime.executors.slurm import job_options
from clearstack.settings.failures import JobFileError
from clearstack.settings.resources import Slurm
from commands import run, summary, write_job
from scenes import save_level

COMMANDS = {
    "sbatch": 'n=$(ls "$SPOOL" | wc -l); cp "$1" "$SPOOL/$n"; setsid bash "$SPOOL/$n" >/dev/null 2>&1 &\n'
    'echo $! >> "$SPOOL/.jobs"; echo "Submitted batch job $!"',
    "squeue": 'for job in $(cat "$SPOOL/.jobs"); do '
    'grep -qs "^State:.[RSD]" /proc/$job/status && echo $job; done; true',
    "scancel": "true",
}


@pytest.fixture
def spool(tmp_path, monkeypatch):
    """The folder of the submitted scripts."""
    for folder in ("bin", "spool"):
        (tmp_path / folder).mkdir()
    for name, text in COMMANDS.items():
        (tmp_path / "bin" / name).write_text(f"#!/bin/bash\n{text}\n")
        (tmp_path / "bin" / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}:{os.environ['PATH']}")
    monkeypatch.setenv("SPOOL", str(tmp_path / "spool"))
    (jobs := tmp_path / "spool/.jobs").touch()
    yield jobs.parent
    for job in jobs.read_text().split():
        with suppress(ProcessLookupError):
            os.killpg(int(job), signal.SIGKILL)


def test_paths_stay_text_and_the_prologue_and_directives_reach_the_script(spool, tmp_path):
    from distributed import Security

    (folder := tmp_path / "Bob's (100%) $(touch hit) `touch hit`").mkdir()
    keys = Security.temporary()
    (folder / "cert.pem").write_text(keys.tls_client_cert)
    (folder / "key.pem").write_text(keys.tls_client_key)
    values = np.load(save_level(folder / "a.npy", 60))
    cluster = '[cluster]\ntls = {ca = "cert.pem", cert = "cert.pem", key = "key.pem"}\n[cluster.slurm]\n'
    cluster += 'jobs = 1\ncores = 8\ndirectives = ["--qos=long"]\nprologue = ["touch \\"$SPOOL/.began\\""]'
    assert summary("run", write_job(folder, ["a.npy"], "b.npy", step=cluster), cwd=tmp_path)["done"] == 1
    np.testing.assert_array_equal(
        np.load(folder / "b.npy"), clearstack.denoise(values, preset="fast", sigma=5)
    )
    script = (spool / "0").read_text()
    directives = [shlex.split(line)[1:] for line in script.splitlines() if line.startswith("#SBATCH")]
    assert ["-o", f"{folder}/job.logs/clearstack-%j.out".replace("100%", "100%%")] in directives
    assert ["--qos=long"] in directives
    assert "--nthreads 4" in script
    assert (spool / ".began").exists()
    assert not list(tmp_path.rglob("hit"))


def test_jobs_that_only_die_stop_the_run_with_one_line_and_their_log(spool, tmp_path):
    for name in "ab":
        save_level(tmp_path / f"{name}.npy", 60)
    job = write_job(
        tmp_path, ["*.npy"], "out/{stem}.npy", step='[cluster.slurm]\njobs = 1\nprologue = "exit 1"'
    )
    done = run("run", job, "--quiet")
    *_, last = jobs = (spool / ".jobs").read_text().split()
    assert (done.returncode, len(jobs), done.stderr.count("\n")) == (1, 3, 1)
    assert done.stderr.endswith(f"see {tmp_path}/job.logs/clearstack-{last}.err\n")


@pytest.mark.parametrize("directive", ['"""--qos=long\nrm -r data"""', '"qos=long"'])
def test_a_directive_is_one_option(tmp_path, directive):
    job = write_job(
        tmp_path, ["a.npy"], "b.npy", step=f"[cluster.slurm]\njobs = 1\ndirectives = [{directive}]"
    )
    with pytest.raises(JobFileError, match="one line that starts with a dash"):
        load_job(job)


def test_a_worker_retires_before_its_walltime_and_stays_on_loopback():
    from dask_jobqueue.slurm import SLURMJob

    options = job_options(Slurm(jobs=1, cores=4, queue="long"), None)
    script = SLURMJob("tcp://127.0.0.1:1", **options).job_script()
    for words in ("-t 01:00:00", "-p long", "--cpus-per-task=4", "--lifetime 3300s", "--host 127.0.0.1"):
        assert words in script
    assert subprocess.run(["bash", "-n"], input=script, text=True).returncode == 0
