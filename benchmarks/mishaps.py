"""What the campaign does to a run. Each mishap strikes once, and is over when its block ends."""

import os
import random
import resource
import shutil
import subprocess
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from processes import cluster


class Scene(NamedTuple):
    disk: Path  # holds the output and the scratch
    source: Path
    other: Path  # another input of the same kind
    rng: random.Random


class Mishap(NamedTuple):
    strike: Callable[[psutil.Process], bool]  # False if it found nothing to hit
    scheduler: str | None = None
    sign: str | None = None  # a pattern of the files that show its moment, if that is not left to chance


@contextmanager
def killed_client(scene: Scene) -> Iterator[Mishap]:
    yield Mishap(_kill)


@contextmanager
def killed_worker(scene: Scene) -> Iterator[Mishap]:
    with cluster(scene.disk.parent, 2) as (address, (_, *workers)):
        yield Mishap(lambda _: _kill(scene.rng.choice(workers)), address)


@contextmanager
def killed_scheduler(scene: Scene) -> Iterator[Mishap]:
    with cluster(scene.disk.parent, 1) as (address, (scheduler, _)):
        yield Mishap(lambda _: _kill(scheduler), address)


def killed_while_decoding(scene: Scene) -> AbstractContextManager[Mishap]:
    """In the midst of the first piece."""

    def is_at_it(file: Path) -> bool:
        return file == scene.source and not any(scene.disk.glob("**/frames/held/0"))

    return _killed_at(scene, "**/frames/plane0/c/0", is_at_it)


def killed_while_encoding(scene: Scene) -> AbstractContextManager[Mishap]:
    draft = f"part-{scene.rng.choice([0, 96, 192])}-*"
    return _killed_at(scene, f"**/{draft}", lambda file: file.match(draft))


@contextmanager
def _killed_at(scene: Scene, sign: str, is_at_it: Callable[[Path], bool]) -> Iterator[Mishap]:
    """The victim is the process that has such a file open: a local run, or one of two workers."""

    def strike(processes: list[psutil.Process]) -> bool:
        for process in processes:
            process.suspend()
        victims = [one for one in processes if any(is_at_it(Path(file.path)) for file in one.open_files())]
        for process in processes:
            process.kill() if process in victims[:1] else process.resume()
        return bool(victims)

    if scene.rng.random() < 0.5:
        yield Mishap(lambda client: strike([client]), sign=sign)
        return
    with cluster(scene.disk.parent, 2) as (address, (_, *workers)):
        yield Mishap(lambda _: strike(workers), address, sign)


def _kill(process: psutil.Process) -> bool:
    process.kill()
    return True


@contextmanager
def own_disk(folder: Path) -> Iterator[Path]:
    """A small file system that can be filled, where this user may mount one."""
    folder.mkdir()
    mounted = not subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=96m", "tmpfs", folder], capture_output=True
    ).returncode
    try:
        yield folder
    finally:
        if mounted:
            subprocess.run(["umount", "--lazy", folder], check=True)


@contextmanager
def full_disk(scene: Scene) -> Iterator[Mishap]:
    """With no disk of its own, a limit on the size of files stands in."""
    ballast, left = scene.disk / "ballast", scene.rng.choice([0, 1 << 14, 1 << 19])

    def strike(client: psutil.Process) -> bool:
        if scene.disk.is_mount():
            with ballast.open("wb") as file:
                os.posix_fallocate(file.fileno(), 0, shutil.disk_usage(scene.disk).free - left)
        else:
            client.rlimit(resource.RLIMIT_FSIZE, (left, left))
        return True

    yield Mishap(strike)
    ballast.unlink(missing_ok=True)


@contextmanager
def flipped_bit(scene: Scene) -> Iterator[Mishap]:
    """In any working file, as the run goes on or after a kill. Each kind of file has the same chance."""

    def strike(client: psutil.Process) -> bool:
        killed, kinds = scene.rng.random() < 0.5, dict[str, list[Path]]()
        for path in sorted(scene.disk.glob("**/*.clearstack-*/**/*")):
            names = {"unfinished", "replaced"} & set(path.parts)  # the outputs themselves are no scratch
            if path.is_file() and path.stat().st_size and (killed or not names):
                kinds.setdefault(_kind_of(path), []).append(path)
        if not kinds:
            return False
        content = bytearray((path := scene.rng.choice(scene.rng.choice(list(kinds.values())))).read_bytes())
        content[scene.rng.randrange(len(content))] ^= 1 << scene.rng.randrange(8)
        path.write_bytes(content)
        return not killed or _kill(client)

    yield Mishap(strike)


def _kind_of(path: Path) -> str:
    if path.name in ("zarr.json", "checksum", "token"):
        return path.name
    return "chunk" if "c" in path.parts else path.parent.name


@contextmanager
def changed_input(scene: Scene) -> Iterator[Mishap]:
    """A file is written over or exchanged. A folder has that done to one frame, or gets one more."""

    def strike(_: psutil.Process) -> bool:
        new, old = scene.other, scene.source
        if old.is_dir():
            new = scene.rng.choice(sorted(new.iterdir()))
            old /= scene.rng.choice([new.name, f"{len(list(old.iterdir())):06d}{new.suffix}"])
        if scene.rng.random() < 0.5:
            with suppress(FileNotFoundError):
                old.unlink()
        shutil.copyfile(new, old)
        return True

    yield Mishap(strike)


OF_VIDEO = killed_while_decoding, killed_while_encoding
MISHAPS = killed_client, killed_worker, *OF_VIDEO, killed_scheduler, full_disk, flipped_bit, changed_input
