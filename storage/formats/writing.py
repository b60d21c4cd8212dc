"""Choosing the writer of an output."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from clearstack.storage.formats.folders import folder_writer, frame_format
from clearstack.storage.formats.patterns import Pattern
from clearstack.storage.formats.readback import confirmed
from clearstack.storage.formats.reading import as_shown
from clearstack.storage.formats.scales import scale_notes, scaled_for
from clearstack.storage.formats.table import BY_NAME, DETACHED, FILM, WRITTEN, Format, named_by, names_folder
from clearstack.storage.model.choices import Destination, Encoding, Provenance
from clearstack.storage.model.clip import Clip
from clearstack.storage.model.errors import FileError, listed
from clearstack.storage.model.writers import InParts, Parts, Writer
from clearstack.storage.places.paths import PIPE, split_dataset

_TO_RGB = 48  # bytes for each pixel of a frame, while its YUV is converted in floats


def choose_writer(clip: Clip, target: Path, asked: Encoding, provenance: Provenance) -> Writer:
    """The writer for `target`, or an error if it cannot hold the clip. Nothing is written yet."""
    destination = Destination(*split_dataset(target), asked, provenance)
    path, chosen = destination.path, named_by(destination.path)
    if path == PIPE:
        from clearstack.storage.formats.pipes import stdout_writer

        writer = stdout_writer(_held_by(chosen := BY_NAME["video"], clip), asked)
    elif chosen and chosen.role == "store":
        writer = confirmed(chosen.agree(clip, destination), chosen, destination)
    elif names_folder(path) or path.is_dir() or Pattern.of(path):
        chosen = frame_format(as_shown(clip), destination)
        writer = confirmed(folder_writer(_held_by(chosen, clip), destination), None, destination)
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
        writer = chosen.agree(_held_by(chosen, clip), destination)
    else:
        writer = confirmed(chosen.agree(_held_by(chosen, clip), destination), chosen, destination)
    _check_encoding(chosen, asked)
    notes = [*writer.notes, *scale_notes(chosen.name, clip), *_left_out(chosen, clip)]
    return replace(_converting(writer, chosen, clip), notes=notes)


def _check_encoding(chosen: Format, asked: Encoding) -> None:
    if chosen.role != "video" and (
        asked.codec or asked.crf is not None or (asked.rate and chosen.name not in FILM)
    ):
        videos = ", ".join(BY_NAME["video"].endings)
        flags = "--codec and --crf" if chosen.name in FILM else "--codec, --crf and --fps"
        raise FileError(f"{flags} are for video outputs ({videos}): leave them out")


def _left_out(chosen: Format, clip: Clip) -> list[str]:
    """Notes on what the input has, and this format has no place for."""
    notes = []
    aspect = clip.aspect or (clip.playback and chosen.role != "store" and clip.playback.aspect) or 1
    if aspect != 1 and chosen.role != "video" and chosen.name not in FILM:
        notes.append(f"the pixels have the aspect {aspect}, which is left out: a video, DPX or EXR keeps it")
    if (originals := clip.originals) and originals.extras and originals.format != chosen.name:
        notes.append(
            f"left out, since only {originals.format.upper()} keeps that: {', '.join(originals.extras)}"
        )
    if (playback := clip.playback) and chosen.role not in ("store", "video"):
        # An MXF always has a timecode, which by default is zero.
        had = {
            "HDR10 metadata": any(playback.hdr),
            "timecode": playback.timecode and playback.timecode.frames,
        }
        notes += [f"the {name} is left out, which only a video or a zarr keeps" for name in had if had[name]]
    if clip.container and chosen.role != "video":
        from clearstack.storage.formats.video.output.companions import beside_frames

        if lost := beside_frames(clip.container):
            notes.append(f"only the frames are written: it takes a video output to keep the {listed(lost)}")
    return notes


def _held_by(chosen: Format, clip: Clip) -> Clip:
    """The clip on a format's scale. For one with no tags for playback, a video is upright and in RGB."""
    if chosen.role not in ("store", "video") and clip.playback:
        aspect = clip.playback.aspect
        shown = as_shown(replace(clip, gain=_gain_for(chosen, clip)))
        turned = shown.layout.width != clip.layout.width
        clip = replace(shown, aspect=1 / aspect if aspect and turned else aspect)
    return scaled_for(chosen.name, clip)


def _gain_for(chosen: Format, clip: Clip) -> float | None:
    """A DPX can have the depth of any video, as if the user had chosen that."""
    return clip.gain or (1.0 if chosen.name == "dpx" else None)


def _converting(writer: Writer, chosen: Format, clip: Clip) -> Writer:
    """A writer that takes the clip as it is, from one that takes it as the format holds it."""
    layout, convert = clip.layout, partial(_held_by, chosen)
    to_rgb = layout.colour == "yuv" and chosen.role not in ("store", "video")
    in_floats = to_rgb and bool(_gain_for(chosen, clip) or layout.dtype == "float32")
    return replace(
        writer,
        write=lambda clip, path: writer.write(convert(clip), path),
        in_parts=writer.in_parts and partial(_converted_parts, writer.in_parts, convert),
        memory=writer.memory + in_floats * _TO_RGB * layout.height * layout.width,
    )


def _converted_parts(in_parts: InParts, convert: Callable[[Clip], Clip], clip: Clip, folder: Path) -> Parts:
    write, join = in_parts(convert(clip), folder)
    return Parts(
        lambda clip, numbers: write(convert(clip), numbers), lambda clip, spans: join(convert(clip), spans)
    )
