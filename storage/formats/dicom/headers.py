"""The little that is kept of each DICOM file's header: a record for each of its slices."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import pydicom

from clearstack.storage.formats.dicom import DICOM_MAKER, PRIVATE_GROUP, Private, frame_count
from clearstack.storage.formats.dicom.damage import damage_of
from clearstack.storage.model.choices import Spacing
from clearstack.storage.model.errors import FileError, warnings_ignored
from clearstack.storage.model.geometry import as_spacing
from clearstack.storage.model.packing import Packing

_TIME_ORDER = (
    "TemporalPositionIdentifier",
    "TemporalPositionIndex",
    "EchoNumbers",
    "TriggerTime",
    "AcquisitionNumber",
    "InstanceNumber",
)
_GROUPS = {
    "PlanePositionSequence",
    "PlaneOrientationSequence",
    "PixelMeasuresSequence",
    "PixelValueTransformationSequence",
    "FrameContentSequence",
}


@dataclass(frozen=True)
class Picture:
    """What the slices of one stack share."""

    series: str
    height: int
    width: int
    colour: bool
    stored: str
    bits: int


@dataclass(frozen=True)
class Declared:
    """How large a file says that its series is. 0 where it does not say."""

    files: int
    images: int  # of its acquisition
    volumes: int


@dataclass(frozen=True)
class File:
    path: Path
    uid: str
    picture: Picture
    number: str  # of its series
    title: str
    frames: int
    allocated: int  # bits for each sample
    compressed: bool
    localizer: bool
    inverted: bool
    moving: bool  # its frames follow in time
    interval: float | None
    padding: float | None  # as stored
    instance: int | None  # its number in the series
    declared: Declared
    damage: str | None  # which matters only if its series is chosen


@dataclass(frozen=True)
class Slice:
    file: File
    index: int
    packing: Packing
    position: tuple[float, ...] | None
    orientation: tuple[float, ...] | None
    spacing: Spacing | None  # across slices as the header claims, which positions overrule
    order: tuple[float, ...]  # among slices at one position


def read_header(path: Path) -> Any:
    with warnings_ignored():
        return pydicom.dcmread(path, stop_before_pixels=True, force=True)


def legible_header(path: Path) -> Any:
    """Without the elements that cannot be parsed, and so cannot be written either."""
    source = read_header(path)
    header: Any = pydicom.Dataset()
    header.file_meta = source.file_meta
    for tag in source.keys():  # noqa: SIM118
        if tag.group > 2 and tag.element:
            with suppress(Exception):
                header.add(source[tag])
    return header


def slices_of(path: Path) -> list[Slice]:
    """Read the slices of a file. A file with no picture, such as a DICOMDIR or a report, has none."""
    try:
        with warnings_ignored(), path.open("rb") as stream:
            header = pydicom.dcmread(stream, stop_before_pixels=True, force=True)
            if "Rows" not in header and _is_no_picture(header):
                return []
            return list(_slices(_file(path, header, stream), header))
    except OSError:
        raise
    except Exception as error:  # a damaged header fails in many ways
        raise FileError(f"{path} is truncated or damaged DICOM ({error}): replace or remove it") from error


def _is_no_picture(header: Any) -> bool:
    """A picture that ends early has no rows either, and may even end within the name of its class."""
    kind = header.file_meta.get("MediaStorageSOPClassUID") or header.get("SOPClassUID")
    begun = "SOPInstanceUID" in header or "DirectoryRecordSequence" in header or "FileSetID" in header
    return bool(kind and begun and "Image Storage" not in kind.name)


def _file(path: Path, header: Any, stream: BinaryIO) -> File:
    if "Rows" not in header:
        raise ValueError("its header ends before the size of the picture")
    palette = header.PhotometricInterpretation == "PALETTE COLOR"
    allocated = header.BitsAllocated
    kind = (
        "f" if "BitsStored" not in header and allocated >= 32 else "i" if header.PixelRepresentation else "u"
    )
    picture = Picture(
        str(header.get("SeriesInstanceUID", "")),
        header.Rows,
        header.Columns,
        palette or header.SamplesPerPixel == 3,
        "u1" if palette else f"{kind}{max(allocated // 8, 1)}",
        8 if palette else header.get("BitsStored", allocated),
    )
    syntax = header.file_meta.get("TransferSyntaxUID")
    milliseconds = header.get("FrameTime") or max(_numbers(header.get("FrameTimeVector")) or [0])
    padding = _numbers(header.get("PixelPaddingValue", header.get("FloatPixelPaddingValue")))
    return File(
        path,
        str(header.get("SOPInstanceUID", path)),
        picture,
        str(header.get("SeriesNumber") or ""),
        f"{header.get('Modality', '')} {header.get('SeriesDescription') or ''}".strip(),
        frame_count(header),
        allocated,
        compressed=bool(syntax and (syntax.is_private or syntax.is_compressed)),
        localizer="LOCALIZER" in (header.get("ImageType") or ()),
        inverted=header.PhotometricInterpretation == "MONOCHROME1",
        moving=bool(milliseconds) or header.get("Modality") in ("US", "XA", "RF", "ES"),
        interval=float(milliseconds) / 1000 or None,
        padding=padding[0] if padding else None,
        instance=_count(header, "InstanceNumber"),
        declared=_declared(header),
        damage=damage_of(header, stream),
    )


def _declared(header: Any) -> Declared:
    """A derived series takes over the counts of its source, and may be only a part of it."""
    derived = "DERIVED" in (header.get("ImageType") or ())
    related = 0 if derived else _count(header, "NumberOfSeriesRelatedInstances")
    return Declared(
        _count(header, "InConcatenationTotalNumber") or related or 0,
        _count(header, "NumberOfSlices") or _count(header, "ImagesInAcquisition") or 0,
        _count(header, "NumberOfTemporalPositions") or _count(header, "NumberOfTimeSlices") or 0,
    )


def _count(header: Any, name: str) -> int | None:
    with suppress(ValueError, TypeError):  # no reason to refuse the pixels
        return int(header.get(name))
    return None


def _slices(file: File, header: Any) -> Iterator[Slice]:
    """An enhanced file keeps these tags in groups, for all frames or for each."""
    names = _GROUPS - _stand_ins(header)
    shared = _groups(header.get("SharedFunctionalGroupsSequence"), 0, names)
    if file.frames > file.path.stat().st_size:
        raise ValueError(f"it claims {file.frames} frames")
    offsets = _numbers(header.get("GridFrameOffsetVector"))
    for index in range(file.frames):
        places = [*_groups(header.get("PerFrameFunctionalGroupsSequence"), index, names), *shared, header]
        position = _find(places, "ImagePositionPatient")
        orientation = _find(places, "ImageOrientationPatient")
        placed = len(position) == 3 and len(orientation) == 6 and any(orientation)
        placed &= file.frames == 1 or bool(_find(places[:-1], "ImagePositionPatient"))
        step = _find(places, "SpacingBetweenSlices") or _find(places, "SliceThickness")
        step = (offsets[1] - offsets[0],) if len(offsets) > 1 else step
        pixel = _find(places, "PixelSpacing") or _find(places, "ImagerPixelSpacing")
        slope, intercept = (
            _find(places, "RescaleSlope") or (1.0,),
            _find(places, "RescaleIntercept") or (0.0,),
        )
        yield Slice(
            file,
            index,
            Packing(slope[0] or 1.0, intercept[0]),
            position if placed else None,
            orientation if placed else None,
            as_spacing((*step, *pixel)) or as_spacing(pixel) if len(pixel) == 2 else None,
            (*((_find(places, name) or (0.0,))[0] for name in _TIME_ORDER), index),
        )


def _stand_ins(header: Any) -> set[str]:
    """The groups that Clearstack filled in only because the class demands them."""
    with suppress(KeyError):
        names = header.private_block(PRIVATE_GROUP, DICOM_MAKER)[Private.STAND_INS].value
        # An archive may store the file without the types of its elements.
        return set((names.decode() if isinstance(names, bytes) else names).split())
    return set()


def _groups(sequence: Any, index: int, names: set[str]) -> list[Any]:
    item = sequence[index] if sequence else {}
    return [item[name][0] for name in names if name in item and item[name].value]


def _find(places: list[Any], name: str) -> tuple[float, ...]:
    return next(filter(None, (_numbers(place.get(name)) for place in places)), ())


def _numbers(value: Any) -> tuple[float, ...]:
    if value is None or isinstance(value, bytes) or value == "":
        return ()
    return (float(value),) if isinstance(value, int | float | str) else tuple(map(float, value))
