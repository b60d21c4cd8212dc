import io
import tracemalloc

import numpy as np

from clearstack.storage.formats.assembly.sparse import SparseFile


def test_it_reads_as_a_file_on_a_disk_does(tmp_path):
    rng, sparse = np.random.default_rng(0), SparseFile()
    with io.FileIO(tmp_path / "real", "w+") as real:
        for action, offset, size in rng.integers((4, 30_000, 10_000), size=(400, 3)).tolist():
            content = rng.bytes(size + 1) if action else bytes(size + 1)
            for file in (real, sparse):
                file.seek(offset)
                file.truncate() if action == 3 else file.write(content)
                file.seek(size)
            assert sparse.read() == real.read()


def test_gaps_and_appended_zeros_take_no_room():
    file, zeros = SparseFile(), bytes(1 << 20)
    tracemalloc.start()
    file.seek(1 << 40)
    for _ in range(64):
        file.write(zeros)
    file.write(b"end")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 2 << 20
    file.seek(-5, io.SEEK_END)
    assert file.read() == b"\0\0end"
