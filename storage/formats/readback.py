"""Reading an output back before it is published: its size, and its first, middle and last frame.

Where our own reader would have to guess the axes or the order of the files, the format's library reads it.
"""

import gzip
import math
import os
import struct
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from clearstack.storage.formats.assembly.staging import Staging
from clearstack.storage.formats.handed import Handed, MismatchError
from clearstack.storage.formats.npy import stored_axes
from clearstack.storage.formats.patterns import Pattern
from clearstack.storage.formats.table import BY_NAME, Format, is_dicom, picture_format
from clearstack.storage.model.choices import Destination, Opening
from clearstack.storage.model.clip import Clip
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.layout import Layout, Planes
from clearstack.storage.model.packing import Packing
from clearstack.storage.model.stack import Stack
from clearstack.storage.model.writers import Extent, InParts, Parts, Writer


def confirmed(writer: Writer, written: Format | None, to: Destination) -> Writer:
    """A writer that then reads its work back. `written` is its format, or None for a folder."""
    check = partial(_check, written, to)

    def write(clip: Clip, path: Path) -> None:
        handed = Handed(clip)
        writer.write(replace(clip, frames=handed.frames), path)
        check(path, handed)

    in_parts = writer.in_parts and partial(_confirmed_parts, writer.in_parts, check)
    return replace(writer, write=write, in_parts=in_parts)


def _confirmed_parts(
    in_parts: InParts, check: Callable[[Path, Handed], None], clip: Clip, folder: Path
) -> Parts:
    parts, staging = in_parts(clip, folder), Staging(folder)

    def write(clip: Clip, numbers: range) -> list[Extent]:
        handed = Handed(clip)
        extents = parts.write(replace(clip, frames=partial(handed.frames, numbers.start)), numbers)
        return extents + handed.keep(staging)

    def join(clip: Clip, spans: Sequence[range]) -> Path:
        (handed := Handed(clip)).recall(staging)
        check(path := parts.join(clip, spans), handed)
        return path

    return Parts(write, join)


def _check(written: Format | None, to: Destination, path: Path, handed: Handed) -> None:
    try:
        if written is None:
            _check_folder(path, handed, () if Pattern.of(to.path) else handed.clip.names)
        elif written.name in _CHECKS:
            _CHECKS[written.name](path, handed)
        else:
            _check_by_reader(written, Opening(path, dataset=to.dataset), handed)
    except (MismatchError, FileError, OSError, EOFError, ValueError, struct.error, zlib.error) as error:
        raise FileError(
            f"{to.path} does not read back as it was written ({error}), so it is not published: "
            "check the disk, or write another format"
        ) from error


def _expect(what: str, found: Sequence[int], wanted: Sequence[int]) -> None:
    if tuple(found) != tuple(wanted):
        found_text, wanted_text = ("x".join(map(str, sides)) for sides in (found, wanted))
        raise MismatchError(f"{what} is {found_text}, not {wanted_text}")


def _expect_size(layout: Layout, length: int, height: int, width: int, channels: int) -> None:
    _expect(f"the number of {layout.frame_word}s", [length], [layout.length])
    _expect("the size", [width, height], [layout.width, layout.height])
    _expect("the number of channels", [channels], [layout.channels])


def _frame(stack: Stack, number: int) -> Planes:
    return [plane[0] for plane in stack.read((slice(number, number + 1), *stack.layout.box[1:]))]


def _check_by_reader(written: Format, asked: Opening, handed: Handed) -> None:
    clip = written.open(asked)
    found = clip.layout
    _expect_size(handed.layout, found.length, found.height, found.width, found.channels)
    for number in handed.sampled():
        planes = _frame(clip.stack, number) if clip.stack else next(clip.frames_from(number)).planes
        (handed.expect_roughly if written.name == "jpeg" else handed.expect)(number, planes)


def _check_npy(path: Path, handed: Handed) -> None:
    layout, array = handed.layout, np.load(path, mmap_mode="r")
    axes = stored_axes(layout)
    _expect("the shape", array.shape, layout.shape(axes))
    for number in handed.sampled():  # mapped pages count as memory, so each frame has a map of its own
        handed.expect(number, _frame(Stack(layout, [np.load(path, mmap_mode="r")], axes), number))


def _check_tiff(path: Path, handed: Handed) -> None:
    numbers = handed.sampled()
    for number, planes in zip(numbers, _tiff_frames(path, handed.layout, numbers), strict=True):
        handed.expect(number, planes)


def _tiff_frames(path: Path, layout: Layout, numbers: Sequence[int]) -> Iterator[Planes]:
    """The stored values, whatever palette shows them. They are written in one run."""
    import tifffile

    rgb = layout.colour == "rgb"
    with tifffile.TiffFile(path) as file:
        series = file.series[0]
        found, wanted = series.shape, layout.shape("tzyxc" if rgb else "tzcyx")
        _expect("the shape", *([side for side in shape if side > 1] for shape in (found, wanted)))
        if series.dataoffset is None:
            raise MismatchError("pages are missing")
        for number in numbers:
            file.filehandle.seek(series.dataoffset + number * layout.bytes_per_frame)
            values = np.frombuffer(file.filehandle.read(layout.bytes_per_frame), series.dtype)
            values = values.reshape(layout.shape("yxc" if rgb else "cyx"))
            yield list(np.moveaxis(values, 2, 0) if rgb else values)


