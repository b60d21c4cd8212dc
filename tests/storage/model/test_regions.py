"""Regions, against NumPy's slicing."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from clearstack.storage.model.axes import array_layout
from clearstack.storage.model.clip import stacked, streamed
from clearstack.storage.model.regions import cropped
from clearstack.storage.model.stack import Stack

VALUES = np.arange(21 * 5 * 6, dtype=np.uint16).reshape(21, 5, 6)


def spans(side):
    return st.sets(st.integers(0, side), min_size=2, max_size=2).map(lambda ends: slice(*sorted(ends)))


@given(st.tuples(*map(spans, VALUES.shape)))
def test_a_region_has_its_frames_and_no_others(box):
    for kind in ("video", "volume"):
        for read in (stacked, streamed):
            layout = array_layout(VALUES.shape, VALUES.dtype, kind)
            region = cropped(read(Stack(layout, [VALUES], layout.axes)), box)
            np.testing.assert_array_equal([frame.planes[0] for frame in region.frames()], VALUES[box])
