"""What an output may replace. Every file that a command or a job writes passes through a `Guard`."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path

from clearstack.storage.formats.assembly.seals import is_sealed
from clearstack.storage.formats.patterns import Pattern
from clearstack.storage.formats.signatures import is_hdf5
from clearstack.storage.formats.table import is_dicom, is_our_dicom, names_folder
from clearstack.storage.model.errors import FileError, some
from clearstack.storage.outputs import publishing
from clearstack.storage.outputs.contents import members
from clearstack.storage.outputs.ownership import foreign_member
from clearstack.storage.outputs.protection import Protected
from clearstack.storage.outputs.receipts import Maker, Receipt
from clearstack.storage.outputs.workspace import Workspace, workspace
from clearstack.storage.places.paths import (
    HDF5,
    PIPE,
    PUBLISHING,
    is_remote,
    is_working_file,
    located,
    names_object,
    resolved,
    split_dataset,
)


@dataclass(frozen=True)
class Guard:
    """What a run must leave alone, and by what right it may replace anything."""

    inputs: Protected = field(default_factory=Protected)
    overwrite: bool = False  # whether the user has given up what the output names
    maker: Maker | None = None  # of a job, which may also replace what its receipts prove that it made

    def check(self, named: Path) -> None:
        """Refuse an output that would destroy an input, or anything that the user has not given up."""
        if named == PIPE:
            return
        target, dataset = split_dataset(named)
        if any(place.is_symlink() for place in (resolved(target), *resolved(target).parents)):
            raise FileError(f"{target} leads into a circle of links: choose another output")
        if is_working_file(target.resolve()):
            raise FileError(f"{target} is a name that Clearstack keeps for its own work: choose another")
        self.inputs.check(target)
        if pattern := Pattern.of(target):
            self._check_pattern(pattern)
            return
        (_check_bucket if is_remote(target) else _check_place)(target)
        if not _is_taken(target, dataset):
            return
        objection = Receipt(named).objection(self.maker) if self.maker else "exists"
        if objection:
            _check_replaceable(target, dataset)
            if not self.overwrite and not (target / PUBLISHING).exists():  # which marks half an output
                consent = "move it away, or set overwrite = true" if self.maker else "add --overwrite"
                raise FileError(f"{named} {objection}: {consent} to replace it")

    def _check_pattern(self, pattern: Pattern) -> None:
        """It names each of its files, and nothing else in their folder, which is made if it is missing."""
        if self.maker:
            raise FileError(
                f"{pattern.path} is a pattern of numbers, which a job does not write: name a folder"
            )
        files = list(pattern.files().values())
        for file in files:
            self.inputs.check(file)
            if not file.is_file():
                raise FileError(
                    f"{file} is in the way, and is no plain file: move it, or choose another pattern"
                )
            _check_writable(file)
        if files and not self.overwrite and not (pattern.mark.exists() and all(map(is_sealed, files))):
            listed = some([file.name for file in files])
            raise FileError(f"{pattern.path} exists, as {listed}: add --overwrite to replace it")

    def check_plain_file(self, named: Path) -> None:
        """For what can be neither a folder, a dataset nor an object, such as a report."""
        if is_remote(named) or named.is_dir() or split_dataset(named)[0] != named or named == PIPE:
            raise FileError(f"{named} is no plain file on this machine: give the name of one")
        self.check(named)

    def publish(self, place: Workspace, staged: Path) -> None:
        """Give a finished output its name. All is checked again, since hours may have passed."""
        if place.named == PIPE:
            return
        publishing.finish(staged)
        (target, dataset), receipt = split_dataset(place.named), Receipt(place.named)
        proof = self.maker and receipt.proof_of(self.maker, staged)
        given_up = members(place.target)
        self.check(place.named)
        if not place.is_held():
            raise FileError(f"this run has lost its lock on {target}: run it again")
        if target.resolve() != place.target or (dataset and given_up != place.found):
            raise FileError(f"{target} was changed by another program meanwhile: run this again")
        with receipt.publishing(proof) if proof else nullcontext():
            publishing.publish(staged, place.target, place.folder, given_up)

    @contextmanager
    def writing(self, named: Path) -> Iterator[Path]:
        """Yields the path at which to write a small file, such as a report, and then publishes it."""
        self.check_plain_file(named)
        with workspace(named) as place:
            yield (staged := place.staging())
            self.publish(place, staged)


def _check_bucket(target: Path) -> None:
    if len(target.parts) < 2 or names_folder(target):
        raise FileError(
            f"{target} would be a folder of frames, which is not written to S3: name a file or a .zarr"
        )
    if not located(f"s3://{target.parts[0]}").exists():
        raise FileError(f"the bucket {target.parts[0]} does not exist: create it, or choose another output")
    if names_object(target) and (others := members(target).keys() - {""}):
        raise FileError(f"{target} is a prefix that holds {min(others)}: choose another name for the file")


def _check_place(target: Path) -> None:
    if not target.resolve().parent.is_dir():
        raise FileError(f"the folder {target.parent} does not exist: create it, or choose another output")
    if not target.exists():
        return
    if not target.is_dir() and not target.is_file():
        raise FileError(f"{target} is a device or a pipe: write to a file, or give - for Y4M")
    if target.is_file() and publishing.is_mount_point(target.resolve()):
        raise FileError(f"{target} is mounted by itself, and cannot be replaced: mount its folder instead")
    _check_writable(target)


def _check_writable(target: Path) -> None:
    if not os.access(target, os.W_OK):
        raise FileError(f"{target} is read-only: make it writable, or choose another output")


def _is_taken(target: Path, dataset: str | None) -> bool:
    if dataset and not is_remote(target) and target.is_file():
        from clearstack.storage.formats.hdf5.writer import holds

        return holds(target, dataset)
    return bool(members(target))


def _check_replaceable(target: Path, dataset: str | None) -> None:
    """Refuse what not even --overwrite gives up, since its name does not say all that would be lost."""
    if target.is_dir() or (is_remote(target) and not names_object(target)):
        if (foreign := foreign_member(target)) is not None:
            raise FileError(
                f"{target} holds {foreign or 'an object'}, which is not provably Clearstack's own and "
                "unedited, and so is never replaced: choose a new name, or delete it yourself"
            )
    elif is_dicom(target) and not is_our_dicom(target):
        raise FileError(f"{target} is DICOM from elsewhere, and is never replaced: choose a new name")
    elif target.suffix.lower() in HDF5 and is_remote(target):
        from clearstack.storage.formats.hdf5.objects import holds_more

        if holds_more(target, dataset) if is_hdf5(target) else dataset:
            raise FileError(
                f"{target} holds more than this output replaces, and S3 cannot keep that: choose a new name"
            )
    elif target.suffix.lower() in HDF5 and not dataset:
        from clearstack.storage.formats.hdf5.writer import holds_several

        if holds_several(target):
            raise FileError(f"{target} holds several things: name the dataset to write, as {target}:/clean")
