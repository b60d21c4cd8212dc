"""Writing a MetaImage, in millimetres. From a MetaImage it keeps the keys that say nothing of the grid."""

import numpy as np

from clearstack.storage.formats.grids.clips import source_of
from clearstack.storage.formats.grids.metaimage.header import FRAME_INTERVAL, TYPES, Header, usual
from clearstack.storage.formats.grids.placing import affine_in, grid_axes
from clearstack.storage.formats.grids.texts import as_header, numerals
from clearstack.storage.formats.grids.writing import Heading, grid_writer, short_stamp, without_halves
from clearstack.storage.model.choices import Destination
from clearstack.storage.model.clip import Clip
from clearstack.storage.model.writers import Writer

_RECORD = "Clearstack"
_RECORD_ROOM = 490  # older releases of ITK fail on a value of 500 letters
_STALE = "CompressedDataSize HeaderSize HeaderSizePerSlice ElementMin ElementMax ElementSize DistanceUnits "
_STALE += f"ElementNumberOfChannels ElementDataFile ElementSpacing Offset TransformMatrix {FRAME_INTERVAL}"


def mha_writer(clip: Clip, to: Destination) -> Writer:
    return grid_writer(_head)


def _head(clip: Clip) -> Heading:
    layout, axes, stored = clip.layout, grid_axes(clip), without_halves(clip.layout)
    sizes = layout.shape(axes.removesuffix("c"))[::-1]
    fields = {"ObjectType": "Image", "NDims": str(len(sizes)), "BinaryData": "True"}
    fields |= {"BinaryDataByteOrderMSB": "False", "CompressedData": "False", **_place(clip, len(sizes))}
    fields["DimSize"] = numerals(sizes)
    if layout.channels > 1:
        fields["ElementNumberOfChannels"] = str(layout.channels)
    fields["ElementType"] = next(name for name, code in TYPES.items() if code == stored.str[1:])
    if axes.startswith("ty"):
        fields[FRAME_INTERVAL] = numerals(clip.interval or 0)
    earlier = source.header if (source := source_of(clip, Header)) else Header({})
    replaced = set(map(usual, [*fields, *_STALE.split(), _RECORD]))
    fields |= dict(field for key, field in earlier.fields.items() if key not in replaced)
    # The line is always there, and of one length, so that the record does not move the samples.
    record = short_stamp(clip, _RECORD_ROOM) or earlier.text(_RECORD, "none")
    fields |= {_RECORD: record.ljust(_RECORD_ROOM), "ElementDataFile": "LOCAL"}
    return Heading(as_header(f"{key} = {value}" for key, value in fields.items()), axes, stored)


def _place(clip: Clip, rank: int) -> dict[str, str]:
    affine = affine_in(clip, "millimeter")
    if affine is None and not (rank == 4 and clip.interval):
        return {}
    edges, origin = np.diag([1, 1, 1, clip.interval or 1.0]), np.zeros(4)
    if affine is not None:
        edges[:3, :3], origin[:3] = affine[:, :3].T, affine[:, 3]
    steps = np.array([float(f"{length:.15g}") for length in np.linalg.norm(edges, axis=1)])
    return {
        "TransformMatrix": numerals((edges / steps[:, None])[:rank, :rank]),
        "Offset": numerals(origin[:rank]),
        "ElementSpacing": numerals(steps[:rank]),
    }
