"""The seal on each file of an output folder: a checksum of its name and content, where readers do not look.

It proves that the file is Clearstack's and unedited, and needs no list in the folder, which programs
that read every file would stumble on. docs/formats.md defines it.
"""

import os
import zlib
from pathlib import Path
from typing import BinaryIO

from clearstack.storage.formats.pictures.structure import DPX, PNG, png_chunk
from clearstack.storage.places.fingerprints import crc_of

_MARK = b"clearstack seal 1 "
_LENGTH = len(_MARK) + 8
_PNG_CHUNK, _PNG_FRAME = b"csSL", 12  # private, and not to be copied by an editor; the bytes around its data
_DICOM_PREAMBLE = 128
_DPX_RESERVED_END = 768  # a DPX states its size, so the seal goes into the spare bytes of its header


def seal(path: Path, name: str) -> None:
    """Seal a picture or a DICOM file that is to have this name."""
    with path.open("r+b") as file:
        offset, content = _sealing(file, name, sealed=False)
        file.seek(offset)
        file.write(content)


def is_sealed(path: Path) -> bool:
    with path.open("rb") as file:
        offset, content = _sealing(file, path.name, sealed=True)
        file.seek(max(offset, 0))
        return file.read(len(content)) == content


def _sealing(file: BinaryIO, name: str, *, sealed: bool) -> tuple[int, bytes]:
    """Where the seal belongs in a file that has one or has yet to get it, and the bytes that belong there."""
    head, size = file.read(_DICOM_PREAMBLE + 4), file.seek(0, os.SEEK_END)
    if head.startswith(PNG):
        end = size - _PNG_FRAME - sealed * (_PNG_FRAME + _LENGTH)
        return end, png_chunk(_PNG_CHUNK, _seal_over(file, name, (0, end))) + png_chunk(b"IEND", b"")
    if head[_DICOM_PREAMBLE:] == b"DICM":
        return _DICOM_PREAMBLE - _LENGTH, _seal_over(file, name, (_DICOM_PREAMBLE, size))
    if head.startswith(DPX):
        place = _DPX_RESERVED_END - _LENGTH
        return place, _seal_over(file, name, (0, place), (_DPX_RESERVED_END, size))
    end = size - sealed * _LENGTH
    return end, _seal_over(file, name, (0, end))


def _seal_over(file: BinaryIO, name: str, *spans: tuple[int, int]) -> bytes:
    checksum = zlib.crc32(os.fsencode(name))
    for start, stop in spans:
        checksum = crc_of(file, start, stop, checksum)
    return _MARK + b"%08x" % checksum
