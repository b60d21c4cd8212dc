"""The header of a derived file whose values have another depth than its source's."""

from typing import Any

import numpy as np
from pydicom import uid

from clearstack.storage.formats.dicom.encoding import PALETTE, decimals
from clearstack.storage.formats.dicom.headers import File, legible_header
from clearstack.storage.model.clip import Clip
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.layout import Layout
from clearstack.storage.model.packing import Packing

# These are indexed by the stored values, so they hold only while those keep their scale.
_TABLES = ("ModalityLUTSequence", "RealWorldValueMappingSequence")
_ADVICE = "leave out --bits, or write a .nii or a .zarr"
_OF_INTEGERS = ("BitsStored", "HighBit", "PixelRepresentation")
_PADDINGS = ("PixelPaddingValue", "PixelPaddingRangeLimit")
# How few of 16 bits a class may use. Any other must use all.
_FEWEST_BITS = {
    uid.CTImageStorage: 12,
    uid.EnhancedCTImageStorage: 12,
    uid.EnhancedMRImageStorage: 12,
    uid.MRImageStorage: 10,
    uid.SecondaryCaptureImageStorage: 10,
    uid.MultiFrameGrayscaleWordSecondaryCaptureImageStorage: 10,
    uid.ComputedRadiographyImageStorage: 10,
    uid.DigitalXRayImageStorageForPresentation: 10,
    uid.DigitalXRayImageStorageForProcessing: 10,
    uid.DigitalMammographyXRayImageStorageForPresentation: 10,
    uid.DigitalMammographyXRayImageStorageForProcessing: 10,
    uid.XRayAngiographicImageStorage: 10,
    uid.XRayRadiofluoroscopicImageStorage: 10,
}


def check_depth(clip: Clip, file: File, packing: Packing) -> list[str]:
    """Refuse a depth that would falsify the header. Returns notes for the user."""
    header, layout = legible_header(file.path), clip.layout
    for element in header.iterall() if clip.gain != 1 or packing != (1, 0) else ():
        if element.keyword in _TABLES:
            raise FileError(
                f"{file.path} gives its stored values a meaning through a {element.name}, "
                f"which other bits would falsify: {_ADVICE}"
            )
    set_depth(header, layout, clip.gain or 1, packing)
    if class_holds(header, file):
        return []
    floats, several = layout.dtype == "float32", file.frames > 1
    if floats and header.get("BurnedInAnnotation") == "YES":
        raise FileError(f"{file.path} has text in its pixels, which DICOM of floats must deny: {_ADVICE}")
    if several and layout.channels > 1 and layout.dtype != "uint8":
        raise FileError(f"a DICOM file of several frames holds colours only in 8 bits: {_ADVICE}")
    note = "at this depth DICOM shows zero as black, so the result looks inverted"
    return [note] * (file.inverted and (floats or several))


def class_holds(header: Any, source: File) -> bool:
    """Whether the class that the header has from its source allows the depth that it has now."""
    kind, picture = header.get("SOPClassUID"), source.picture
    floats = "BitsStored" not in header
    if not kind or (header.BitsAllocated, floats) != (source.allocated, picture.stored[0] == "f"):
        return False
    fewest = min(_FEWEST_BITS.get(kind, 16), header.BitsAllocated)
    return bool(floats or header.BitsStored == picture.bits or header.BitsStored >= fewest)


def set_depth(header: Any, layout: Layout, gain: float, packing: Packing) -> None:
    """The values are stored as they are: `gain` times the real ones, to which `packing` led."""
    dtype = np.dtype(layout.dtype)
    header.BitsAllocated = 8 * dtype.itemsize
    paddings = {
        name: gain * (packing.slope * header[name].value + packing.intercept)
        for name in _PADDINGS
        if isinstance(header.get(name), int)
    }
    for name in (*_PADDINGS, *_OF_INTEGERS):
        header.pop(name, None)
    if dtype.kind == "f":
        if paddings:  # floats always give a range
            values = list(paddings.values())
            header.FloatPixelPaddingValue, header.FloatPixelPaddingRangeLimit = values[0], values[-1]
    else:
        bits = layout.bits or header.BitsAllocated
        header.BitsStored, header.HighBit, header.PixelRepresentation = bits, bits - 1, 0
        for name, value in paddings.items():
            header.add_new(name, "US", min(round(value), 2**bits - 1))

    changed = gain != 1 or dtype.kind == "f" or packing != (1, 0)
    if changed:
        del header[PALETTE]  # which tints some stored values of a grey image

    def rescale(dataset: Any, element: Any) -> None:
        if element.keyword in ("RescaleSlope", "RescaleIntercept"):
            element.value = int(element.keyword == "RescaleSlope")
        elif gain != 1 and element.keyword in ("WindowCenter", "WindowWidth") and element.VM:
            least = 1 if element.keyword == "WindowWidth" else -np.inf
            element.value = decimals(np.maximum(np.array(element.value, float) * gain, least))
        elif gain != 1 and element.keyword == "VOILUTSequence":
            del dataset[element.tag]
        elif element.keyword == "PixelPresentation" and layout.channels == 1 and changed:
            element.value = "MONOCHROME"

    header.walk(rescale)