def _check_nifti(path: Path, handed: Handed) -> None:
    """To reach a late slice of a .nii.gz is to unpack all of it, so its length and first plane must do."""
    import nibabel

    nib: Any = nibabel
    layout = handed.layout
    with path.open("rb") as raw:
        zipped = raw.read(2) == b"\x1f\x8b"
        size = raw.seek(-4, os.SEEK_END) + 4
        unzipped_size = int.from_bytes(raw.read(4), "little")  # modulo 2**32
        raw.seek(0)
        file: Any = gzip.GzipFile(fileobj=raw) if zipped else raw
        kind = nib.Nifti2Header if file.read(8).endswith(b"n+2\0") else nib.Nifti1Header
        file.seek(0)
        header = kind.from_fileobj(file, check=False)
        stored, start = header.get_data_dtype(), header.get_data_offset()
        width, height, slices, volumes, *rest = [*map(int, header.get_data_shape()), 1, 1, 1]
        _expect_size(layout, slices * volumes, height, width, len(stored.names or ()) or math.prod(rest))
        plane_bytes = height * width * stored.itemsize
        end = start + plane_bytes * layout.length * math.prod(rest)
        _expect("the number of bytes", [unzipped_size if zipped else size], [end % 2**32 if zipped else end])
        slope, intercept = header.get_slope_inter()
        pack = partial(Packing(float(slope or 1), float(intercept or 0)).pack, dtype=stored)
        for number in handed.sampled()[: 1 if zipped else None]:
            planes = []
            for channel in range(1 if zipped else math.prod(rest)):
                file.seek(start + (channel * layout.length + number) * plane_bytes)
                planes.append(np.frombuffer(file.read(plane_bytes), stored).reshape(height, width))
            if stored.names:
                handed.expect(number, [planes[0][name] for name in stored.names])
            else:
                handed.expect(number, planes, pack)


def _check_dicom(path: Path, handed: Handed) -> None:
    """A derived series has the files of its source, and each frame at its old place in its file."""
    from clearstack.storage.formats.dicom.decoding import decode
    from clearstack.storage.formats.dicom.headers import slices_of
    from clearstack.storage.formats.dicom.reader import Series

    layout, series = handed.layout, handed.clip.header
    files, headers = _files_in(path) if path.is_dir() else [path], cache(slices_of)
    places = [(number, 0) for number in range(layout.length)]
    if isinstance(series, Series):
        order: dict[Path, int] = {}
        places = [(order.setdefault(one.file.path, len(order)), one.index) for one in series.slices]
    _expect("the number of files", [len(files)], [len({position for position, _ in places})])
    for number in handed.sampled():
        position, index = places[number]
        if index >= len(slices := headers(files[position])):
            raise MismatchError(f"{layout.frame_word} {number} is missing")
        picture = slices[index].file.picture
        (values,) = decode([(files[position], index)], compressed=False)
        planes = list(np.moveaxis(np.atleast_3d(values), 2, 0))
        _expect_size(layout, len(places), picture.height, picture.width, len(planes))
        pack = partial(slices[index].packing.pack, dtype=picture.stored, bits=picture.bits)
        handed.expect(number, planes, pack)


def _check_exr(path: Path, handed: Handed, number: int = 0) -> None:
    """A frame has its original's NaNs and infinities again, and its data window, which may be smaller."""
    from clearstack.storage.formats.film.exr.reader import read_window
    from clearstack.storage.formats.film.windows import Window

    whole, own = Window.of(handed.clip), Window.of(BY_NAME["exr"].open(Opening(path)))
    planes = read_window(path, whole)
    _expect("the number of channels", [len(planes)], [handed.layout.channels])
    inside = whole.shows(np.ones(own.shape, bool), own)
    handed.expect_inside(number, planes, inside & np.isfinite(planes).all(axis=0))


def _check_folder(folder: Path, handed: Handed, names: Sequence[str]) -> None:
    """Frames with no `names` are numbered."""
    files = _files_in(folder)
    if files and is_dicom(files[0]):
        _check_dicom(folder, handed)
        return
    _expect("the number of files", [len(files)], [handed.layout.length])
    layout = replace(handed.layout, length=1, slices=0)
    for number in handed.sampled():
        file = folder / (names[number] + files[0].suffix) if names else files[number]
        if (written := picture_format(file)).name == "exr":
            _check_exr(file, handed, number)
            continue
        if written.name == "tiff":
            (planes,) = _tiff_frames(file, layout, [0])
        else:
            planes = next(written.open(Opening(file)).frames()).planes
            height, width = planes[0].shape
            _expect_size(layout, 1, height, width, len(planes))
        (handed.expect_roughly if written.name == "jpeg" else handed.expect)(number, planes)


def _files_in(folder: Path) -> list[Path]:
    """In the order of their numbers."""
    files = sorted(folder.iterdir(), key=lambda file: (len(file.name), file.name))
    if empty := next((file for file in files if not file.stat().st_size), None):
        raise MismatchError(f"{empty.name} is empty")
    return files


_CHECKS: dict[str, Callable[[Path, Handed], None]] = {
    "exr": _check_exr,
    "npy": _check_npy,
    "tiff": _check_tiff,
    "nifti": _check_nifti,
    "dicom": _check_dicom,
}
