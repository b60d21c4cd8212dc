"""What a file is, by its content. An ending counts only where the content does not tell."""

import bz2
import gzip
import re
import zlib
from pathlib import Path

from clearstack.storage.formats.grids.mrc import HEADER_BYTES, shows_mrc
from clearstack.storage.formats.pictures import foreign, structure
from clearstack.storage.formats.pictures.foreign import Foreign
from clearstack.storage.formats.video import TEXT_AS_VIDEO, reads_pictures
from clearstack.storage.places.paths import HDF5

RAW = (".dng", ".cr2", ".cr3", ".nef", ".nrw", ".arw", ".raf", ".orf", ".rw2", ".pef", ".srw")
_HEAD = 4096  # bytes
_GZIP = b"\x1f\x8b"
_HDF5 = b"\x89HDF\r\n\x1a\n"
_DPX_YCBCR = (b"\x64", b"\x65", b"\x66", b"\x67")  # as its descriptor
_NIFTI = rb"(\x5c\x01\0\0|\0\0\x01\x5c).{340}n\+1\0|.{4}n\+2\0\r\n"
# By their names in the table of formats.
_SIGNATURES = {
    "tiff": rb"II[*+]\0|MM\0[*+]",
    "raw": rb"IIR[OS]|MMOR|IIU\0|FUJIFILMCCD-RAW|.{4}ftypcrx ",
    "png": rb"\x89PNG\r\n",
    "jpeg": rb"\xff\xd8\xff",
    "bitmap": rb"BM.{12}[\x0c-\x7c]\0\0\0|RIFF.{4}WEBP|P[1-6]\s+[#\d]",
    "dpx": rb"SDPX|XPDS",
    "exr": rb"v/1\x01",
    "npy": rb"\x93NUMPY",
    "nifti": _NIFTI,
    "video": rb".{4}(ftyp|moov|mdat|wide)|\x1a\x45\xdf\xa3|RIFF.{4}AVI |GIF8[79]a",
    "nrrd": rb"(?i)(\xef\xbb\xbf)?NRRD00",
    "metaimage": rb"(?i)(\xef\xbb\xbf)?([^\0\n]*\n)*?[ \t]*(ObjectType|NDims)[ \t]*=",
}


def identify(path: Path) -> str | Foreign | None:
    """The name of a format in the table, or a foreign format, or None if the file shows neither."""
    head = head_of(path)
    own = next((name for name, start in _SIGNATURES.items() if re.match(start, head, re.DOTALL)), None)
    if shows_dicom(path, head):
        return "dicom"
    unpacked = _unpacked_head(path, head)
    if head.startswith(_GZIP) and re.match(_NIFTI, unpacked, re.DOTALL):
        return "nifti"
    if shows_mrc(unpacked or head):  # it starts with its width, which may look like any short signature
        return "mrc"
    other = next((one for one in foreign.ALL if one.starts(head)), None)
    if own is None and (other is None or path.suffix.lower() in HDF5) and is_hdf5(path):
        own = "hdf5"
    # HEIF lies in the boxes of an MP4, and a tar starts with the name of a file, which may be anything.
    if other and (own in (None, "video") or other == foreign.TAR):
        return other
    if own == "dpx" and head[800:801] in _DPX_YCBCR:
        return foreign.YCBCR_DPX
    if own in ("tiff", "png", "jpeg", "bitmap"):
        return _picture(path, own)
    return _built_on(path, own) if own else None


def _picture(path: Path, name: str) -> str | Foreign:
    """These share their signatures with other formats."""
    content = structure.mapped(path)
    if name == "tiff":
        named = path.suffix.lower() in RAW or _built_on(path, "raw") != "raw"
        return _built_on(path, "raw") if structure.is_camera_raw(content, named_so=named) else name
    if structure.is_animation(content):
        return "video" if name == "png" else foreign.ANIMATED_WEBP
    if name != "jpeg":
        return name
    picture = structure.jpeg_at(content)
    if picture.coding == structure.JPEG_LS:
        return foreign.JPEG_LS
    return foreign.DEEP_JPEG if picture.bits > 8 else name


def _built_on(path: Path, name: str) -> str | Foreign:
    return next((one for one in foreign.ALL if one.built_on == name and one.names(path)), name)


def head_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD)


def shows_dicom(path: Path, head: bytes) -> bool:
    """Old files have no preamble, and start with one of the first tags. A preamble may make it a TIFF too."""
    head = head[:512]
    if path.suffix.lower() in (".tif", ".tiff") and re.match(_SIGNATURES["tiff"], head):
        return False
    bare = head[:2] in (b"\2\0", b"\x08\0") and head[3:4] == b"\0" and b"1.2.840.10008" in head
    return head[128:132] == b"DICM" or bare


def _unpacked_head(path: Path, head: bytes) -> bytes:
    """Empty unless the file is compressed as a whole."""
    if not head.startswith((_GZIP, b"BZh")):
        return b""
    try:
        with gzip.open(path) if head.startswith(_GZIP) else bz2.open(path) as file:
            return file.read(HEADER_BYTES)
    except (OSError, EOFError, zlib.error):
        return b""


def is_hdf5(path: Path) -> bool:
    """A block of the user's may come first, of 512 bytes times a power of 2."""
    with path.open("rb") as file:
        for offset in (0, *(512 << power for power in range(16))):
            file.seek(offset)
            if file.read(len(_HDF5)) == _HDF5:
                return True
    return False


def is_pair_header(path: Path) -> bool:
    """Whether this is a header of NIfTI or Analyze, which starts with its own size."""
    size = head_of(path)[:4] if path.is_file() else b""
    return bool({int.from_bytes(size, "little"), int.from_bytes(size, "big")} & {348, 540})


def is_text(path: Path) -> bool:
    """Any ASCII or UTF-8 with no control characters. The last letter of the head may be cut."""
    text = head_of(path).decode(errors="replace").removesuffix("\ufffd")
    return bool(text) and not re.search("[\0-\x08\x0e-\x1a\ufffd]", text)


def as_ffmpeg_sees(path: Path) -> str | Foreign | None:
    """For a file with no signature that is known here: "video", a kind of still picture, or None."""
    import av

    from clearstack.storage.formats.video.structure.demuxing import main_stream, open_container

    try:
        with open_container(path) as container:
            demuxer, stream = container.format.name, main_stream(container)
            if stream is None or demuxer in TEXT_AS_VIDEO:
                return None
            if not reads_pictures(demuxer):
                return "video"
            if not stream.codec_context.width:  # it went by the ending alone
                return None
            return Foreign(stream.codec_context.codec.long_name, "save it as PNG or TIFF")
    except av.FFmpegError:
        return None


def frames_by_ffmpeg(path: Path) -> int:
    """How many frames FFmpeg gives of a file of pictures, counting to 2."""
    import av

    from clearstack.storage.formats.video.structure.demuxing import open_container

    try:
        with open_container(path) as container:
            frames = container.decode(video=0) if container.streams.video else iter(())
            return sum(next(frames, None) is not None for _ in range(2))
    except av.FFmpegError:
        return 0
