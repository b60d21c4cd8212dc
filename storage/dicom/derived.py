"""A series derived from the one that was read: the same patient, study and geometry, with new identifiers."""

import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset, uid

from clearstack.storage.clip import Clip, Provenance
from clearstack.storage.dicom.encoding import new_uid, start_file, write_frame
from clearstack.storage.dicom.headers import File, read_header
from clearstack.storage.dicom.reader import Series

_OUTDATED = (
    "SmallestImagePixelValue",
    "LargestImagePixelValue",
    "SmallestPixelValueInSeries",
    "LargestPixelValueInSeries",
    "IconImageSequence",
    "MACParametersSequence",
    "InstanceCreatorUID",
    "ExtendedOffsetTable",
    "ExtendedOffsetTableLengths",
    "EncapsulatedPixelDataValueTotalLength",
)
_LOSSY = (uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit, uid.JPEGLSNearLossless)


def write_derived(clip: Clip, series: Series, target: Path, provenance: Provenance) -> None:
    """Into a folder if `target` is one, a file for each file of the source."""
    series_uid = new_uid(provenance, series.slices[0].file.uid)
    started: dict[Path, tuple[Path, int]] = {}
    for frame, one in zip(clip.frames(), series.slices, strict=True):
        picture = one.file.picture
        if one.file.path not in started:
            path = target / f"{len(started) + 1:06d}.dcm" if target.is_dir() else target
            with warnings.catch_warnings(action="ignore"):
                header = _derived_header(one.file, provenance)
            header.SeriesInstanceUID, header.SOPInstanceUID = series_uid, new_uid(series_uid, len(started))
            started[one.file.path] = path, start_file(path, header, picture.stored, clip.stamp)
        values = one.packing.pack(np.dstack(frame.planes), picture.stored, picture.bits)
        write_frame(*started[one.file.path], one.index, values)


def _derived_header(file: File, provenance: Provenance) -> Any:
    source, picture = read_header(file.path), file.picture
    header: Any = Dataset()
    for tag in source.keys():  # noqa: SIM118
        if tag.group > 2 and tag.element:
            with suppress(Exception):  # what cannot be parsed cannot be written either
                header.add(source[tag])
    for name in _OUTDATED:
        header.pop(name, None)
    _mark_derived(header, provenance)
    reference = Dataset()
    reference.ReferencedSOPClassUID, reference.ReferencedSOPInstanceUID = header.get("SOPClassUID"), file.uid
    header.SourceImageSequence = [reference]
    if source.file_meta.get("TransferSyntaxUID") in _LOSSY:
        header.LossyImageCompression = "01"
    header.BitsAllocated = 8 * np.dtype(picture.stored).itemsize
    if picture.colour:
        header.PhotometricInterpretation, header.SamplesPerPixel, header.PlanarConfiguration = "RGB", 3, 0
        del header[0x00281100:0x00281300]  # the palette
    if "BitsStored" in header:
        header.BitsStored, header.HighBit = picture.bits, picture.bits - 1
    return header


def _mark_derived(header: Any, provenance: Provenance) -> None:
    enhanced = "PerFrameFunctionalGroupsSequence" in header  # for which the standard allows only PRIMARY
    kinds = header.get("ImageType") or []
    header.ImageType = [
        "DERIVED",
        "PRIMARY" if enhanced else "SECONDARY",
        *([] if isinstance(kinds, str) else kinds[2:]),
    ]
    for element in header.iterall() if enhanced else ():
        if element.keyword == "FrameType":
            element.value = ["DERIVED", *element.value[1:]]
    earlier = header.get("DerivationDescription")
    header.DerivationDescription = (f"{earlier}; " * bool(earlier) + provenance.sentence)[-1024:]
    header.SeriesDescription = f"{(header.get('SeriesDescription') or '')[:50]} {provenance.action}".strip()
    header.SeriesNumber = (int(header.get("SeriesNumber") or 0) + 1000) % 2**31
