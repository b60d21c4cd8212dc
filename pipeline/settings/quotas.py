"""The cores and memory that this process may use: the machine's, within the limits of its cgroups."""

import os
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

_MEMORY_LIMITS = ("memory.max", "memory.high", "memory.limit_in_bytes")
# The folder that is mounted, its place, and after the dash the type, the source and the options.
_CGROUP_MOUNT = re.compile(r"^(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) \S* (\S+)$", re.MULTILINE)
# The controllers of a hierarchy, which version 2 leaves empty, and this process's group in it.
_MEMBERSHIP = re.compile(r"^\d+:([^:\n]*):(/.*)$", re.MULTILINE)


class Quotas(NamedTuple):
    """The tightest limits, where there are any."""

    cores: int | None
    memory: int | None


def usable_cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(allowed, read_quotas().cores or allowed)


def usable_memory() -> int:
    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min(installed, read_quotas().memory or installed)


@cache
def read_quotas(root: Path = Path("/")) -> Quotas:
    """A file that is missing or makes no sense sets no limit."""
    cores = (_core_limit(group) for group in _groups(root, "cpu"))
    sizes = (_positive(_text(group / name)) for group in _groups(root, "memory") for name in _MEMORY_LIMITS)
    return Quotas(min(filter(None, cores), default=None), min(filter(None, sizes), default=None))


def _groups(root: Path, controller: str) -> Iterator[Path]:
    """The folders of this process's group and of its ancestors, as far up as they are mounted."""
    for controllers, group in _MEMBERSHIP.findall(_text(root / "proc/self/cgroup")):
        if controllers and controller not in controllers.split(","):
            continue
        for subtree, place in _mounts(root, controller if controllers else None):
            if Path(group).is_relative_to(subtree):
                below = Path(group).relative_to(subtree)
                if ".." not in below.parts:  # else the group is outside of this namespace
                    yield from (place / folder for folder in (below, *below.parents))


def _mounts(root: Path, controller: str | None) -> Iterator[tuple[str, Path]]:
    """Which subtree of a controller's hierarchy is mounted where. With none, those of version 2."""
    for subtree, place, kind, options in _CGROUP_MOUNT.findall(_text(root / "proc/self/mountinfo")):
        if (controller in options.split(",")) if controller else (kind == "cgroup2"):
            yield _unescaped(subtree), root / _unescaped(place).lstrip("/")


def _core_limit(group: Path) -> int | None:
    """Rounded up, so that no part of the quota goes unused."""
    quota, _, period = _text(group / "cpu.max").partition(" ")
    allowed = _positive(quota or _text(group / "cpu.cfs_quota_us"))
    elapsed = _positive(period or _text(group / "cpu.cfs_period_us"))
    return -(-allowed // elapsed) if allowed and elapsed else None


def _positive(text: str) -> int | None:
    """No limit is written as `max` or as -1."""
    try:
        return max(int(text), 0) or None
    except ValueError:
        return None


def _unescaped(path: str) -> str:
    """The table of mounts has spaces and backslashes in octal."""
    return re.sub(r"\\([0-7]{3})", lambda escape: chr(int(escape[1], 8)), path)


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except (OSError, ValueError):
        return ""
