"""A dask scheduler and workers as processes of their own, on loopback."""

import json
import subprocess
import sys
from contextlib import contextmanager

from commands import wait_for


class Cluster:
    def __init__(self, folder, options):
        self._contact, self._options, self.processes = folder / "scheduler.json", options, []

    def start(self, *words, **options):
        local = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
        command = [
            sys.executable,
            "-m",
            "dask",
            *words,
            *local,
            "--scheduler-file",
            self._contact,
            *self._options,
        ]
        self.processes.append(
            subprocess.Popen(list(map(str, command)), stderr=subprocess.DEVNULL, cwd="/", **options)
        )
        return self.processes[-1]

    def worker(self, *words, **options):
        return self.start("worker", "--no-nanny", "--nthreads", 1, *words, **options)

    @property
    def address(self):
        wait_for(
            lambda: self._contact.exists() and self._contact.read_text().endswith("}"), self.processes[0]
        )
        return json.loads(self._contact.read_text())["address"]


@contextmanager
def cluster(folder, *options, scheduler=()):
    made = Cluster(folder, options)
    try:
        made.start("scheduler", "--port", 0, *scheduler)
        yield made
    finally:
        for process in made.processes:
            process.kill()
            process.wait()
        (folder / "scheduler.json").unlink(missing_ok=True)
