import os
import pickle
import subprocess
import sys

import numpy as np
import pytest

import clearstack
from clusters import cluster
from commands import run, start, summary, wait_for
from scenes import long_clip

DAMAGED = long_clip()


def finished(folder):
    return list(folder.glob("*partial/*/done/*"))


def test_a_killed_worker_and_a_killed_scheduler_lose_nothing(source, tmp_path):
    target = tmp_path / "a.npy"
    with cluster(tmp_path) as own:
        worker = own.worker()
        process = start("denoise", source, target, "--scheduler", own.address)
        wait_for(lambda: finished(tmp_path), process)
        worker.kill()
        own.worker()
        count = len(finished(tmp_path))
        wait_for(lambda: len(finished(tmp_path)) > count, process)
        own.processes[0].kill()
        assert "was lost" in process.communicate(timeout=120)[1]
    with cluster(tmp_path) as own:
        own.worker(), own.worker()
        assert (
            summary("denoise", "in.npy", "a.npy", "--scheduler", own.address, cwd=tmp_path)["tiles_reused"]
            >= 2
        )
    np.testing.assert_array_equal(np.load(target), clearstack.denoise(DAMAGED))


DROPPING = """
def dask_setup(scheduler):
    fetches = iter(range(1, 99))

    async def gather(comm, **request):
        return comm.abort() if next(fetches) == {fetch} else await scheduler.gather(**request)

    scheduler.handlers["gather"] = gather
"""


@pytest.mark.parametrize("fetch", [1, 2], ids=["first", "later"])
def test_a_connection_that_drops_as_a_result_is_fetched_gives_one_line(source, tmp_path, fetch):
    (tmp_path / "fault.py").write_text(DROPPING.format(fetch=fetch))
    with cluster(tmp_path, scheduler=["--preload", tmp_path / "fault.py"]) as own:
        own.worker()
        done = run("denoise", source, tmp_path / "a.npy", "--scheduler", own.address, "--quiet")
        line = f"clearstack: the scheduler at {own.address} was lost: start it, and run this again\n"
    assert (done.returncode, done.stderr) == (1, line)


PRELOADS = {
    "install the same": "import clearstack.runtime.executors.parcels as c; c.__version__ = '0.0.1'",
    "cannot see": "import pathlib; real = pathlib.Path.exists\n"
    "pathlib.Path.exists = lambda path, real=real: path.parent.name != 'parcels' and real(path)",
    "frames 0 to 47, rows 0 to 95, columns 0 to 127 failed (Zero": "import clearstack.runtime.flow"
    ".tiles as r; r.restore_tile = lambda *arguments: 1 / 0",
}


@pytest.mark.parametrize("words", PRELOADS, ids=["version", "store", "tile"])
def test_a_worker_that_cannot_do_the_work_is_reported(tmp_path, words):
    np.save(tmp_path / "in.npy", DAMAGED[:48])
    (tmp_path / "fault.py").write_text(PRELOADS[words])
    with cluster(tmp_path) as own:
        own.worker("--preload", tmp_path / "fault.py")
        done = run("denoise", tmp_path / "in.npy", tmp_path / "a.npy", "--scheduler", own.address)
    assert (done.returncode, finished(tmp_path)) == (1, [])
    assert words in done.stderr


def test_tls_passes_from_a_job_file(tmp_path):
    from distributed import Security

    keys = Security.temporary()
    (tmp_path / "cert.pem").write_text(keys.tls_client_cert)
    (tmp_path / "key.pem").write_text(keys.tls_client_key)
    np.save(tmp_path / "in.npy", DAMAGED[:8])
    files = [
        "--tls-ca-file",
        tmp_path / "cert.pem",
        "--tls-cert",
        tmp_path / "cert.pem",
        "--tls-key",
        tmp_path / "key.pem",
    ]
    with cluster(tmp_path, "--protocol", "tls", *files) as own:
        own.worker()
        (tmp_path / "job.toml").write_text(
            f'inputs = "in.npy"\noutput = "a.npy"\nsteps = [{{do = "denoise"}}]\n'
            f'[cluster]\nscheduler = "{own.address}"\n'
            'tls = {ca = "cert.pem", cert = "cert.pem", key = "key.pem"}'
        )
        assert own.address.startswith("tls://")
        assert summary("run", tmp_path / "job.toml")["done"] == 1


def test_processes_share_an_empty_a_damaged_or_no_compile_cache(tmp_path):
    code = "import numpy as n; from clearstack.tasks.pixels.shrinking import shrink as s; "
    code += "assert s(n.ones((1, 4, 4), 'f4'), 2, 2).sum() == 4"

    def together(cache):
        processes = [
            subprocess.Popen([sys.executable, "-c", code], env=os.environ | {"NUMBA_CACHE_DIR": cache})
            for _ in range(2)
        ]
        assert [process.wait() for process in processes] == [0, 0]

    together(str(tmp_path))
    (entry,) = (path for path in tmp_path.rglob("*") if path.is_file())
    entry.write_bytes(entry.read_bytes()[:500])
    together(str(tmp_path))
    assert pickle.loads(entry.read_bytes()[32:])
    together(os.devnull)
