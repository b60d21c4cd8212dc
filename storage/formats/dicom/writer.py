"""Choosing how a clip is written as DICOM: derived from the series that it came from, or as a new one."""

from functools import partial
from pathlib import Path

from clearstack.storage.formats.assembly.series import FrameFiles
from clearstack.storage.formats.dicom import depth, derived, encoding, fresh
from clearstack.storage.formats.dicom.reader import Series
from clearstack.storage.model.choices import Destination
from clearstack.storage.model.clip import Clip
from clearstack.storage.model.errors import FileError, warnings_ignored
from clearstack.storage.model.writers import Writer


def dicom_writer(clip: Clip, to: Destination) -> Writer:
    series = clip.header if isinstance(clip.header, Series) else None
    count = len({one.file.path for one in series.slices}) if series else clip.layout.length
    if count > 1 and not to.folder:
        raise FileError(f"this makes {count} DICOM files: give a folder as the output, with --format dicom")
    encoding.check_size(clip.layout.length // count * clip.layout.bytes_per_frame)
    if series:
        return _derived_writer(clip, series, to, file_for_each=count == clip.layout.length)
    return _fresh_writer(clip, to)


def _derived_writer(clip: Clip, series: Series, to: Destination, file_for_each: bool) -> Writer:
    notes = []
    if clip.gain:
        notes = fresh.check_pixels(clip.layout)
        with warnings_ignored():
            notes += depth.check_depth(clip, series.slices[0].file, series.slices[0].packing)
    write = partial(derived.write_derived, series=series, provenance=to.provenance, in_folder=to.folder)
    write_slice = partial(derived.write_derived_slice, series=series, provenance=to.provenance)
    in_parts = FrameFiles(_name_of, write_slice).in_parts if to.folder and file_for_each else None
    return Writer(write, notes, needs_length=True, in_parts=in_parts)


def _fresh_writer(clip: Clip, to: Destination) -> Writer:
    notes, known = fresh.check_fresh(clip), fresh.own_storage(clip.layout)

    def files(storage: fresh.Storage) -> FrameFiles:
        write_slice = partial(fresh.write_fresh_slice, storage=storage, provenance=to.provenance)
        return FrameFiles(_name_of, write_slice)

    def write(clip: Clip, path: Path) -> None:
        chosen = files(known or fresh.storage_for_values(clip))
        if to.folder:
            chosen.write(clip, path)
        else:
            (frame,) = clip.frames()
            chosen.write_frame(clip, 0, frame, path)

    in_parts = files(known).in_parts if to.folder and known else None
    return Writer(write, notes, needs_length=True, in_parts=in_parts)


def _name_of(clip: Clip, number: int) -> str:
    return encoding.file_name(number)
