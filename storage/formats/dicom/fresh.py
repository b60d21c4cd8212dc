"""A new DICOM series for a clip that came from another format. It names no patient and claims no modality."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset
from pydicom.valuerep import format_number_as_ds

from clearstack.storage.formats.dicom.conformance import conform
from clearstack.storage.formats.dicom.encoding import decimals, new_uid, start_file, write_frame
from clearstack.storage.model.choices import Provenance
from clearstack.storage.model.clip import Clip, Frame
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.layout import Array, Layout
from clearstack.storage.model.packing import Packing, integer_type

Storage = tuple[str, Packing]  # the stored type, such as "i2", and how the values come to it


def check_fresh(clip: Clip) -> list[str]:
    """Refuse a clip that a new series cannot hold. Returns notes for the user."""
    layout = clip.layout
    unknown = bool(layout.slices and not layout.spacing)
    notes = ["the spacing is not known: DICOM gets 1 mm (see --spacing)"] * unknown
    notes += ["DICOM cannot hold skewed slices: their columns are placed at right angles"] * _is_skewed(clip)
    return notes + check_pixels(layout)


def check_pixels(layout: Layout) -> list[str]:
    """Refuse pixels that DICOM cannot hold. Returns notes for the user."""
    if layout.channels > 1 and (
        layout.colour == "other" or layout.alpha or layout.dtype not in ("uint8", "uint16")
    ):
        raise FileError(
            f"DICOM cannot hold {layout.channels} {layout.dtype} channels: write a .zarr or a .tif"
        )
    if max(layout.height, layout.width) >= 2**16:
        raise FileError("DICOM cannot hold a side of 65536 pixels: write a .zarr or a .tif")
    wide = np.dtype(layout.dtype).itemsize > 2
    return ["values that do not fit 16 bits are written as floats, which few DICOM viewers show"] * wide


def write_fresh_slice(
    clip: Clip, number: int, frame: Frame, path: Path, storage: Storage, provenance: Provenance
) -> None:
    stored, packing = storage
    header: Any = Dataset()
    header.StudyInstanceUID = new_uid(provenance.source, "study")
    header.SeriesInstanceUID, header.SOPInstanceUID = new_uid(provenance), new_uid(provenance, number)
    header.ImageType = ["DERIVED", "SECONDARY"]
    header.SeriesNumber, header.InstanceNumber = 1, number + 1
    header.SeriesDescription, header.DerivationDescription = provenance.action, provenance.sentence
    _describe_pixels(header, clip.layout, stored, packing)
    _place(header, clip, number, provenance)
    if clip.lossy:
        header.LossyImageCompression = "01"
    conform(header, provenance)
    start = start_file(path, header, stored, clip.stamp)
    write_frame(path, start, 0, packing.pack(np.dstack(frame.planes), stored))


def own_storage(layout: Layout) -> Storage | None:
    """For a type that DICOM holds as it is, whatever the values."""
    dtype = np.dtype(layout.dtype)
    return (dtype.str[1:], Packing()) if dtype.name in ("uint8", "uint16", "int16") else None


def storage_for_values(clip: Clip) -> Storage:
    """16 bits if they hold every value, as they are or with the scaling that they came with."""
    ends = np.array(list(_whole_ranges(clip)))
    name = integer_type(ends.min(), ends.max())
    if name in ("int16", "uint16"):
        return np.dtype(name).str[1:], clip.packing
    return np.result_type(clip.layout.dtype, np.float32).str[1:], Packing()


def _whole_ranges(clip: Clip) -> Iterator[tuple[float, float]]:
    for frame in clip.frames():
        whole = np.rint(clip.packing.pack(frame.planes[0], np.float64))
        if not np.array_equal(clip.packing.unpack(whole, clip.layout.dtype), frame.planes[0]):
            yield -np.inf, np.inf
            return
        yield whole.min(), whole.max()


def _describe_pixels(header: Any, layout: Layout, stored: str, packing: Packing) -> None:
    header.Rows, header.Columns, header.SamplesPerPixel = layout.height, layout.width, layout.channels
    header.BitsAllocated = bits = 8 * np.dtype(stored).itemsize
    if stored[0] != "f":
        bits = layout.bits if layout.bits and layout.dtype == "uint16" else bits
        header.BitsStored, header.HighBit, header.PixelRepresentation = bits, bits - 1, int(stored[0] == "i")
    if layout.channels > 1:
        header.PhotometricInterpretation, header.PlanarConfiguration = "RGB", 0
    else:
        header.PhotometricInterpretation, header.RescaleType = "MONOCHROME2", "US"
        header.RescaleSlope, header.RescaleIntercept = decimals(np.array(packing))


def _orientation(affine: Array) -> Array:
    """The directions of a row and of a column. DICOM needs a right angle, to which a column is turned."""
    across, down = affine[:3, :2].T
    across = across / np.linalg.norm(across)
    down = down - (down @ across) * across
    return np.array([across, down / np.linalg.norm(down)])


def _is_skewed(clip: Clip) -> bool:
    affine = clip.geometry.matrix(clip.layout.spacing)
    return not np.allclose(_orientation(affine)[1], affine[:3, 1] / np.linalg.norm(affine[:3, 1]), atol=1e-3)


def _place(header: Any, clip: Clip, number: int, provenance: Provenance) -> None:
    layout, geometry = clip.layout, clip.geometry
    millimetres = geometry.per("millimeter")
    spacing = np.array(layout.spacing or (1, 1, 1)) * millimetres
    if layout.spacing or layout.slices:
        header.SliceThickness, *header.PixelSpacing = decimals(spacing)
    if layout.volumes > 1 and (geometry.interval or not layout.slices):
        header.FrameTime = format_number_as_ds(1000 * (geometry.interval or 0.04))
    if layout.slices or geometry.affine:
        volume, z = divmod(number, layout.slices or 1)
        affine = geometry.matrix(layout.spacing)[:3] * millimetres
        header.FrameOfReferenceUID = new_uid(provenance.source, "space")
        header.ImagePositionPatient = decimals(affine @ [0, 0, z, 1])
        header.ImageOrientationPatient = decimals(_orientation(affine))
        header.TemporalPositionIdentifier, header.NumberOfTemporalPositions = volume + 1, layout.volumes
