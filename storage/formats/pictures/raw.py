"""Camera RAW, developed by LibRaw to 16-bit sRGB, in the same way for every shot."""

import io

import numpy as np

from clearstack.storage.formats.pictures.plain import picture_clip
from clearstack.storage.formats.pictures.tags import read_photo
from clearstack.storage.model.choices import Opening
from clearstack.storage.model.clip import Clip, Photo
from clearstack.storage.model.errors import FileError


def open_raw(asked: Opening) -> Clip:
    path = asked.path
    try:
        import rawpy
    except ImportError as error:
        raise FileError(f"{path} is camera RAW: install the extra `raw`, or rawpy, to read it") from error
    try:
        with rawpy.imread(io.BytesIO(path.read_bytes())) as raw:
            rgb = raw.postprocess(
                use_camera_wb=True,
                no_auto_bright=True,
                adjust_maximum_thr=0,
                gamma=(2.4, 12.92),
                output_bps=16,
            )
    except rawpy.LibRawError as error:
        raise FileError(f"{path} is damaged, or is RAW that LibRaw does not know: replace it") from error
    return picture_clip(list(np.moveaxis(rgb, 2, 0)), photo=Photo(read_photo(path)[0].exif))
