"""A series derived from the one that was read: the same patient, study and geometry, with new identifiers."""

from pathlib import Path
from typing import Any

import numpy as np
from pydicom import uid

from clearstack.storage.formats.assembly.seals import seal
from clearstack.storage.formats.dicom import Private
from clearstack.storage.formats.dicom.conformance import coded, conform, item
from clearstack.storage.formats.dicom.depth import class_holds, set_depth
from clearstack.storage.formats.dicom.encoding import (
    PALETTE,
    decimals,
    file_name,
    new_uid,
    private_block,
    start_file,
    write_frame,
)
from clearstack.storage.formats.dicom.headers import File, Slice, legible_header
from clearstack.storage.formats.dicom.reader import Series
from clearstack.storage.model.choices import Provenance
from clearstack.storage.model.clip import Clip, Frame
from clearstack.storage.model.errors import warnings_ignored
from clearstack.storage.model.layout import Array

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
_SPACINGS = ("PixelSpacing", "ImagerPixelSpacing", "NominalScannedPixelSpacing")
_IN_PIXELS = (
    "ShutterShape",
    "ShutterLeftVerticalEdge",
    "ShutterRightVerticalEdge",
    "ShutterUpperHorizontalEdge",
    "ShutterLowerHorizontalEdge",
    "CenterOfCircularShutter",
    "RadiusOfCircularShutter",
    "VerticesOfThePolygonalShutter",
)
_OF_MR_ACQUISITION = (
    "PulseSequenceName",
    "MRAcquisitionType",
    "EchoPulseSequence",
    "MultipleSpinEcho",
    "MultiPlanarExcitation",
    "PhaseContrast",
    "VelocityEncodingAcquisitionSequence",
    "TimeOfFlightContrast",
    "ArterialSpinLabelingContrast",
    "SteadyStatePulseSequence",
    "EchoPlanarPulseSequence",
    "SaturationRecovery",
    "SpectrallySelectedSuppression",
    "OversamplingPhase",
    "GeometryOfKSpaceTraversal",
    "RectilinearPhaseEncodeReordering",
    "SegmentedKSpaceTraversal",
    "CoverageOfKSpace",
    "NumberOfKSpaceTrajectories",
    "BulkMotionCompensationTechnique",
    "BulkMotionSignalSource",
    "CardiacRRIntervalSpecified",
    "IntervalsAcquired",
    "IntervalsRejected",
)
# By the start of the class's name.
_ONLY_IN_ORIGINALS = {
    "Enhanced MR": _OF_MR_ACQUISITION,
    "Legacy Converted Enhanced MR": _OF_MR_ACQUISITION,
    "Intravascular": ("AcquisitionDuration",),
}
_ALWAYS_PRIMARY = ("Enhanced", "Nuclear Medicine", "Positron Emission", "Ophthalmic Photography")
_LOSSY = (uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit, uid.JPEGLSNearLossless)


def write_derived(clip: Clip, target: Path, series: Series, provenance: Provenance, in_folder: bool) -> None:
    """A file for each file of the source, whose frames need not follow one another."""
    if in_folder:
        target.mkdir()
    started: dict[Path, tuple[Path, int]] = {}
    for frame, one in zip(clip.frames(), series.slices, strict=True):
        if one.file.path not in started:
            path = target / file_name(len(started)) if in_folder else target
            started[one.file.path] = path, _start(clip, series, one, len(started), path, provenance)
        write_frame(*started[one.file.path], one.index, _stored_values(clip, one, frame))
    for path, _ in started.values() if in_folder else ():
        seal(path, path.name)


def write_derived_slice(
    clip: Clip, number: int, frame: Frame, path: Path, series: Series, provenance: Provenance
) -> None:
    """For a source with a file for each slice."""
    one = series.slices[number]
    start = _start(clip, series, one, number, path, provenance)
    write_frame(path, start, one.index, _stored_values(clip, one, frame))


