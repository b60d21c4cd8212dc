"""This machine's own cluster of processes."""

import re
import urllib.request

import numpy as np
import psutil
import pytest

import clearstack
from clearstack.runtime.executors import local
from commands import start, wait_for
from scenes import long_clip

DAMAGED = long_clip()


def workers_of(process):
    return [child for child in process.children() if "distributed.cli.dask_worker" in child.cmdline()]


@pytest.mark.parametrize(("cores", "threads"), [(8, []), (9, ["3", "3", "3"])])
def test_many_cores_get_several_processes_and_the_same_values(source, monkeypatch, cores, threads):
    monkeypatch.setattr(local, "_WORTH_PROCESSES", 0)
    seen = []

    def look(done, total):
        seen[:] = seen or [worker.cmdline()[-1] for worker in workers_of(psutil.Process())]

    step = {"do": "denoise", "preset": "fast"}
    clearstack.process(
        source, target := source.with_name("a.npy"), step, workers=cores, memory="4G", progress=look
    )
    assert seen == threads
    assert not workers_of(psutil.Process())
    np.testing.assert_array_equal(np.load(target), clearstack.denoise(DAMAGED, preset="fast"))


def test_the_dashboard_is_on_loopback_and_a_dead_worker_is_replaced(source):
    process = start("denoise", source, target := source.with_name("a.npy"), "--dashboard", "--workers", 1)
    address = next(filter(None, (re.search(r"http://127.0.0.1:\d+", line) for line in process.stderr)))[0]
    wait_for(lambda: list(source.parent.glob("*/*/done/*")), process)
    (worker,) = workers_of(client := psutil.Process(process.pid))
    worker.suspend()
    connections = [*client.net_connections(), *worker.net_connections()]
    browser = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    page = browser.open(f"{address}/status").read().decode()
    worker.kill()
    process.communicate()
    assert {one.laddr.ip for one in connections if one.status == "LISTEN"} == {"127.0.0.1"}
    assert "bokeh" in page.lower()
    np.testing.assert_array_equal(np.load(target), clearstack.denoise(DAMAGED))
