"""The stored values of DICOM frames.

Compressed ones are decoded in a process of their own. On damaged data GDCM may abort, or may only print a
warning and fill the picture up. From outside, both become an error that names the file.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom.pixels.processing import apply_color_lut
from pydicom.pixels.utils import iter_pixels

from clearstack.storage.model.errors import FileError, warnings_ignored
from clearstack.storage.model.layout import Array

Wanted = list[tuple[Path, int]]  # a file and a frame of it
_ALARMS = (b"corrupt", b"premature", b"error", b"invalid", b"too short")
_IN_MEMORY = (None, pydicom.uid.DeflatedExplicitVRLittleEndian)  # syntaxes that cannot be read in place


def decode(wanted: Wanted, *, compressed: bool) -> Iterator[Array]:
    """Yield the stored values of each wanted frame: (y, x), or (y, x, 3) in RGB."""
    results = _from_another_process(wanted) if compressed else _attempts(wanted)
    for (path, _), result in zip(wanted, results, strict=True):
        if isinstance(result, str):
            raise FileError(f"{path} cannot be decoded ({' '.join(result.split())}): replace it")
        yield result


def _attempts(wanted: Wanted) -> Iterator[Array | str]:
    """Frames, up to the first failure, and then its cause."""
    try:
        for path, run in groupby(wanted, key=lambda pair: pair[0]):
            frames = _frames(path, indices := [index for _, index in run])
            for _ in indices:
                with warnings_ignored():
                    frame = next(frames)
                yield frame
    except Exception as error:  # each decoder has errors of its own
        yield str(error) or "the pixels end too soon"


def _frames(path: Path, indices: Iterable[int]) -> Iterator[Array]:
    header: Any = pydicom.dcmread(path, stop_before_pixels=True, force=True)
    source: Any = path
    if header.preamble is None or header.file_meta.get("TransferSyntaxUID") in _IN_MEMORY:
        source = pydicom.dcmread(path, force=True)
        implicit = source.original_encoding[0]
        plain = pydicom.uid.ImplicitVRLittleEndian if implicit else pydicom.uid.ExplicitVRLittleEndian
        source.file_meta.setdefault("TransferSyntaxUID", plain)
    for frame in iter_pixels(source, indices=indices):
        if header.PhotometricInterpretation == "PALETTE COLOR":
            frame = apply_color_lut(frame, header)[..., :3]
            frame = (frame >> 8 * (frame.itemsize - 1)).astype(np.uint8)
        yield frame


def _from_another_process(wanted: Wanted) -> Iterator[Array | str]:
    with tempfile.TemporaryFile() as order:
        pickle.dump(wanted, order)
        order.seek(0)
        command = [sys.executable, "-P", "-m", __name__]
        with subprocess.Popen(command, stdin=order, stdout=subprocess.PIPE, start_new_session=True) as child:
            assert child.stdout
            try:
                for _ in wanted:
                    yield pickle.load(child.stdout)
            except (EOFError, pickle.UnpicklingError):
                yield "its data crashes the decoder"
            finally:
                child.kill()


def _serve() -> None:
    with os.fdopen(os.dup(1), "wb") as answers, tempfile.TemporaryFile(buffering=0) as printed:
        for descriptor in (1, 2):
            os.dup2(printed.fileno(), descriptor)
        heard = 0
        for result in _attempts(pickle.load(sys.stdin.buffer)):
            printed.seek(heard)
            said = printed.read()
            heard += len(said)
            alarm = next(
                (line for line in said.splitlines() if any(a in line.lower() for a in _ALARMS)), None
            )
            pickle.dump(alarm.decode(errors="replace") if alarm else result, answers)
            answers.flush()


if __name__ == "__main__":
    _serve()
