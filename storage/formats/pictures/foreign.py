"""Pictures and scientific formats that have no reader here, so that each can be refused by its name.

FFmpeg opens many of them without an error, and gives one tile, a stretched scale or a preview.
It is trusted only with those files whose header shows that it gives the stored values.
"""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from clearstack.storage.formats.pictures.structure import Content, jpeg_at
from clearstack.storage.model.errors import FileError

_AS_PICTURE = "save it as PNG or TIFF"
_AS_FLOATS = "save it as a TIFF of floats"
_AS_ARRAY = "save its array as TIFF or .npy"
_AS_VOLUME = "save it as NIfTI or TIFF"
_AS_OME = "export it as OME-TIFF or OME-Zarr"
_UNPACK = "unpack it first"


class Foreign(NamedTuple):
    name: str
    advice: str
    signature: bytes | None = None  # a pattern for the start of the file
    endings: str = ""  # which count only where the content does not tell
    exact: Callable[[Content], bool] | None = None  # whether FFmpeg gives the stored values of this file
    built_on: str | None = None  # a format with a reader, which would take it for one of its own

    def starts(self, head: bytes) -> bool:
        return bool(self.signature and re.match(self.signature, head, re.DOTALL))

    def names(self, path: Path) -> bool:
        return path.suffix.lower() in self.endings.split()

    def refusal(self, path: Path) -> FileError:
        some = " of a kind" if self.exact else ", a format"
        return FileError(f"{path} is {self.name}{some} that Clearstack does not read: {self.advice}")


def _always(content: Content) -> bool:
    return True


def _full_jpeg(content: Content) -> bool:
    """FFmpeg shifts other depths up to 8 or 16 bits."""
    return jpeg_at(content).bits in (8, 16)


def _full_jpeg_2000(content: Content) -> bool:
    """All components are unsigned, of 8 or of 16 bits, and at full resolution."""
    start = content.find(b"\xff\x4f\xff\x51") + 42
    count = int.from_bytes(content[start - 2 : start])
    return content[start : start + 3 * count] in (b"\x07\1\1" * count, b"\x0f\1\1" * count)


def _merged_psd(content: Content) -> bool:
    """Grey or RGB of 8 or 16 bits. Unless it was saved for compatibility, its merged picture is blank."""
    plain = re.match(rb"8BPS\0\x01.{7}[\x01-\x04].{9}[\x08\x10]\0[\x01\x03]", content, re.DOTALL)
    version = content.find(b"8BIM\x04\x21")
    return bool(plain) and (version < 0 or content[version + 16 : version + 17] != b"\0")


def _full_pam(content: Content) -> bool:
    """One picture, with no scale of its own."""
    end = content.find(b"ENDHDR")
    return bool(re.search(rb"MAXVAL (255|65535)\s", content[:end])) and content.find(b"ENDHDR", end + 1) < 0


def _flat_dds(content: Content) -> bool:
    """Neither a cube, a volume nor an array of pictures."""
    layers = int.from_bytes(content[140:144], "little") if content[84:88] == b"DX10" else 1
    return content[112:116] == bytes(4) and layers <= 1


def _plain_ser(content: Content) -> bool:
    """Grey or RGB in bytes. Programs disagree on the flag that gives the order of two."""
    return content[18:19] in (b"\0", b"\x64", b"\x65") and content[34:35] == b"\x08"


DEEP_JPEG = Foreign("JPEG of more than 8 bits", _AS_PICTURE, exact=_full_jpeg)
JPEG_LS = Foreign("JPEG-LS", _AS_PICTURE, exact=_full_jpeg)
YCBCR_DPX = Foreign("DPX in YCbCr", "save it as RGB", exact=_always)
ANIMATED_WEBP = Foreign("animated WebP", "save its frames as numbered PNG files")
TAR = Foreign("a tar archive", _UNPACK, rb".{257}ustar(\x0000|  \0)", ".tar .tgz .tbz2 .txz")

