import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import clearstack

# Modes do not bind root, so this refuses the calls themselves, as a read-only file system would.
PROGRAM = """
import errno, os, pwd, sys

def refuse_writes(event, arguments):
    writes = event == "os.mkdir" or event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
    if writes and str(arguments[0]).startswith(tuple(sys.argv[1:])):
        raise OSError(errno.EROFS, "Read-only file system")

sys.addaudithook(refuse_writes)
pwd.getpwuid = {}.__getitem__
os.umask(0o022)

import numpy as np
from clearstack.tasks.kernels.jit import on_compile
from clearstack.tasks.pixels.shrinking import shrink

with on_compile(lambda: print("compiled")):
    assert shrink(np.ones((1, 4, 4), "f4"), 2, 2).sum() == 4
"""


def compiles(*, read_only=(), **variables):
    """Whether a process of a user with no home has to compile one small kernel."""
    inherited = {
        name: os.environ[name] for name in os.environ if not name.startswith(("NUMBA", "XDG", "HOME"))
    }
    command = [sys.executable, "-c", PROGRAM, *read_only]
    return b"compiled" in subprocess.check_output(command, env=inherited | variables)


def entries(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("built")
    assert compiles(NUMBA_CACHE_DIR=folder)
    return folder


@pytest.fixture
def shipped(built, tmp_path):
    return shutil.copytree(built, tmp_path / "shipped")


def test_a_cache_is_loaded_where_nothing_can_be_written(shipped):
    assert not compiles(read_only=["/"], NUMBA_CACHE_DIR=shipped)


def test_other_users_can_read_a_cache(built):
    assert [entry.stat().st_mode & 0o777 for entry in entries(built)] == [0o644]


def test_another_cpu_compiles_once_into_the_writable_cache(shipped, tmp_path):
    own = tmp_path / "own"
    variables = {"NUMBA_CACHE_DIR": shipped, "XDG_CACHE_HOME": own, "NUMBA_CPU_NAME": "generic"}
    assert compiles(read_only=[shipped], **variables)
    assert not compiles(read_only=[shipped], **variables)
    assert (len(entries(shipped)), len(entries(own))) == (1, 1)


def test_a_damaged_entry_that_cannot_be_replaced_is_passed_over(shipped, tmp_path):
    (entry,) = entries(shipped)
    entry.write_bytes(entry.read_bytes()[:-1])
    assert compiles(read_only=[shipped], NUMBA_CACHE_DIR=shipped, HOME=tmp_path)
    assert not compiles(read_only=[shipped], NUMBA_CACHE_DIR=shipped, HOME=tmp_path)


def test_with_no_cache_at_all_a_process_compiles_for_itself():
    assert compiles(read_only=["/"])


def test_a_cache_holds_for_the_same_source_elsewhere_but_not_after_an_edit(shipped, tmp_path):
    package = Path(clearstack.__file__).parent
    moved = shutil.copytree(package, tmp_path / "moved/clearstack", copy_function=shutil.copyfile)
    assert not compiles(NUMBA_CACHE_DIR=shipped, PYTHONPATH=moved.parent)
    with (moved / "tasks/patches/distances.py").open("a") as callees:
        callees.write("\n")
    assert compiles(NUMBA_CACHE_DIR=shipped, PYTHONPATH=moved.parent)
