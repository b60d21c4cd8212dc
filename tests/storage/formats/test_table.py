"""The table of formats."""

from pkgutil import resolve_name

import numpy as np
import pytest

from clearstack.storage.formats.reading import as_shown, open_clip
from clearstack.storage.formats.table import FORMATS, recognize
from commands import convert
from scenes import as_bytes, pan

PICTURE = as_bytes(pan(1, 48, 64))[0]
WRITTEN = {ending: one for one in FORMATS if one.writer for ending in one.endings}


def test_each_line_names_functions_that_exist():
    names = {name for one in FORMATS for name in (one.reader, one.writer) if name}
    assert all(callable(resolve_name(f"clearstack.storage.formats.{name}")) for name in names)


@pytest.mark.parametrize("ending", WRITTEN)
def test_what_is_written_is_recognized_and_reads_back(tmp_path, ending):
    np.save(tmp_path / "in.npy", PICTURE)
    target = convert(tmp_path / "in.npy", tmp_path / f"out{ending.upper()}")
    assert recognize(target)[0] == WRITTEN[ending]
    (frame,) = as_shown(open_clip(target)).frames()
    lossy = WRITTEN[ending].name in ("jpeg", "video")
    values = np.rint(frame.planes[0] * (255.0 if ending == ".exr" else 1.0))
    assert np.abs(values - PICTURE).mean() <= 3 * lossy


def test_a_folder_is_not_taken_for_the_file_that_it_is_named_like(tmp_path):
    (tmp_path / "a.img").touch()
    for name in ("a.hdr", "a.npy", "a.png"):
        (tmp_path / name).mkdir()
        assert recognize(tmp_path / name) is None
