"""Digests that tell whether a file, or anything else that decides a result, has changed."""

import hashlib
import json
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from clearstack.storage.places.paths import as_remote, is_working_file, located, matching, split_dataset


def digest(identity: Any) -> str:
    """16 hexadecimal digits that stand for a JSON value, as in the name of a working folder."""
    return hashlib.sha256(json.dumps(identity, sort_keys=True, default=str).encode()).hexdigest()[:16]


def fingerprint(path: Path, files: Sequence[Path] = (), *, strict: bool = True) -> str:
    """A digest of the sizes and times of a path's `files`, by default all that lie under it.

    If `strict`, it changes even where a file was written and its modification time put back.
    """
    path, dataset = split_dataset(located(path))
    if remote := as_remote(path):
        return hashlib.sha256(repr(remote.versions()).encode()).hexdigest()
    hashed = hashlib.sha256(os.fsencode(path.resolve() / str(dataset).lstrip("/")))
    for file in files or files_under(path):
        status = file.stat()
        hashed.update(
            f"{file.name!a} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns * strict}\n".encode()
        )
    return hashed.hexdigest()


def glance(paths: Iterable[Path]) -> str:
    """A digest that changes when a file comes, goes or grows under these local paths or patterns."""
    sizes = {}
    for path in (split_dataset(path)[0] for path in paths):
        for match in [path] if path.exists() else matching(str(path), str(path)):
            for file in files_under(match):
                with suppress(OSError):
                    sizes[str(file)] = file.stat().st_size
    return digest(sizes)


def files_under(path: Path) -> list[Path]:
    """The file itself, or all at any depth under a folder, without Clearstack's working files."""
    if not path.is_dir():
        return [path]
    found = []
    for folder, folders, names in os.walk(path):
        folders[:] = [name for name in folders if not is_working_file(Path(name))]
        found.append((folder, sorted(names)))
    return [Path(folder, name) for folder, names in sorted(found) for name in names]
