"""The files that other programs have open for writing, as far as Linux shows them to this user."""

import os
from contextlib import suppress
from pathlib import Path
from stat import S_IWUSR

Node = tuple[int, int]  # a device and an inode


def written_by_others() -> set[Node]:
    """What this process holds too is left out: its own log, or a map of the array that it has just saved."""
    nodes = set[Node]()
    for process in Path("/proc").glob("[0-9]*"):
        nodes |= _written_by(process)
    return nodes - _written_by(Path("/proc/self"))


def _written_by(process: Path) -> set[Node]:
    nodes = set()
    with suppress(OSError), os.scandir(process / "fd") as descriptors:  # it may end, or be another user's
        for descriptor in descriptors:
            with suppress(OSError):
                if descriptor.stat(follow_symlinks=False).st_mode & S_IWUSR:  # how the file was opened
                    status = descriptor.stat()
                    nodes.add((status.st_dev, status.st_ino))
    return nodes
