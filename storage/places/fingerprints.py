"""Digests that tell whether a file, or anything else that decides a result, has changed."""

import hashlib
import json
import os
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from stat import S_ISDIR, S_ISREG
from typing import Any, BinaryIO

from clearstack.storage.places.paths import (
    RECEIPT,
    as_remote,
    is_working_file,
    located,
    matching,
    split_dataset,
)
from clearstack.storage.places.s3 import S3Path

Statuses = dict[str, os.stat_result]  # by path, as text, since pathlib costs more than the system calls

# Receipts hold fingerprints, so these numbers are part of their format.
_READ_WHOLE = 64 << 20  # bytes of all files together
_SAMPLES = 4096  # of a larger input
_SAMPLE_BYTES = 4096

_BLOCK = 1 << 20

_known: dict[str, str] = {}  # fingerprints, by a digest of the status of their files


def digest(identity: Any) -> str:
    """16 hexadecimal digits that stand for a JSON value, as in the name of a working folder."""
    return hashlib.sha256(json.dumps(identity, sort_keys=True, default=str).encode()).hexdigest()[:16]


def crc_of(file: BinaryIO, start: int, stop: int, checksum: int = 0) -> int:
    """The CRC-32 of these bytes of a file, going on from an earlier `checksum`."""
    for position in range(file.seek(start), stop, _BLOCK):
        checksum = zlib.crc32(file.read(min(_BLOCK, stop - position)), checksum)
    return checksum


def fingerprint(path: Path, files: Sequence[Path | str] = ()) -> str:
    """A digest of the names, sizes, modification times and content of `files`, by default all under a path.

    It outlasts a change of owner, mode or mount point. Files are read again only if their status changes.
    """
    path, dataset = _split(path)
    if remote := as_remote(path):
        return _tags_digest(remote, dataset)
    found = _statuses(path, files)
    found = {file: status for file, status in found.items() if not is_working_name(name_of(file))}
    facts = [
        (one.st_dev, one.st_ino, one.st_size, one.st_mtime_ns, one.st_ctime_ns) for one in found.values()
    ]
    if (key := digest([path, dataset, list(found), facts])) not in _known:
        _known[key] = _content_digest(f"{path}{os.sep}", dataset, found)
    return _known[key]


def status_digest(path: Path, files: Sequence[Path | str] = (), *, strict: bool = True) -> str:
    """A digest of a path, and of the sizes and times of its `files`. It reads none of them.

    If `strict`, it changes with any write, but also with a new owner. Receipts hold it, so its form is fixed.
    """
    path, dataset = _split(path)
    if remote := as_remote(path):
        return _tags_digest(remote, dataset)
    lines = (
        f"{name_of(file)!a} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns * strict}\n"
        for file, status in _statuses(path, files).items()
        if not S_ISDIR(status.st_mode)
    )
    place = os.fsencode(path.resolve() / str(dataset).lstrip("/"))
    return hashlib.sha256(place + "".join(lines).encode()).hexdigest()


def glance(paths: Iterable[Path]) -> str:
    """A digest that changes when a file comes, goes or grows under these local paths or patterns."""
    sizes = {}
    for path in (split_dataset(path)[0] for path in paths):
        for match in [path] if path.exists() else matching(str(path), str(path)):
            for file in files_under(match):
                with suppress(OSError):
                    sizes[file] = os.stat(file).st_size  # noqa: PTH116
    return digest(sizes)


def files_under(path: Path) -> list[str]:
    """The file itself, or all at any depth under a folder, outside Clearstack's working folders.

    A link to a folder is listed, and not followed.
    """
    if not path.is_dir():
        return [str(path)]
    found, folders = dict[str, list[str]](), [str(path)]
    while folders:
        files = found[folder := folders.pop()] = []
        with suppress(OSError), os.scandir(folder) as entries:
            for entry in entries:
                if not entry.is_dir(follow_symlinks=False):
                    files.append(entry.path)
                elif not is_working_name(entry.name):
                    folders.append(entry.path)
    return [file for folder in sorted(found) for file in sorted(found[folder])]


def name_of(file: str) -> str:
    return file.rpartition(os.sep)[2]


def is_working_name(name: str) -> bool:
    return RECEIPT in name and is_working_file(Path(name))  # the first test spares most names the second


def _split(path: Path) -> tuple[Path, str | None]:
    return split_dataset(located(path))


def _statuses(path: Path, files: Sequence[Path | str]) -> Statuses:
    return {file: os.stat(file) for file in list(map(str, files)) or files_under(path)}  # noqa: PTH116


def _tags_digest(remote: S3Path, dataset: str | None) -> str:
    """The tags of objects stand for their content already."""
    return hashlib.sha256(f"{remote.versions()!r}{dataset or ''}".encode()).hexdigest()


def _content_digest(folder: str, dataset: str | None, files: Statuses) -> str:
    total = sum(status.st_size for status in files.values() if S_ISREG(status.st_mode))
    stride = total // _SAMPLES if total > _READ_WHOLE else None
    hashed = hashlib.sha256(ascii(dataset and dataset.strip("/")).encode())
    for file, status in files.items():
        name = file.removeprefix(folder) if file.startswith(folder) else name_of(file)
        is_plain = S_ISREG(status.st_mode)
        # Where not every byte is read, the inode tells a file from another that looks the same.
        inode = status.st_ino if stride or not is_plain else None
        hashed.update(f"\n{name!a} {inode} ".encode())
        if is_plain:
            hashed.update(f"{status.st_size} {status.st_mtime_ns} ".encode())
            try:
                for block in _blocks(file, status.st_size, stride):
                    hashed.update(block)
            except PermissionError:  # a folder may hold such a file beside its frames
                hashed.update(b"unreadable")
    return hashed.hexdigest()


def _blocks(file: str, size: int, stride: int | None) -> Iterator[bytes]:
    """All of a file, or samples at most `stride` apart, with its start, its middle and its end."""
    descriptor = os.open(file, os.O_RDONLY)
    try:
        if stride is None or size <= 3 * _SAMPLE_BYTES:
            yield from iter(lambda: os.read(descriptor, _BLOCK), b"")
        else:
            gaps, last = 2 * -(-size // (2 * stride)), size - _SAMPLE_BYTES
            yield from (os.pread(descriptor, _SAMPLE_BYTES, last * n // gaps) for n in range(gaps + 1))
    finally:
        os.close(descriptor)
