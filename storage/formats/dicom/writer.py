"""Choosing how a clip is written as DICOM: derived from the series that it came from, or as a new one."""

from pathlib import Path

from clearstack.storage.formats.dicom import depth, derived, encoding, fresh
from clearstack.storage.formats.dicom.reader import Series
from clearstack.storage.model.choices import Destination
from clearstack.storage.model.clip import Clip
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.writers import Writer


def dicom_writer(clip: Clip, to: Destination) -> Writer:
    series = clip.header if isinstance(clip.header, Series) else None
    count = len({one.file.path for one in series.slices}) if series else clip.layout.length
    if count > 1 and not to.folder:
        raise FileError(f"this makes {count} DICOM files: give a folder as the output, with --format dicom")
    encoding.check_size(clip.layout.length // count * clip.layout.bytes_per_frame)

    def write(clip: Clip, path: Path) -> None:
        if to.folder:
            path.mkdir()
        if series:
            derived.write_derived(clip, series, path, to.provenance)
        else:
            fresh.write_fresh(clip, path, to.provenance)

    notes = [] if series else fresh.check_fresh(clip.layout)
    if series and clip.gain:
        notes = fresh.check_pixels(clip.layout)
        depth.check_depth(clip, series.slices[0].file, series.slices[0].packing)
    return Writer(write, notes, needs_length=True)
