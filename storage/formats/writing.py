"""Which format an output is, and whether that can hold a clip. Each is imported as it is needed."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from clearstack.storage.formats.folders import write_folder
from clearstack.storage.formats.npy import write_npy
from clearstack.storage.formats.reading import as_shown
from clearstack.storage.model.clip import Clip, Encoding, Provenance
from clearstack.storage.model.errors import FileError
from clearstack.storage.places import paths
from clearstack.storage.store.sealed import write_store

FOLDER_FORMATS = ("dicom", "tiff", "png")
_VIDEOS = ".mkv, .mp4, .mov, .webm"


class PartWriter(NamedTuple):
    """For a format that can be encoded a part at a time."""

    write_part: Callable[[Clip, Path], None]
    frames_in: Callable[[Path], int]  # of a part, if it is whole
    join: Callable[[Clip, list[Path], Path], None]


@dataclass(frozen=True)
class Writer:
    """A format that has agreed to hold a clip."""

    write: Callable[[Clip, Path], None]
    notes: list[str] = field(default_factory=list)
    memory: int = 0  # the bytes that it needs besides the frames
    needs_length: bool = False  # which a video file tells only once it is read
    in_place: bool = False  # whether tiles can write the output itself
    parts: PartWriter | None = None


def choose_writer(clip: Clip, target: Path, asked: Encoding, provenance: Provenance) -> Writer:
    """The writer for `target`, or an error if it cannot hold the clip. Nothing is written yet."""
    target, dataset = paths.split_dataset(target)
    if asked.format not in (None, *FOLDER_FORMATS):
        raise FileError(f"there is no --format {asked.format}: use one of {', '.join(FOLDER_FORMATS)}")
    if target.suffix.lower() == ".zarr":
        writer = Writer(
            lambda clip, path: write_store(clip, path, clip.record or provenance.record), in_place=True
        )
    elif found := _for_pixels(as_shown(clip), target, dataset, asked.format, provenance):
        write = found.write
        writer = replace(found, write=lambda clip, path: write(as_shown(clip), path))
        if clip.layout.colour == "yuv" and (clip.gain or clip.layout.dtype == "float32"):
            from clearstack.storage.formats.video.colours import BYTES_PER_PIXEL

            converting = BYTES_PER_PIXEL * clip.layout.height * clip.layout.width
            writer = replace(writer, memory=writer.memory + converting)
    else:
        return _for_video(clip, target, asked)
    if replace(asked, format=None) != Encoding():
        raise FileError(f"--codec, --crf and --fps are for video outputs ({_VIDEOS}): leave them out")
    lost = "only the frames are written: sound, subtitles and chapters need a video output"
    return replace(writer, notes=writer.notes + [lost] * bool(clip.container))


def _for_video(clip: Clip, target: Path, asked: Encoding) -> Writer:
    from clearstack.storage.formats.video.encoding import CONTAINERS, choose_encoder
    from clearstack.storage.formats.video.parts import frames_in
    from clearstack.storage.formats.video.writer import encode_part, try_video, write_video

    if not (container := CONTAINERS.get(target.suffix.lower())):
        raise FileError(
            f"{target.suffix} cannot be written: "
            f"use {_VIDEOS}, .zarr, .npy, .nii, .nii.gz, .h5, .tif, .png, .jpg, .dcm or a folder"
        )
    return Writer(
        lambda clip, path: write_video(clip, path, container, asked),
        try_video(clip, container, asked),
        choose_encoder(clip.layout, container, asked).memory,
        parts=PartWriter(
            lambda clip, path: encode_part(clip, path, container, asked),
            frames_in,
            lambda clip, parts, path: write_video(clip, path, container, asked, parts),
        ),
    )


def _for_pixels(
    clip: Clip, target: Path, dataset: str | None, form: str | None, provenance: Provenance
) -> Writer | None:
    """The formats that have no tags for playback."""
    suffix = target.suffix.lower()
    if not suffix or target.is_dir() or suffix[1:].isdigit():
        return _for_folder(clip, form or _usual_format(clip), provenance)
    if form:
        raise FileError(f"--format is for a folder, and {target} is a file: leave it out")
    if suffix == ".npy":
        return Writer(write_npy, ["a .npy does not keep the spacing"] * bool(clip.layout.spacing))
    if suffix == ".dcm":
        return _for_dicom(clip, provenance, folder=False)
    if suffix in (".png", ".jpg", ".jpeg", *paths.TIFFS):
        if suffix not in paths.TIFFS and clip.layout.length > 1:
            raise FileError(f"{target} cannot hold {clip.layout.length} frames: give a folder as the output")
        return _for_picture(clip, target.name.lower())
    if paths.is_nifti(target):
        from clearstack.storage.formats.nifti import write_nifti

        return Writer(partial(write_nifti, compressed=suffix == ".gz"), needs_length=True)
    if suffix in paths.HDF5:
        from clearstack.storage.formats.hdf5 import write_hdf5

        return Writer(partial(write_hdf5, target=target, name=dataset), needs_length=True)
    return None


def _usual_format(clip: Clip) -> str:
    """For a folder: the input's own kind where that is one, and else the plainest that keeps all."""
    from clearstack.storage.formats.pictures.plain import fits_png

    if any(paths.is_dicom(file) or paths.is_nifti(file) for file in clip.files[:1]):
        return "dicom"
    from_tiff = any(file.suffix.lower() in paths.TIFFS for file in clip.files[:1])
    scan = clip.layout.spacing or (clip.layout.slices and not clip.names)
    return "tiff" if from_tiff or scan or not fits_png(clip.layout) else "png"