def _start(clip: Clip, series: Series, one: Slice, number: int, path: Path, provenance: Provenance) -> int:
    """Begin the file with this number, which holds the slice. Returns the offset of its pixels."""
    picture, series_uid = one.file.picture, new_uid(provenance, series.slices[0].file.uid)
    with warnings_ignored():
        header = _derived_header(one.file, provenance)
        header.SeriesInstanceUID, header.SOPInstanceUID = series_uid, new_uid(series_uid, number)
        if (factor := clip.layout.width // picture.width) > 1:
            _enlarge(header, factor, one)
        if clip.gain:
            set_depth(header, clip.layout, clip.gain, one.packing)
        if not class_holds(header, one.file):
            conform(header, provenance)
    stored = np.dtype(clip.layout.dtype).str[1:] if clip.gain else picture.stored
    return start_file(path, header, stored, clip.stamp)


def _stored_values(clip: Clip, one: Slice, frame: Frame) -> Array:
    values, picture = np.dstack(frame.planes), one.file.picture
    return values if clip.gain else one.packing.pack(values, picture.stored, picture.bits)


def _derived_header(file: File, provenance: Provenance) -> Any:
    header, picture = legible_header(file.path), file.picture
    for name in _OUTDATED:
        header.pop(name, None)
    _mark_derived(header, provenance)
    _set_aside_acquisition(header)
    _refer_to_source(header)
    if header.file_meta.get("TransferSyntaxUID") in _LOSSY:
        header.LossyImageCompression = "01"
    header.BitsAllocated = 8 * np.dtype(picture.stored).itemsize
    if picture.colour:
        header.PhotometricInterpretation, header.SamplesPerPixel, header.PlanarConfiguration = "RGB", 3, 0
        del header[PALETTE]
    if "BitsStored" in header:
        header.BitsStored, header.HighBit = picture.bits, picture.bits - 1
    return header


def _class_name(header: Any) -> str:
    return uid.UID(header.get("SOPClassUID") or "").name


def _refer_to_source(header: Any) -> None:
    """While the header still has the identifiers of the source."""
    if not (header.get("SOPClassUID") and header.get("SOPInstanceUID")):
        return
    reference = item(ReferencedSOPClassUID=header.SOPClassUID, ReferencedSOPInstanceUID=header.SOPInstanceUID)
    reference.PurposeOfReferenceCodeSequence = coded(
        "DCM", "121322", "Source image for image processing operation"
    )
    header.SourceImageSequence = [reference]
    if _class_name(header).startswith("Breast Projection"):  # which demands the group, even if it is empty
        shared = header.get("SharedFunctionalGroupsSequence") or [()]
        for groups in header.get("PerFrameFunctionalGroupsSequence", ()):
            if "DerivationImageSequence" not in shared[0]:
                groups.setdefault("DerivationImageSequence", [])


def _set_aside_acquisition(header: Any) -> None:
    """What a derived image may not have moves into our private block, so that it is not lost."""
    for kind, names in _ONLY_IN_ORIGINALS.items():
        if _class_name(header).startswith(kind) and (present := [name for name in names if name in header]):
            aside = item(**{name: header.pop(name).value for name in present})
            private_block(header).add_new(Private.SET_ASIDE, "SQ", [aside])


def _enlarge(header: Any, factor: int, one: Slice) -> None:
    """The field of view stays, so the middle of the first pixel moves towards its corner."""
    header.Rows, header.Columns = header.Rows * factor, header.Columns * factor
    del header[0x60000000:0x61000000]  # overlays
    for name in _IN_PIXELS:
        header.pop(name, None)
    _, row, column = one.spacing or (1.0, 1.0, 1.0)
    shift = (1 / factor - 1) / 2 * ([column, row] @ np.reshape(one.orientation or [0] * 6, (2, 3)))
    for element in header.iterall():
        if element.keyword in _SPACINGS and element.VM == 2:
            element.value = decimals(np.divide(element.value, factor))
        elif element.keyword == "ImagePositionPatient" and element.VM == 3:
            element.value = decimals(element.value + shift)
        elif element.keyword in ("PhysicalDeltaX", "PhysicalDeltaY") and element.VM:
            element.value /= factor
        elif (
            element.keyword.startswith(("RegionLocationM", "ReferencePixelX0", "ReferencePixelY0"))
            and element.VM
        ):
            element.value = element.value * factor + (factor - 1) * ("Max" in element.keyword)


def _mark_derived(header: Any, provenance: Provenance) -> None:
    enhanced, name = "PerFrameFunctionalGroupsSequence" in header, _class_name(header)
    kinds = header.get("ImageType") or []
    others = [] if isinstance(kinds, str) else kinds[2:]
    if name.startswith("Ophthalmic Photography"):  # which must say how it was derived
        others = [next(iter(others), "") or "PROCESSED", *others[1:]]
    primary = enhanced or name.startswith(_ALWAYS_PRIMARY)
    header.ImageType = ["DERIVED", "PRIMARY" if primary else "SECONDARY", *others]
    for element in header.iterall() if enhanced else ():
        if element.keyword == "FrameType":
            element.value = ["DERIVED", *element.value[1:]]
    earlier = header.get("DerivationDescription")
    header.DerivationDescription = (f"{earlier}; " * bool(earlier) + provenance.sentence)[-1024:]
    header.SeriesDescription = f"{(header.get('SeriesDescription') or '')[:50]} {provenance.action}".strip()
    header.SeriesNumber = (int(header.get("SeriesNumber") or 0) + 1000) % 2**31
