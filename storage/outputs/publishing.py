"""How a finished output takes its name. Only what was found there, and given up, is replaced."""

import os
import re
from collections.abc import Collection
from pathlib import Path

from clearstack.storage.formats.patterns import Pattern
from clearstack.storage.model.errors import FileError
from clearstack.storage.outputs.contents import is_litter, members
from clearstack.storage.places.paths import PUBLISHING, as_remote, is_remote, remove, sync
from clearstack.storage.places.permissions import keep_permissions
from clearstack.storage.places.s3 import S3Path
from clearstack.storage.places.transfers import upload

REPLACED = "replaced"  # in the working folder: the old output, until the new one has its name
UPLOAD = "upload"  # there too: the name of an upload that is under way
_DESCRIPTION = "zarr.json"  # it leaves a store first and comes last, so that half a store opens for no one


def is_mount_point(path: Path) -> bool:
    """Only the table of mounts shows a bind mount of the same disk, as a container's volume often is."""
    table = Path("/proc/self/mountinfo")
    points = (line.split()[4] for line in table.read_bytes().splitlines()) if table.exists() else ()
    plain = (re.sub(rb"\\([0-7]{3})", lambda code: bytes([int(code[1], 8)]), point) for point in points)
    return path.is_mount() or os.fsencode(path) in plain


def stays_in_place(target: Path) -> bool:
    """Whether this is a folder that cannot be exchanged for another, or that the user stands in."""
    if is_remote(target) or not target.is_dir():
        return False
    return is_mount_point(target) or not os.access(target.parent, os.W_OK) or target.samefile(".")


def finish(staged: Path) -> None:
    """Clear a store of what killed tasks left, and bring all to the disk."""
    if is_remote(staged):
        return
    if (staged / _DESCRIPTION).is_file():
        for unfinished in list(staged.rglob("*.partial")):
            unfinished.unlink(missing_ok=True)
    for path in (*staged.rglob("*"), staged):
        sync(path)


def publish(staged: Path, target: Path, folder: Path, given_up: dict[str, str]) -> None:
    """`folder` is the working folder, and `given_up` the members that the target had when it was judged."""
    if members(target) != given_up:
        raise _taken(target)
    if remote := as_remote(target):
        if source := as_remote(staged):
            _copy_objects(source, remote, given_up)
            return
        try:
            upload(staged, remote, folder / UPLOAD, replace=bool(given_up))
        except FileExistsError as error:
            raise _taken(target) from error
        return
    if pattern := Pattern.of(target):
        _move_frames(staged, pattern, given_up)
        return
    for name in ("", *_with_folders(given_up)) if target.exists() else ():
        old, new = target / name, staged / name
        if old.exists() and new.exists() and old.is_dir() == new.is_dir():
            keep_permissions(old, new)
    if folder.parent == target:
        _move_in(staged, target, given_up)
    elif target.is_dir() or (given_up and staged.is_dir()):
        _exchange(staged, target, folder / REPLACED, given_up)
    elif given_up:
        staged.replace(target)
    else:
        _take_free_name(staged, target)
    sync(folder.parent)


def _with_folders(names: Collection[str]) -> list[str]:
    """The names, and those of the folders that they lie in. A folder comes after all that it holds."""
    paths = {str(path) for name in names for path in (Path(name), *Path(name).parents)}
    return sorted(paths - {"."}, reverse=True)


def _taken(target: Path) -> FileError:
    return FileError(f"{target} was written by another program just now, and is kept: run this again")


def _take_free_name(staged: Path, target: Path) -> None:
    """A link fails where a rename would replace a file that has just come."""
    try:
        target.hardlink_to(staged)
    except OSError as error:  # folders, and some file systems, have no links
        if target.exists():
            raise _taken(target) from error
        staged.rename(target)
    else:
        staged.unlink()


def _exchange(staged: Path, target: Path, replaced: Path, given_up: dict[str, str]) -> None:
    remove(replaced)
    try:
        target.rename(replaced)
        if members(replaced) != given_up:
            raise _taken(target)
        staged.rename(target)
    except BaseException:
        put_back(replaced, target)
        raise
    for litter in [path for path in replaced.rglob("*") if is_litter(path.name) and target.is_dir()]:
        (kept := target / litter.relative_to(replaced)).parent.mkdir(parents=True, exist_ok=True)
        litter.rename(kept)
    remove(replaced)


def put_back(replaced: Path, target: Path) -> None:
    """A run may fail, or be killed, between moving the old output away and giving the new one its name."""
    if replaced.exists() and not target.exists():
        replaced.rename(target)


def _move_in(staged: Path, target: Path, given_up: dict[str, str]) -> None:
    """File by file. Meanwhile a mark tells readers, and the next run, that the output is not whole."""
    (target / PUBLISHING).touch()
    sync(target)
    (target / _DESCRIPTION).unlink(missing_ok=True)
    for path in (target / name for name in _with_folders(given_up)):
        if not path.is_dir():
            path.unlink(missing_ok=True)
        elif not any(path.iterdir()):
            path.rmdir()
    for name in sorted(members(staged), key=lambda name: name == _DESCRIPTION):
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        _take_free_name(staged / name, target / name)
    for name in _with_folders(members(target)):
        sync(target / name)
    (target / PUBLISHING).unlink()


def _move_frames(staged: Path, pattern: Pattern, given_up: dict[str, str]) -> None:
    """One by one, under a mark. The first frame, which players look for, goes first and comes last."""
    pattern.check_none_left(frames := pattern._replace(path=staged / pattern.path.name).files())
    folder, names = pattern.path.parent, [frame.name for frame in frames.values()]
    for name in given_up.keys() & names:
        keep_permissions(folder / name, staged / name)
    pattern.mark.touch()
    sync(folder)
    for name in given_up:
        (folder / name).unlink(missing_ok=True)
    for name in reversed(names):
        _take_free_name(staged / name, folder / name)
    sync(folder)
    pattern.mark.unlink()
    sync(folder)


def _copy_objects(staged: S3Path, target: S3Path, given_up: dict[str, str]) -> None:
    """S3 has no rename, so this too is done under the mark."""
    (target / PUBLISHING).write_text("")
    target.delete([_DESCRIPTION])
    target.delete(given_up)
    names = [key.removeprefix(f"{staged.key}/") for key in staged.versions()]
    staged.copy([name for name in names if name != _DESCRIPTION], target)
    staged.copy([_DESCRIPTION], target)
    target.delete([PUBLISHING])
