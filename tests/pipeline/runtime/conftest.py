import numpy as np
import pytest

from scenes import long_clip


@pytest.fixture
def source(tmp_path):
    np.save(tmp_path / "in.npy", long_clip())
    return tmp_path / "in.npy"
