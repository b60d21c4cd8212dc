"""Zarr arrays whose damage becomes an error, and never a fill value."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import zarr
from zarr.core.array_spec import ArrayConfig
from zarr.storage import LocalStore, StorePath, WrapperStore

from clearstack.storage.model.errors import DamagedChunkError
from clearstack.storage.model.layout import Array
from clearstack.storage.places.paths import is_remote
from clearstack.storage.places.s3 import S3Path
from clearstack.storage.store.chunk_files import ChunkFiles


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
    files: ChunkFiles | None = None

    @staticmethod
    def own(path: Path, name: str, *, writable: bool) -> "Chunks":
        reader = zarr.open_array(
            _Complete(store_at(path, read_only=True)), path=name, mode="r", zarr_format=3
        )
        files = None if is_remote(path) else ChunkFiles.of(path.resolve() / name, reader)
        if not writable:
            return Chunks(path, reader, None, files)
        every_chunk = ArrayConfig(order="C", write_empty_chunks=True)  # which also spares a pass over each
        place = StorePath(store_at(path), name)
        return Chunks(path, reader, zarr.Array(zarr.AsyncArray(reader.metadata, place, every_chunk)), files)

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        try:
            values: Array = self.files.read(self.reader.shape, index) if self.files else self.reader[index]
        except MemoryError:
            raise
        except Exception as error:  # each codec has errors of its own
            if isinstance(error, OSError) and error.errno:
                raise
            raise DamagedChunkError(self.path, str(error)) from error
        return values

    def __setitem__(self, index: tuple[slice, ...], values: Array) -> None:
        if self.files and self.files.covers(self.writer.shape, index):
            self.files.write(self.writer.shape, index, values)
            return
        try:
            self.writer[index] = values
        except (RuntimeError, ValueError):
            # The last frames fill part of a chunk, and what was there is damaged.
            first, step = index[0], self.writer.chunks[0]
            self.writer[(slice(first.start, -(-first.stop // step) * step), *index[1:])] = 0
            self.writer[index] = values
