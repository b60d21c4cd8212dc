"""The formats whose file is one picture."""

from pathlib import Path

from clearstack.storage.model.clip import Clip, Frame
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.layout import Layout


def check_one_frame(layout: Layout, target: Path) -> None:
    if layout.length > 1:
        numbered = target.with_stem(target.stem.replace("%", "%%") + "_%04d")
        raise FileError(
            f"{target} cannot hold {layout.length} frames: give a folder as the output, or {numbered}"
        )


def only_frame(clip: Clip) -> Frame:
    """A video may prove longer than it said."""
    frames = clip.frames()
    frame = next(frames)
    if next(frames, None):
        raise FileError("one picture cannot hold several frames: give a folder as the output")
    return frame
