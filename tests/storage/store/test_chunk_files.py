import numpy as np
import zarr
from hypothesis import given
from hypothesis import strategies as st
from zarr.codecs import GzipCodec, ZstdCodec

from clearstack.storage.store.chunk_files import ChunkFiles

sides = st.tuples(st.integers(1, 9), st.integers(1, 9))


@given(sides, sides, st.sampled_from(["uint8", "int16", "float64"]), st.data())
def test_chunk_files_are_those_of_zarr(tmp_path, shape, chunk, dtype, data):
    array = zarr.create_array(
        tmp_path, shape=shape, chunks=chunk, dtype=dtype, compressors=ZstdCodec(), overwrite=True
    )
    files, values = (
        ChunkFiles.of(tmp_path, array),
        np.arange(1, 1 + np.prod(shape), dtype=dtype).reshape(shape),
    )
    files.write(shape, np.s_[:, :], values)
    np.testing.assert_array_equal(array[:], values)
    array[:] = values[::-1]
    index = tuple(slice(data.draw(st.integers(0, side - 1)), side + 3) for side in shape)
    np.testing.assert_array_equal(files.read(shape, index), values[::-1][index])


def test_another_codec_is_left_to_zarr(tmp_path):
    assert (
        ChunkFiles.of(
            tmp_path, zarr.create_array(tmp_path, shape=(2, 2), dtype="u1", compressors=GzipCodec())
        )
        is None
    )