# Any of these in a folder may be one of its frames.
PICTURES = (
    DEEP_JPEG,
    JPEG_LS,
    ANIMATED_WEBP,
    YCBCR_DPX,
    Foreign("AVIF", _AS_PICTURE, rb".{4}ftyp(avi[fs]|(mif1|msf1).{4,28}avi[fs])", ".avif"),
    Foreign("HEIC (HEIF)", _AS_PICTURE, rb".{4}ftyp(hei[cxms]|hev[cxms]|mif[12]|msf1)", ".heic .heif .hif"),
    Foreign("JPEG XL", _AS_PICTURE, rb"\xff\x0a|\0\0\0\x0cJXL ", ".jxl"),
    Foreign("JPEG XR", _AS_PICTURE, rb"II\xbc[\0\x01]", ".jxr .wdp"),
    Foreign("JPEG 2000", _AS_PICTURE, rb"\xff\x4f\xff\x51|.{4}jP  .{8}ftypjp", ".jp2 .j2k", _full_jpeg_2000),
    Foreign("FITS", _AS_ARRAY, rb"SIMPLE  =", ".fits .fit .fts"),
    Foreign("XISF", _AS_ARRAY, rb"XISF0100"),
    Foreign("Radiance HDR", _AS_FLOATS, rb"#\?(RADIANCE|RGBE)"),
    Foreign("PFM", _AS_FLOATS, rb"P[FfHh]\s+\d+\s+\d+\s"),
    Foreign("PAM", _AS_PICTURE, rb"P7\s", exact=_full_pam),
    Foreign("Cineon", _AS_PICTURE, rb"\x80\x2a\x5f\xd7|\xd7\x5f\x2a\x80"),
    Foreign("Photoshop PSD", _AS_PICTURE, rb"8BPS", ".psd .psb", _merged_psd),
    Foreign("GIMP XCF", _AS_PICTURE, rb"gimp xcf"),
    Foreign("DDS", _AS_PICTURE, rb"DDS \x7c", exact=_flat_dds),
    Foreign("QOI", _AS_PICTURE, rb"qoif", exact=_always),
    Foreign("SGI", _AS_PICTURE, rb"\x01\xda[\0\x01][\x01\x02]", ".sgi", _always),
    Foreign("Sun raster", _AS_PICTURE, rb"\x59\xa6\x6a\x95", exact=_always),
    Foreign("PCX", _AS_PICTURE, rb"\x0a[\0\x02-\x05]\x01[\x01\x02\x04\x08]", ".pcx", _always),
    Foreign("TGA", _AS_PICTURE, endings=".tga", exact=_always),
    Foreign("an X11 picture", _AS_PICTURE, endings=".xwd .xbm .xpm", exact=_always),
    Foreign("an icon (ICO, ICNS)", _AS_PICTURE, rb"\0\0[\x01\x02]\0[\x01-\x40]\0.{3}\0|icns", ".ico .icns"),
    Foreign(
        "camera RAW",
        "convert it to DNG, or develop it to TIFF",
        rb"II\x1a\0\0\0HEAPCCDR|\0MRM|FOVb|.{8}IIII.waR",
        ".crw .mrw .x3f .iiq .3fr .fff .erf .kdc .dcr .mef .mos .sr2 .srf .gpr",
        built_on="raw",
    ),
    Foreign("Gatan DM3 or DM4", _AS_ARRAY, rb"\0\0\0(\x03.{4}|\x04.{8})\0\0\0\x01[\0\x01]{2}", ".dm3 .dm4"),
    Foreign("Zeiss CZI", _AS_OME, rb"ZISRAWFILE", ".czi"),
    Foreign("Nikon ND2", _AS_OME, rb"\xda\xce\xbe\x0a", ".nd2"),
)
OTHERS = (
    Foreign("Leica LIF", _AS_OME, rb"\x70\0\0\0.{4}\x2a", ".lif"),
    Foreign("Imaris", _AS_OME, endings=".ims", built_on="hdf5"),
    Foreign("a microscope's own file", _AS_OME, endings=".oib .oir .vsi .zvi .lof .ics .ids .txm .txrm .spe"),
    Foreign("SER", _AS_ARRAY, rb"LUCAM-RECORDER|II\x97\x01", ".ser", _plain_ser),
    Foreign("MINC", _AS_VOLUME, endings=".mnc", built_on="hdf5"),
    Foreign("FreeSurfer MGH", _AS_VOLUME, endings=".mgh .mgz"),
    Foreign("VTK", _AS_VOLUME, rb"# vtk DataFile", ".vtk .vti"),
    Foreign("ENVI", _AS_ARRAY, rb"ENVI\s"),
    Foreign("NetCDF", "save it as zarr, with xarray", rb"CDF[\x01\x02\x05]", ".nc .nc4", built_on="hdf5"),
    Foreign("HDF4", "convert it to HDF5", rb"\x0e\x03\x13\x01"),
    Foreign("MATLAB's MAT", _AS_ARRAY, rb"MATLAB \d", ".mat", built_on="hdf5"),
    Foreign("NumPy's npz", "unpack it, and give one .npy", rb"PK\x03\x04.{26}[^\0]+?\.npy", ".npz"),
    Foreign("a zip archive", _UNPACK, rb"PK(\x03\x04|\x05\x06|\x07\x08)", ".zip"),
    TAR,
    Foreign("a gzip archive", _UNPACK, rb"\x1f\x8b\x08"),
    Foreign("a 7z archive", _UNPACK, rb"7z\xbc\xaf", ".7z"),
    Foreign("a RAR archive", _UNPACK, rb"Rar!\x1a", ".rar"),
    Foreign("a compressed archive", _UNPACK, rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd"),
    Foreign("PDF", "export its pictures as PNG or TIFF", rb"%PDF-"),
    Foreign("PostScript", _AS_PICTURE, rb"%!PS|\xc5\xd0\xd3\xc6"),
    Foreign("SVG", _AS_PICTURE, rb"(<\?xml.*?)?<svg", ".svg"),
)
ALL = PICTURES + OTHERS


def is_archive(path: Path) -> bool:
    """By its name."""
    return path.name.lower().endswith(".tar.gz") or any(
        one.names(path) for one in OTHERS if one.advice == _UNPACK
    )
