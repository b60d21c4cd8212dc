"""Zarr arrays whose damage becomes an error, and never a fill value."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import zarr
from zarr.storage import LocalStore, WrapperStore

from clearstack.storage.errors import DamagedChunkError
from clearstack.storage.layout import Array
from clearstack.storage.s3 import S3Path


def store_at(path: Path | S3Path, *, read_only: bool = False) -> Any:
    return (
        path.store(read_only) if isinstance(path, S3Path) else LocalStore(path.resolve(), read_only=read_only)
    )


class _Complete(WrapperStore[Any]):
    """For a store that has a file for every chunk. Zarr would read a missing one as zeros."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        content = await self._store.get(key, prototype, byte_range)
        if content is None and "/c/" in key:
            raise RuntimeError(f"{key} is missing")
        return content


@dataclass(frozen=True)
class Chunks:
    path: Path  # of the store, for messages
    reader: Any
    writer: Any = None

    @staticmethod
    def own(path: Path, name: str, *, writable: bool) -> "Chunks":
        reader = zarr.open_array(
            _Complete(store_at(path, read_only=True)), path=name, mode="r", zarr_format=3
        )
        if not writable:
            return Chunks(path, reader)
        with zarr.config.set({"array.write_empty_chunks": True}):  # which also spares a pass over each
            return Chunks(path, reader, zarr.open_array(store_at(path), path=name, mode="r+", zarr_format=3))

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        try:
            values: Array = self.reader[index]
        except MemoryError:
            raise
        except Exception as error:  # each codec has errors of its own
            if isinstance(error, OSError) and error.errno:
                raise
            raise DamagedChunkError(self.path, str(error)) from error
        return values

    def __setitem__(self, index: tuple[slice, ...], values: Array) -> None:
        try:
            self.writer[index] = values
        except (
            RuntimeError,
            ValueError,
        ):  # the last frames fill part of a chunk, and what was there is damaged
            first, step = index[0], self.writer.chunks[0]
            self.writer[(slice(first.start, -(-first.stop // step) * step), *index[1:])] = 0
            self.writer[index] = values
