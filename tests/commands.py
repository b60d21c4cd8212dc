"""The product as its users run it."""

import json
import signal
import subprocess
import sys
import time

from clearstack.runtime.files import copying
from clearstack.runtime.files.inputs import Job
from clearstack.runtime.progress import Progress
from clearstack.storage.model.choices import Encoding

CLEARSTACK = [sys.executable, "-m", "clearstack"]


def run(*words, **options):
    return subprocess.run(
        [*CLEARSTACK, *map(str, words)], capture_output=True, text=True, timeout=600, **options
    )


def summary(*words, **options):
    done = run(*words, "--json", **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def start(*words):
    return subprocess.Popen(
        [*CLEARSTACK, *map(str, words)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    )


def wait_for(condition, process):
    deadline = time.monotonic() + 300
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.01)


def convert(source, target, *, overwrite=False, **encoding):
    """In this process, which spares the imports."""
    copying.convert(
        Job(source, target, overwrite=overwrite, encoding=Encoding(**encoding)), Progress(quiet=True)
    )
    return target
