"""Where an output lies while it is written in parts, and the side files that its join needs."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from imagecodecs import deflate_crc32  # several times as fast as zlib's, and a join checks whole outputs

from clearstack.storage.model.errors import FileError
from clearstack.storage.model.writers import Extent
from clearstack.storage.places.paths import sync

BLOCK = 1 << 20
_DRAFT = ".draft"
_CHECKSUM = 4


class Staging(NamedTuple):
    """A folder that keeps what an earlier run wrote."""

    folder: Path

    @property
    def output(self) -> Path:
        return self.folder / "unfinished"

    @property
    def aside(self) -> Path:
        return self.folder / "done"

    @contextmanager
    def drafting(self, path: Path) -> Iterator[Path]:
        """A new file, which takes the name `path` once it is whole. Two tasks may write one part at once."""
        self.aside.mkdir(exist_ok=True)
        draft = self.aside / (secrets.token_hex(8) + _DRAFT)
        try:
            yield draft
            sync(draft)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

    def clear_drafts(self) -> None:
        """Killed tasks leave them."""
        for draft in self.aside.glob("*" + _DRAFT):
            draft.unlink(missing_ok=True)

    def keep(self, name: str, blocks: Iterable[bytes]) -> Extent:
        """Write a side file, with a checksum at its end."""
        path, checksum = self.aside / name, 0
        with self.drafting(path) as draft, draft.open("wb") as file:
            for block in blocks:
                file.write(block)
                checksum = deflate_crc32(block, checksum)
            file.write(checksum.to_bytes(_CHECKSUM))
            size = file.tell()
        sync(self.aside)
        return Extent(path, 0, size)

    def kept(self, name: str) -> Iterator[bytes]:
        """The content of a side file. Damage is an error only after the last block."""
        path, checksum = self.aside / name, 0
        with path.open("rb") as file:
            end = os.fstat(file.fileno()).st_size - _CHECKSUM
            for position in range(0, end, BLOCK):
                yield (block := file.read(min(BLOCK, end - position)))
                checksum = deflate_crc32(block, checksum)
            if file.read() != checksum.to_bytes(_CHECKSUM):
                raise FileError(f"the working file {path} is damaged: run this again")
