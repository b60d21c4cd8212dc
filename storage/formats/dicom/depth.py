"""The header of a derived file whose values have another depth than its source's."""

from typing import Any

import numpy as np
from pydicom import uid

from clearstack.storage.formats.dicom.encoding import decimals
from clearstack.storage.formats.dicom.headers import File, read_header
from clearstack.storage.model.clip import Clip
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.layout import Layout
from clearstack.storage.model.packing import Packing

# These are indexed by the stored values, so they hold only while those keep their scale.
_TABLES = ("ModalityLUTSequence", "RealWorldValueMappingSequence")
_OF_INTEGERS = ("BitsStored", "HighBit", "PixelRepresentation")
_PADDINGS = ("PixelPaddingValue", "PixelPaddingRangeLimit")


def check_depth(clip: Clip, file: File, packing: Packing) -> None:
    if clip.gain == 1 and packing == (1, 0):
        return
    for element in read_header(file.path).iterall():
        if element.keyword in _TABLES:
            raise FileError(
                f"{file.path} gives its stored values a meaning through a {element.name}, "
                "which other bits would falsify: leave out --bits, or write a .nii or a .zarr"
            )


def set_depth(header: Any, layout: Layout, gain: float, packing: Packing) -> None:
    """The values are stored as they are: `gain` times the real ones, to which `packing` led."""
    dtype = np.dtype(layout.dtype)
    if (8 * dtype.itemsize, dtype.kind == "f") != (header.BitsAllocated, "BitsStored" not in header):
        header.SOPClassUID = _storage_class(header, layout)  # a modality's own class fixes the type
    header.BitsAllocated = 8 * dtype.itemsize
    paddings = {
        name: gain * (packing.slope * header[name].value + packing.intercept)
        for name in _PADDINGS
        if isinstance(header.get(name), int)
    }
    for name in (*_PADDINGS, *_OF_INTEGERS):
        header.pop(name, None)
    if dtype.kind == "f":
        for name, value in paddings.items():
            setattr(header, f"Float{name}", value)
    else:
        bits = layout.bits or header.BitsAllocated
        header.BitsStored, header.HighBit, header.PixelRepresentation = bits, bits - 1, 0
        for name, value in paddings.items():
            header.add_new(name, "US", min(round(value), 2**bits - 1))

    def rescale(dataset: Any, element: Any) -> None:
        if element.keyword in ("RescaleSlope", "RescaleIntercept"):
            element.value = int(element.keyword == "RescaleSlope")
        elif gain != 1 and element.keyword in ("WindowCenter", "WindowWidth") and element.VM:
            element.value = decimals(np.array(element.value, float) * gain)
        elif gain != 1 and element.keyword == "VOILUTSequence":
            del dataset[element.tag]

    header.walk(rescale)


def _storage_class(header: Any, layout: Layout) -> uid.UID:
    if layout.dtype == "float32":
        return uid.ParametricMapStorage
    if int(header.get("NumberOfFrames") or 1) == 1:
        return uid.SecondaryCaptureImageStorage
    if layout.channels > 1:
        return uid.MultiFrameTrueColorSecondaryCaptureImageStorage
    if layout.dtype == "uint8":
        return uid.MultiFrameGrayscaleByteSecondaryCaptureImageStorage
    return uid.MultiFrameGrayscaleWordSecondaryCaptureImageStorage
