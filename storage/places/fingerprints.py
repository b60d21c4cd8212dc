"""Digests that tell whether a file, or anything else that decides a result, has changed."""

import hashlib
import json
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, cast

from clearstack.storage.places.paths import located, split_dataset
from clearstack.storage.places.s3 import S3Path


def digest(identity: Any) -> str:
    """16 hexadecimal digits that stand for a JSON value, as in the name of a working folder."""
    return hashlib.sha256(json.dumps(identity, sort_keys=True, default=str).encode()).hexdigest()[:16]


def fingerprint(path: Path, files: Sequence[Path] = (), *, strict: bool = True) -> str:
    """A digest of the sizes and times of a path's `files`, by default all that lie under it.

    If `strict`, it changes even where a file was written and its modification time put back.
    """
    path, dataset = split_dataset(located(path))
    if isinstance(remote := cast(object, path), S3Path):
        return hashlib.sha256(repr(remote.versions()).encode()).hexdigest()
    hashed = hashlib.sha256(os.fsencode(path.resolve() / str(dataset).lstrip("/")))
    for file in files or _files(path):
        status = file.stat()
        hashed.update(
            f"{file.name!a} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns * strict}\n".encode()
        )
    return hashed.hexdigest()


def _files(path: Path) -> Iterable[Path]:
    if not path.is_dir():
        return [path]
    return (Path(folder, name) for folder, _, names in sorted(os.walk(path)) for name in sorted(names))
