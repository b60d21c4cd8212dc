"""Writing an uncompressed DICOM file: its header first, and then its frames in any order."""

import hashlib
import io
import struct
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom.dataset import FileMetaDataset
from pydicom.uid import UID, ExplicitVRLittleEndian
from pydicom.valuerep import format_number_as_ds

from clearstack.storage.formats.dicom import DICOM_MAKER, PRIVATE_GROUP, Private, frame_count
from clearstack.storage.model.errors import FileError, warnings_ignored
from clearstack.storage.model.layout import Array

PALETTE = slice(0x00281100, 0x00281300)  # of tags
_PIXEL_ELEMENTS = {"f4": (0x8, b"OF"), "f8": (0x9, b"OD"), "u1": (0x10, b"OB"), "i1": (0x10, b"OB")}


def new_uid(*seeds: object) -> UID:
    """The same for the same work, so that a result does not depend on when it was made."""
    return UID(f"2.25.{int.from_bytes(hashlib.sha256(repr(seeds).encode()).digest()[:16])}")


def file_name(number: int) -> str:
    return f"{number + 1:06d}.dcm"


def decimals(values: Array) -> list[str]:
    return [format_number_as_ds(float(value)) for value in values.ravel()]


def private_block(header: Any) -> Any:
    return header.private_block(PRIVATE_GROUP, DICOM_MAKER, create=True)


def check_size(pixel_bytes: int) -> None:
    if pixel_bytes >= 2**32 - 2:
        raise FileError("one DICOM file cannot hold 4 GiB of uncompressed pixels: write a .zarr or a .nii")


def start_file(path: Path, header: Any, stored: str, stamp: str) -> int:
    """Write a file's header, and make room for its pixels. Returns the offset at which they start."""
    if stamp:
        private_block(header).add_new(Private.RECORD, "UT", stamp)
    header.file_meta = meta = FileMetaDataset()
    meta.TransferSyntaxUID = ExplicitVRLittleEndian
    meta.ImplementationClassUID, meta.ImplementationVersionName = new_uid(DICOM_MAKER), DICOM_MAKER
    samples = frame_count(header) * header.Rows * header.Columns * header.SamplesPerPixel
    size = samples * np.dtype(stored).itemsize
    element, form = _PIXEL_ELEMENTS.get(stored, (0x10, b"OW"))
    with warnings_ignored():  # in memory, so that no other thread waits for the disk
        pydicom.dcmwrite(encoded := io.BytesIO(), header, enforce_file_format=True)
    with path.open("wb") as file:
        file.write(encoded.getvalue())
        file.write(struct.pack("<HH2sHI", 0x7FE0, element, form, 0, size + size % 2))
        file.truncate(file.tell() + size + size % 2)
        return file.tell()


def write_frame(path: Path, start: int, index: int, values: Array) -> None:
    with path.open("r+b") as file:
        file.seek(start + index * values.nbytes)
        file.write(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).data)
