"""The product as its users run it."""

import json
import os
import signal
import subprocess
import sys
import time

import clearstack
from clearstack.jobs.execution import execute
from clearstack.recipes.methods import step_for
from clearstack.runtime.files import copying, making
from clearstack.runtime.progress import Progress
from clearstack.settings.request import Request
from clearstack.settings.resources import Resources
from clearstack.storage.formats.reading import open_clip
from clearstack.storage.formats.writing import choose_writer
from clearstack.storage.model.choices import Encoding, Provenance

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


def convert(source, target, verb=None, **options):
    """In this process, which spares the imports. With a `verb`, it restores."""
    steps = (step_for(verb, options),) if verb else ()
    request = Request.checked(options, source=source, target=target, steps=steps)
    execute(request, Resources(workers=1), Progress(quiet=True))
    return target


def notes_for(source, target, codec=None):
    """What the writer of this output would tell."""
    return choose_writer(open_clip(source), target, Encoding(codec), Provenance("", {})).notes


def tree(folder):
    """All that lies under a folder: the bytes of each file, and where each link points."""
    return {
        str(path.relative_to(folder)): path.readlink() if path.is_symlink() else path.read_bytes()
        for path in folder.rglob("*")
        if path.is_symlink() or path.is_file()
    }


def content(path):
    return tree(path) if path.is_dir() else path.read_bytes()


def write_job(folder, inputs, output, top="", step="", name="job.toml"):
    """With the quickest step that there is."""
    quick = 'do = "denoise"\npreset = "fast"\nsigma = 5' * (not step.startswith("do ="))
    path = folder / name
    path.write_text(
        f'inputs = {json.dumps(inputs)}\noutput = "{output}"\n{top}\n[[steps]]\n{quick}\n{step}\n'
    )
    return path


def outcomes(job):
    """The status of each input of a job, or its error."""
    return [one.get("error", one["status"]) for one in clearstack.run(job)["inputs"]]


def while_finishing(monkeypatch, action):
    """Do something as a conversion starts to write, or once a run's tiles are done."""

    def after_it(function):
        return lambda *arguments: (action(), function(*arguments))[1]

    monkeypatch.setattr(copying, "copy", after_it(copying.copy))
    monkeypatch.setattr(making._Making, "_finish", after_it(making._Making._finish))


def chown_all(folder):
    """As Kubernetes does when a pod starts. It changes the ctime of each file, and nothing else."""
    time.sleep(0.02)  # a tick of the file system's clock
    for path in folder.rglob("*"):
        os.chown(path, -1, path.stat().st_gid)


def overwrite_in_secret(path, start, data):
    """The size and the modification time stay as they were."""
    status = path.stat()
    time.sleep(0.02)
    with path.open("r+b") as file:
        file.seek(start)
        file.write(data)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
