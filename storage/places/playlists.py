"""The files that an HLS playlist or an ffconcat list names. FFmpeg would skip any that is missing."""

import re
import shlex
from collections.abc import Iterator
from pathlib import Path

from clearstack.storage.model.errors import FileError
from clearstack.storage.places.documents import read_text

_DEEPEST = 4  # lists within lists


def listed_files(path: Path, depth: int = 0) -> list[Path]:
    """All that a playlist takes its data from. Empty for any other file."""
    with path.open("rb") as file:
        head = file.read(16)
    if not head.startswith((b"#EXTM3U", b"ffconcat version")):
        return []
    if depth == _DEEPEST:
        raise FileError(f"{path} is one of a circle of playlists: give the video itself")
    files = []
    for name in (_hls_names if head.startswith(b"#") else _concat_names)(read_text(path).splitlines()):
        listed = path.resolve().parent / name
        if not listed.is_file() or not listed.stat().st_size:
            raise FileError(
                f"the playlist {path} names {name}, which is missing, empty or not on this machine"
            )
        files += [listed, *listed_files(listed, depth + 1)]
    return list(dict.fromkeys(files))


def _hls_names(lines: list[str]) -> Iterator[str]:
    for line in filter(None, map(str.strip, lines)):
        yield from re.findall(r'^#EXT.*[:,]URI="([^"]+)"', line) if line.startswith("#") else [line]


def _concat_names(lines: list[str]) -> Iterator[str]:
    return (shlex.split(line)[1] for line in lines if re.match(r"\s*file\s+\S", line))
