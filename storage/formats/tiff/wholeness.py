"""Whether a TIFF is all there. Tifffile fills what is missing with zeros, and at most logs that."""

import logging
import math
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tifffile import COMPRESSION

from clearstack.storage.model.errors import FileError
from clearstack.storage.places.zeros import zero_tail

_DESCRIPTION = 270
_SEGMENTS = (273, 279, 324, 325)  # the tags with the places and lengths of strips and tiles
_DAMAGE = re.compile(
    r"invalid page offset|corrupt|missing"
    r"|failed to read (?!display|comments)"  # Micro-Manager's files are whole without those
    + "".join(f"|TiffTag {code} " for code in (_DESCRIPTION, *_SEGMENTS))
)
# Their data ends in a mark or a checksum, and so never in a run of zeros.
_MARKED = (
    COMPRESSION.LZW,
    COMPRESSION.JPEG,
    COMPRESSION.ADOBE_DEFLATE,
    COMPRESSION.DEFLATE,
    COMPRESSION.PACKBITS,
    COMPRESSION.JPEG2000,
)
_LONGEST_PADDING = 8  # bytes


class _Complaints(logging.Handler):
    """What tifffile logs of damage, in the thread that listens."""

    def __init__(self) -> None:
        super().__init__()
        self.messages: list[str] = []
        self._thread = threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if threading.get_ident() == self._thread and _DAMAGE.search(text):
            self.messages.append(text.partition("> ")[2] or text)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turns whatever tifffile raises or logs of damage into an error that names the file."""
    complaints, logger = _Complaints(), logging.getLogger("tifffile")
    logger.addHandler(complaints)
    try:
        yield
        if complaints.messages:
            raise ValueError(complaints.messages[0])
    except FileError:
        raise
    except Exception as error:  # each codec has errors of its own
        raise FileError(f"{path} is truncated, damaged or not a TIFF ({error}): replace it") from error
    finally:
        logger.removeHandler(complaints)


def check_file(file: Any) -> None:
    """Raises a `ValueError` unless the chain of pages ends as it should, in a page that was written."""
    handle, count = file.filehandle, len(file.pages)
    if not count:
        raise ValueError("it has no pages")
    zeros = handle.size - zero_tail(Path(handle.path))  # where they start
    description = file.pages.first.tags.get(_DESCRIPTION)
    if description and description.valueoffset + description.count - zeros > _LONGEST_PADDING:
        _check_description(file.pages.first.description, description.valueoffset >= zeros)
    if file.is_scanimage or file.is_lsm:  # tifffile works their pages out, and does not follow the chain
        return
    handle.seek(file.pages.next_page_offset)
    if handle.read(file.tiff.offsetsize) != bytes(file.tiff.offsetsize):
        raise ValueError(f"its pages break off after {count}")
    last = file.pages.get(count - 1)
    if last.offset >= zeros or not last.shape:
        raise ValueError(f"page {count} was never written")
    if any(tag.valueoffset >= zeros for tag in last.tags if tag.code in _SEGMENTS):
        raise ValueError(f"page {count} was not written to its end")
    if last.compression in _MARKED and _end_of(last) - zeros > _LONGEST_PADDING:
        raise ValueError(f"page {count} ends in zeros that were never written")


def _check_description(text: str, blank: bool) -> None:
    """Writers leave room after a description, so zeros there are damage only if it has no end."""
    if blank or (text.startswith("<") and not text.endswith(">")):
        raise ValueError("its description was not written to its end")


def check_page(page: Any, number: int) -> None:
    """Raises a `ValueError` unless each strip or tile of the page is in the file."""
    if page is None:
        raise ValueError(f"page {number + 1} is missing")
    key, offsets, counts = page.keyframe, page.dataoffsets, page.databytecounts
    needed = 1 if key.is_contiguous else math.prod(key.chunked)
    if min(len(offsets), len(counts)) < needed or not all(offsets) or not all(counts):
        raise ValueError(f"page {number + 1} lacks {'tiles' if key.is_tiled else 'strips'}")
    if _end_of(page) > page.parent.filehandle.size:
        raise ValueError(f"it ends within page {number + 1}")


def _end_of(page: Any) -> int:
    return int(max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=False)), default=0))
