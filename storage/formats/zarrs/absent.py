"""Counting the chunks that an array lacks, from one listing of its keys."""

import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from zarr.abc.store import RangeByteRequest, SuffixByteRequest
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import collect_aiterator, sync

from clearstack.storage.places.paths import is_remote

_NUMBER = re.compile(r"[0-9]+")
_SAMPLED_SHARDS = 32
_NO_CHUNK = 2**64 - 1  # as an offset in a shard's index


def absent_warnings(path: Path, array: Any) -> list[str]:
    """A writer may leave out a chunk that holds only the fill value, so an absent one need not be lost."""
    absent, expected = count_absent(path, array)
    if absent:
        lack = f"{absent} of {expected} {'shards of chunks' if array.shards else 'chunks'} have no file"
    elif array.shards and (absent := _absent_in_shards(array)):
        lack = f"at least {absent} of {math.prod(_grid(array, array.chunks))} chunks are not in their shards"
    else:
        return []
    return [f"in {path}, {lack}, and read as {array.fill_value}: check that none is lost"]


def count_absent(path: Path, array: Any) -> tuple[int, int]:
    """How many of an array's files are absent, and how many it has when it is whole."""
    grid = _grid(array, array.shards or array.chunks)
    present = sum(_is_chunk(key, array, grid) for key in _keys(path, array))
    return math.prod(grid) - present, math.prod(grid)


def _grid(array: Any, steps: tuple[int, ...]) -> list[int]:
    return [-(-side // step) for side, step in zip(array.shape, steps, strict=True)]


def _is_chunk(key: str, array: Any, grid: list[int]) -> bool:
    place = tuple(map(int, _NUMBER.findall(key)))
    inside = len(place) == len(grid) and all(index < side for index, side in zip(place, grid, strict=True))
    return inside and array.metadata.encode_chunk_key(place) == key


def _keys(path: Path, array: Any) -> Iterator[str]:
    if not is_remote(path):
        return _files(path / array.path, array.ndim)
    prefix = f"{array.path}/" if array.path else ""
    return (key.removeprefix(prefix) for key in collect_aiterator(array.store.list_prefix(prefix)))


def _files(folder: Path, depth: int, prefix: str = "") -> Iterator[str]:
    """Links are followed, as zarr follows them, and one that dangles is no file."""
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_file():
                yield prefix + entry.name
            elif depth and entry.is_dir() and (entry.name == "c" or entry.name.isdigit()):
                yield from _files(folder / entry.name, depth - 1, f"{prefix}{entry.name}/")


def _absent_in_shards(array: Any) -> int:
    """By the indices of a few shards. The last is among them, since a stopped writer leaves it unfilled."""
    grid = _grid(array, array.shards)
    numbers = np.unique(np.linspace(math.prod(grid) - 1, 0, _SAMPLED_SHARDS, dtype=np.int64))
    return sum(_absent_in_shard(array, tuple(map(int, np.unravel_index(n, grid)))) for n in numbers)


def _absent_in_shard(array: Any, place: tuple[int, ...]) -> int:
    counts = [shard // chunk for shard, chunk in zip(array.shards, array.chunks, strict=True)]
    sharding = array.metadata.codecs[0].to_dict()["configuration"]
    checksum = 4 * any(codec["name"] == "crc32c" for codec in sharding["index_codecs"])
    size = 16 * math.prod(counts) + checksum
    span = SuffixByteRequest(size) if sharding["index_location"] == "end" else RangeByteRequest(0, size)
    shard = array.store_path / array.metadata.encode_chunk_key(place)
    content = sync(shard.get(default_buffer_prototype(), span))
    chunks = _grid(array, array.chunks)
    used = tuple(
        slice(side - index * count) for side, index, count in zip(chunks, place, counts, strict=True)
    )
    if content is None or len(content) < size:
        return np.empty(counts, bool)[used].size
    offsets = np.frombuffer(content.to_bytes(), "<u8", 2 * math.prod(counts))[::2].reshape(counts)
    return int(np.count_nonzero(offsets[used] == _NO_CHUNK))
