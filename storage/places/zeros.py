"""Zeros at the end of a file. A copy that takes its room first leaves them where it stops."""

import io
from collections.abc import Sequence
from pathlib import Path
from statistics import median_low

_SHORTEST = 64  # bytes; many formats end in a few zeros
_FIRST_BLOCK, _LARGEST_BLOCK = 4096, 16 << 20
_PREAMBLE = 128  # bytes at the start, which DICOM leaves empty
_MOST_LISTED = 5


def zero_tail(path: Path, most: int | None = None) -> int:
    """How many bytes at the end of a file are zero. It looks at no more than `most`."""
    with path.open("rb") as file:
        size = end = file.seek(0, io.SEEK_END)
        first, block = max(size - (most or size), 0), _FIRST_BLOCK
        while end > first:
            start = file.seek(max(end - block, first))
            if written := len(file.read(end - start).rstrip(b"\0")):
                return size - start - written
            end, block = start, min(4 * block, _LARGEST_BLOCK)
    return size - first


def tail_warnings(paths: Sequence[Path]) -> list[str]:
    """A warning if any of these files, which are alike, may have an unwritten end.

    Uncompressed black is zeros too. So a tail counts only if it is twice as long as is usual among the files,
    and as any other run of zeros before it.
    """
    tails = {path: zero_tail(path) for path in paths}
    least = max(_SHORTEST, 2 * median_low(tails.values()) if len(tails) > 1 else 0)
    odd = [path for path, tail in tails.items() if tail >= least and _stands_out(path, tail)]
    listed = ", ".join(f"{path.name} ({tails[path]} bytes)" for path in odd[:_MOST_LISTED])
    listed += f" and {len(odd) - _MOST_LISTED} more" * (len(odd) > _MOST_LISTED)
    return [f"the end of {listed} is all zeros: either it is black, or it was never written"] * bool(odd)


def _stands_out(path: Path, tail: int) -> bool:
    with path.open("rb") as file:
        end = file.seek(0, io.SEEK_END) - tail
        start = file.seek(max(end - _LARGEST_BLOCK, _PREAMBLE))
        before = file.read(max(end - start, 0))
    return tail // 2 > len(before) or bytes(tail // 2) not in before
