"""The chunk files of Clearstack's own local arrays, read and written in the calling thread.

Zarr's event loop costs more for a small chunk than its codec does, and holds the GIL meanwhile.
"""

import itertools
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numcodecs import Zstd

from clearstack.storage.model.layout import Array

Index = tuple[slice, ...]


@dataclass(frozen=True)
class ChunkFiles:
    folder: Path
    chunk: tuple[int, ...]
    dtype: np.dtype[Any]
    codec: Any

    @staticmethod
    def of(folder: Path, array: Any) -> "ChunkFiles | None":
        """The files of an array, or None if it is no longer laid out as Clearstack writes one."""
        described = array.metadata.to_dict()
        codecs = {codec["name"]: codec.get("configuration", {}) for codec in described["codecs"]}
        plain = list(codecs) == ["bytes", "zstd"] and codecs["bytes"].get("endian", "little") == "little"
        if not plain or array.metadata.encode_chunk_key((0, 1)) != "c/0/1":
            return None
        return ChunkFiles(folder, array.chunks, array.dtype.newbyteorder("<"), Zstd(**codecs["zstd"]))

    def read(self, shape: tuple[int, ...], index: Index) -> Array:
        spans = _spans(shape, index)
        out = np.empty([len(span) for span in spans], self.dtype)
        for key, inside, outside in self._pieces(spans):
            try:
                content = (self.folder / key).read_bytes()
            except FileNotFoundError:
                raise RuntimeError(f"{self.folder.name}/{key} is missing") from None
            out[outside] = np.frombuffer(self.codec.decode(content), self.dtype).reshape(self.chunk)[inside]
        return out

    def paths(self, shape: tuple[int, ...], index: Index) -> list[Path]:
        return [self.folder / key for key, _, _ in self._pieces(_spans(shape, index))]

    def covers(self, shape: tuple[int, ...], index: Index) -> bool:
        """Whether this is whole chunks, so that a write need not read."""
        return all(
            span.start % step == 0 and (span.stop % step == 0 or span.stop == side)
            for span, step, side in zip(_spans(shape, index), self.chunk, shape, strict=True)
        )

    def write(self, shape: tuple[int, ...], index: Index, values: Array) -> None:
        for key, inside, outside in self._pieces(_spans(shape, index)):
            chunk, path = np.zeros(self.chunk, self.dtype), self.folder / key
            chunk[inside] = values[outside]
            path.parent.mkdir(parents=True, exist_ok=True)
            unfinished = path.with_suffix(f".{uuid.uuid4().hex}.partial")  # a retried task may write it too
            try:
                unfinished.write_bytes(self.codec.encode(chunk))
                unfinished.replace(path)
            except OSError:
                unfinished.unlink(missing_ok=True)
                raise

    def _pieces(self, spans: list[range]) -> Iterator[tuple[str, Index, Index]]:
        """Each chunk's key, the box in it that is meant, and the place of that among the spans."""

        def along(span: range, step: int) -> Iterator[tuple[str, slice, slice]]:
            for edge in range(span.start - span.start % step, span.stop, step):
                start, stop = max(edge, span.start), min(edge + step, span.stop)
                inside, outside = (
                    slice(start - edge, stop - edge),
                    slice(start - span.start, stop - span.start),
                )
                yield str(edge // step), inside, outside

        for piece in itertools.product(*map(along, spans, self.chunk)):
            numbers, inside, outside = zip(*piece, strict=True)
            yield "/".join(("c", *numbers)), inside, outside


def _spans(shape: tuple[int, ...], index: Index) -> list[range]:
    return [range(side)[span] for side, span in zip(shape, index, strict=True)]
