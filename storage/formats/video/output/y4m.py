"""A clip as a stream of Y4M, for a file that can be neither sought in nor read back, such as a pipe."""

from typing import BinaryIO

from clearstack.storage.formats.video import Y4M
from clearstack.storage.formats.video.output.muxing import mux
from clearstack.storage.formats.video.output.trial import agree
from clearstack.storage.model.choices import Encoding
from clearstack.storage.model.clip import Clip


def y4m_notes(clip: Clip, asked: Encoding) -> list[str]:
    """What Y4M changes or leaves out. Raises a `FileError` if it cannot hold the clip. Reads no frame."""
    return agree(clip, Y4M, asked)[1]


def write_y4m(clip: Clip, asked: Encoding, file: BinaryIO) -> None:
    """Goes through the frames once, and writes each as it comes."""
    mux(clip, file, agree(clip, Y4M, asked)[0])
