"""Whether a series is all there. An exact count of its files is binding, and other signs are warnings."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from clearstack.storage.formats.dicom.headers import Slice, read_header
from clearstack.storage.model.errors import FileError, some, warnings_ignored
from clearstack.storage.places.zeros import tail_warnings, zero_tail

_SIGNED = 132  # bytes, up to the end of the mark by which a file shows that it is DICOM


def check_whole(path: Path, files: Sequence[Path], found: list[Slice], chosen: list[Slice]) -> None:
    """`found` has the slices of all `files`, and `chosen` those that are read."""
    for file in (one.file for one in chosen):
        if file.damage:
            raise FileError(f"{file.path} is truncated or damaged DICOM ({file.damage}): replace it")
    if list(files) == [path]:  # one file was asked for
        return
    series = chosen[0].file.picture.series
    held = len({one.file.uid for one in found if one.file.picture.series == series})
    counts = {"its headers declare": chosen[0].file.declared.files}
    counts |= {f"{file} lists": _listed(file, series) for file in files if file.name.upper() == "DICOMDIR"}
    for source, count in counts.items():
        if held < count:
            raise FileError(f"{path} has {held} files of a series of which {source} {count}: add the rest")


def _listed(directory: Path, series: str) -> int:
    """How many pictures of a series a disc's directory lists. One that cannot be read lists none."""
    with suppress(Exception), warnings_ignored():  # it fails in many ways
        records = {record.seq_item_tell: record for record in read_header(directory).DirectoryRecordSequence}
        ours = [record for record in records.values() if record.get("SeriesInstanceUID") == series]
        return len({one.ReferencedSOPInstanceUIDInFile for parent in ours for one in _below(parent, records)})
    return 0


def _below(parent: Any, records: dict[int, Any]) -> Iterator[Any]:
    offset = parent.OffsetOfReferencedLowerLevelDirectoryEntity
    while record := records.pop(offset, None):
        offset = record.OffsetOfTheNextDirectoryRecord
        if record.DirectoryRecordType == "IMAGE":
            yield record


def doubts(
    path: Path, files: Sequence[Path], found: list[Slice], slices: list[Slice], depth: int
) -> list[str]:
    """Warnings on the `slices` that are read, of which `depth` make a volume."""
    ours = dict.fromkeys(one.file for one in slices)
    lines = tail_warnings([file.path for file in ours if not file.compressed])
    if list(files) == [path]:
        return lines
    first = slices[0].file
    images = sum(one.file.picture.series == first.picture.series for one in found)
    # Scanners differ in what they count, and a part of a scan may be all that is wanted.
    if images < first.declared.images:
        lines.append(f"the series has {images} slices, and its headers declare {first.declared.images}")
    if (volumes := len(slices) // (depth or 1)) < first.declared.volumes:
        lines.append(f"the series has {volumes} of the {first.declared.volumes} time points that it declares")
    if blank := _unwritten([file.path for file in ours], set(files)):
        lines.append(f"slices may be missing, since nothing was written to {some(blank)}")
    return lines


def _unwritten(ours: list[Path], known: set[Path]) -> list[str]:
    """Files that are named like the slices, and lack even the mark of DICOM."""
    patterns = set(map(_pattern, ours))
    beside = (file for folder in sorted({file.parent for file in ours}) for file in sorted(folder.iterdir()))
    alike = (file for file in beside if file not in known and _pattern(file) in patterns and file.is_file())
    return [file.name for file in alike if file.stat().st_size - zero_tail(file) < _SIGNED]


def _pattern(path: Path) -> str:
    return re.sub(r"[\dA-F]+", "0", path.name)
