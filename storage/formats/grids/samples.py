"""Where the samples of a grid lie, and whether there are as many as its header says."""

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from clearstack.storage.formats.grids.codings import GZIP, Coding, decoded
from clearstack.storage.model.errors import FileError

AT_THE_END = -1  # a skip of all that comes before the samples, however much it is
_LINE_END = 2  # bytes, which some programs add


class Share(NamedTuple):
    """One file's share of the samples. All are of one size."""

    path: Path
    start: int = 0  # of the coded bytes
    skip: int = 0  # of the decoded ones


@dataclass(frozen=True)
class Samples:
    """An array in C order, in one file or in several."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    shares: Sequence[Share]
    coding: Coding = "raw"

    @property
    def share_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize // len(self.shares)

    def checked(self, header: Path) -> tuple["Samples", list[str]]:
        """The samples with their skips settled, and any warnings. Files of the wrong length are refused."""
        count = len(self.shares)
        if self.shape[0] % count and count not in np.cumprod(self.shape):
            raise FileError(
                f"{header} names {count} data files, which cannot share {self._described} evenly: "
                "correct its list"
            )
        shares, warnings = [], list[str]()
        for share in self.shares:
            spare = self._decoded_size(share) - self.share_bytes
            skip = max(spare, 0) if share.skip == AT_THE_END else share.skip
            warnings += self._judge(header, share.path, spare - skip)
            shares.append(Share(share.path.resolve(), share.start, skip))
        return replace(self, shares=shares), warnings[:1]

    def blocks(self, position: int = 0) -> Iterator[bytes]:
        """The array's bytes from a position on. Coded bytes before it in the same file are decoded too."""
        first, position = divmod(position, self.share_bytes)
        for path, start, skip in self.shares[first:]:
            skip, left, position = skip + position, self.share_bytes - position, 0
            if self.coding == "raw":
                start, skip = start + skip, 0
            for block in decoded(path, start, self.coding, self.dtype):
                wanted, skip = block[skip : skip + left], max(skip - len(block), 0)
                left -= len(wanted)
                yield wanted
            if left:
                raise FileError(f"{path} is truncated: copy it again")

    def _decoded_size(self, share: Share) -> int:
        """A gzip file ends with its size, modulo 4 GiB, which spares decoding it if that is as expected."""
        size, expected = share.path.stat().st_size, share.skip + self.share_bytes
        if self.coding == "raw":
            return size - share.start
        with share.path.open("rb") as file:
            file.seek(share.start)
            if self.coding == "deflate" and share.skip != AT_THE_END and file.read(2) == GZIP:
                file.seek(max(size - 4, 0))
                if int.from_bytes(file.read(), "little") == expected % 2**32:
                    return expected
        return sum(map(len, decoded(share.path, share.start, self.coding, self.dtype)))

    def _judge(self, header: Path, path: Path, extra: int) -> list[str]:
        """A wrong size or type in the header, or a skip that it lacks, leaves at least a row over."""
        described = f"{self._described} of {'its header' if path == header else header.name}"
        if extra < 0:
            raise FileError(f"{path} is truncated, by {-extra:,} bytes of {described}: copy it again")
        if not extra or (self.coding == "raw" and extra <= _LINE_END and _ends_line(path)):
            return []
        surplus = f"{path} has {extra:,} bytes more than {described}"
        if self.coding != "raw" or extra >= self.shape[-1] * self.dtype.itemsize:
            raise FileError(f"{surplus}, and would be misread: correct the header's sizes, type or offset")
        return [f"{surplus}: they are taken to lie at its end, and are not read"]

    @property
    def _described(self) -> str:
        return f"the {' x '.join(map(str, self.shape[::-1]))} {self.dtype.name} samples"


def _ends_line(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(-1, os.SEEK_END)
        return file.read() == b"\n"
