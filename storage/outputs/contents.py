"""What an output holds: its members, and digests that tell whether it is still what was written."""

import hashlib
import os
from collections.abc import Iterator
from pathlib import Path

from clearstack.storage.formats.patterns import Pattern
from clearstack.storage.places.fingerprints import digest
from clearstack.storage.places.paths import PUBLISHING, WORK, as_remote
from clearstack.storage.places.transfers import expected_tag

_LITTER = (".DS_Store", "Thumbs.db", "desktop.ini", "lost+found")


def is_litter(name: str) -> bool:
    """Whether a system leaves this in folders unasked. It stands in no output's way, and is kept."""
    return name in _LITTER or name.startswith("._")


def members(path: Path) -> dict[str, str]:
    """All that a folder, a prefix or a pattern holds, by relative name, with a tag that changes when it does.

    The name of a link ends in @, and that of an empty folder in a slash. A file is its own member, "".
    """
    if remote := as_remote(path):
        tags = {key[len(str(remote.key)) + 1 :]: tag for key, tag in remote.versions().items()}
        return {
            name: tag
            for name, tag in tags.items()
            if name != PUBLISHING and not name.endswith("/") and not is_litter(name.rpartition("/")[2])
        }
    if pattern := Pattern.of(path):
        return {file.name: _tag(file.lstat()) for file in pattern.files().values()}
    if path.is_dir():
        return dict(_entries(path, ""))
    return {"": _tag(path.stat())} if path.exists() else {}


def _entries(folder: Path | str, prefix: str) -> Iterator[tuple[str, str]]:
    for entry in sorted(os.scandir(folder), key=lambda entry: entry.name):
        name = prefix + entry.name
        if is_litter(entry.name) or name in WORK:
            continue
        if entry.is_symlink():
            yield f"{name}@", ""
        elif entry.is_dir():
            yield from list(_entries(entry.path, f"{name}/")) or [(f"{name}/", "")]
        else:
            yield name, _tag(entry.stat())


def _tag(status: os.stat_result) -> str:
    return f"{status.st_size} {status.st_mtime_ns}"


def state_of(path: Path) -> str:
    """A quick digest, of names, sizes and times. A rename leaves it as it is."""
    return digest(members(path))


def state_once_uploaded(file: Path) -> str:
    """The state, and so the content, that a file is expected to have as an object."""
    return digest({"": expected_tag(file)})


def content_of(path: Path, dataset: str | None) -> str:
    """A digest of every byte of a file, a folder or one dataset. S3's tags are such digests already."""
    if as_remote(path):
        return state_of(path)
    if dataset:
        from clearstack.storage.formats.hdf5.writer import dataset_digest

        return dataset_digest(path, dataset)
    return digest({name: _file_digest(path / name) for name in members(path)})


def _file_digest(path: Path) -> str | None:
    if not path.is_file():
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
