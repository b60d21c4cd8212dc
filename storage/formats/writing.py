"""Choosing the writer of an output."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from clearstack.storage.formats.folders import folder_writer
from clearstack.storage.formats.readback import confirmed
from clearstack.storage.formats.reading import as_shown
from clearstack.storage.formats.table import BY_NAME, DETACHED, WRITTEN, named_by, names_folder
from clearstack.storage.model.choices import Destination, Encoding, Provenance
from clearstack.storage.model.clip import Clip
from clearstack.storage.model.errors import FileError, listed
from clearstack.storage.model.writers import InParts, Parts, Writer
from clearstack.storage.places.paths import split_dataset

_TO_RGB = 48  # bytes for each pixel of a frame, while its YUV is converted in floats


def choose_writer(clip: Clip, target: Path, asked: Encoding, provenance: Provenance) -> Writer:
    """The writer for `target`, or an error if it cannot hold the clip. Nothing is written yet."""
    destination = Destination(*split_dataset(target), asked, provenance)
    path, chosen = destination.path, named_by(destination.path)
    if chosen and chosen.role == "store":
        writer = confirmed(chosen.agree(clip, destination), chosen, destination)
    elif names_folder(path) or path.is_dir():
        writer = _showing(confirmed(folder_writer(as_shown(clip), destination), None, destination), clip)
    elif asked.format:
        raise FileError(f"--format is for a folder, and {path} is a file: leave it out")
    elif whole := DETACHED.get(path.suffix.lower()):
        raise FileError(
            f"{path.suffix} is not written, since a header and its data file cannot be replaced as one: "
            f"write a {whole.endings[0]}"
        )
    elif not chosen or not chosen.writer:
        raise FileError(f"{path.suffix} cannot be written: use {WRITTEN} or a folder")
    elif chosen.role == "video":
        return chosen.agree(clip, destination)
    else:
        writer = _showing(confirmed(chosen.agree(as_shown(clip), destination), chosen, destination), clip)
    if replace(asked, format=None) != Encoding():
        videos = ", ".join(BY_NAME["video"].endings)
        raise FileError(f"--codec, --crf and --fps are for video outputs ({videos}): leave them out")
    return replace(writer, notes=writer.notes + _on_the_rest(clip))


def _on_the_rest(clip: Clip) -> list[str]:
    if not clip.container:
        return []
    from clearstack.storage.formats.video.output.companions import beside_frames

    lost = beside_frames(clip.container)
    return [f"only the frames are written: it takes a video output to keep the {listed(lost)}"] * bool(lost)


def _showing(writer: Writer, clip: Clip) -> Writer:
    """A writer that first turns a video upright and into RGB, for a format with no tags for playback."""
    layout = clip.layout
    in_floats = layout.colour == "yuv" and bool(clip.gain or layout.dtype == "float32")
    memory = writer.memory + in_floats * _TO_RGB * layout.height * layout.width
    aspect = (clip.playback and clip.playback.aspect) or 1
    squeezed = f"the pixels have the aspect {aspect}, which only a video or a zarr keeps"
    has_hdr = bool(clip.playback and any(clip.playback.hdr))
    hdr = "the HDR10 metadata is left out, which only a video or a zarr keeps"
    return replace(
        writer,
        write=lambda clip, path: writer.write(as_shown(clip), path),
        in_parts=writer.in_parts and partial(_shown_parts, writer.in_parts),
        memory=memory,
        notes=writer.notes + [squeezed] * (aspect != 1) + [hdr] * has_hdr,
    )


def _shown_parts(in_parts: InParts, clip: Clip, folder: Path) -> Parts:
    write, join = in_parts(as_shown(clip), folder)
    return Parts(
        lambda clip, numbers: write(as_shown(clip), numbers), lambda clip, spans: join(as_shown(clip), spans)
    )