def _for_folder(clip: Clip, form: str, provenance: Provenance) -> Writer:
    if form == "dicom":
        return _for_dicom(clip, provenance, folder=True)
    if clip.layout.slices and clip.layout.volumes > 1:
        raise FileError("a folder of pictures cannot hold a series of volumes: write a .tif, .zarr or .nii")
    suffix = ".png" if form == "png" else ".tif"
    one = _for_picture(clip, suffix)
    return Writer(partial(write_folder, write_one=one.write, suffix=suffix), one.notes)


def _for_picture(clip: Clip, name: str) -> Writer:
    layout = clip.layout
    if name.endswith((".jpg", ".jpeg")):
        from clearstack.storage.formats.pictures.tags import write_jpeg

        if layout.dtype != "uint8" or layout.channels not in (1, 3):
            raise FileError(
                f"a JPEG cannot hold {layout.channels} {layout.dtype} channels: write a .png or a .tif"
            )
        return Writer(write_jpeg, needs_length=True)
    dark = f"the file has 16 bits, of which {layout.bits} are used: it looks dark, unlike with --bits 16"
    notes = [dark] * bool(clip.gain and layout.bits and layout.dtype == "uint16")
    if not name.endswith(".png"):
        from clearstack.storage.formats.tiff.writer import check_tiff, write_tiff

        check_tiff(layout)
        return Writer(partial(write_tiff, ome=".ome." in name), notes, needs_length=True)
    from clearstack.storage.formats.pictures.plain import fits_png, write_png

    if not fits_png(layout):
        raise FileError(
            f"a .png cannot hold {layout.channels} {layout.dtype} channels: write a .tif or a .zarr"
        )
    return Writer(write_png, notes)


def _for_dicom(clip: Clip, provenance: Provenance, *, folder: bool) -> Writer:
    from clearstack.storage.formats.dicom import depth, derived, encoding, fresh, reader

    series = clip.header if isinstance(clip.header, reader.Series) else None
    count = len({one.file.path for one in series.slices}) if series else clip.layout.length
    if count > 1 and not folder:
        raise FileError(f"this makes {count} DICOM files: give a folder as the output, with --format dicom")
    encoding.check_size(clip.layout.length // count * clip.layout.bytes_per_frame)

    def write(clip: Clip, path: Path) -> None:
        if folder:
            path.mkdir()
        if series:
            derived.write_derived(clip, series, path, provenance)
        else:
            fresh.write_fresh(clip, path, provenance)

    notes = [] if series else fresh.check_fresh(clip.layout)
    if series and clip.gain:
        notes = fresh.check_pixels(clip.layout)
        depth.check_depth(clip, series.slices[0].file, series.slices[0].packing)
    return Writer(write, notes, needs_length=True)
