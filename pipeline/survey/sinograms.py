"""An input's sinograms, angles, flats and darks: by the user's word, or else by the file's."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from clearstack.settings.failures import UnfitDataError
from clearstack.settings.scans.angles import Angles, as_angles, listed
from clearstack.settings.verbs import Reconstruct
from clearstack.storage.model.acquisition import COLUMNS, FRAMES, ROWS, Acquisition, Exposures
from clearstack.storage.model.layout import Array, Box, Layout
from clearstack.storage.model.stack import Reader
from clearstack.survey.scans import Detector
from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.tomography.counts import live_beam, typical_exposure
from clearstack.tasks.tomography.projections import steadier_along


@dataclass(frozen=True)
class Sinograms:
    source: Layout
    settings: Reconstruct
    acquisition: Acquisition

    @property
    def whole(self) -> Layout:
        """The input before any region was cut from it."""
        return self.acquisition.region[0] if self.acquisition.region else self.source

    @cached_property
    def angles(self) -> Angles:
        file, angles = self.acquisition, self.settings.angles
        if not angles and file.angles is not None:
            try:
                angles = listed(file.angles, file.angle_unit)
            except ValueError as error:
                raise ValueError(
                    f"the input's own angles are of no use, so give --angles ({error})"
                ) from error
        if angles and file.chosen is not None and angles.count == len(file.chosen):
            return listed(angles.values[file.chosen], "radian")
        return angles or as_angles(None)

    @property
    def flats(self) -> Exposures | None:
        return self.settings.flats.exposures if self.settings.flats else self.acquisition.flats

    @property
    def darks(self) -> Exposures | None:
        return self.settings.darks.exposures if self.settings.darks else self.acquisition.darks

    @cached_property
    def axis(self) -> int:
        """Along which the angle changes. Flats are pictures of the detector, so the frames are such too."""
        whole, count, axis = self.whole, self.angles.count, self.acquisition.axis
        one_stack = whole.length > 1 and whole.sides[FRAMES] == whole.length
        if (
            axis is None
            and one_stack
            and self._rows_of_flats == whole.height
            and count in (None, whole.length)
        ):
            axis = FRAMES
        if axis is None:
            return self.angles.axis_in(whole)
        if count not in (None, whole.sides[axis]):
            raise ValueError(
                f"there are {count} angles for {whole.sides[axis]} projections: give --angles, one for each"
            )
        return axis

    @property
    def _rows_of_flats(self) -> int:
        return self.settings.flats.rows if self.settings.flats else 0

    @property
    def is_order_known(self) -> bool:
        """Whether anything says if the frames of a stack are sinograms or projections."""
        told = self.angles.count or self.acquisition.axis is not None or self.whole.length == 1
        return bool(told or self.axis == FRAMES or self._rows_of_flats > 1)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of slices, angles and columns."""
        return self._shape_of(self.source)

    def _shape_of(self, layout: Layout) -> tuple[int, int, int]:
        slices = layout.height if self.axis == FRAMES else layout.length
        return slices, layout.sides[self.axis], layout.sides[ROWS if self.axis == COLUMNS else COLUMNS]

    def box_of(self, slices: slice) -> Box:
        frames, rows, columns = self.source.box
        return (frames, slices, columns) if self.axis == FRAMES else (slices, rows, columns)

    def read(self, read: Reader, slices: slice) -> Array:
        """(slice, angle, column), as they are stored."""
        return np.moveaxis(read(self.box_of(slices))[0], self.axis, 1)

    def are_transposed(self, sinograms: Floats) -> bool:
        """Where the shape leaves open which axis the angles run along, the sums of line integrals tell."""
        (_, count, columns), angles = self.shape, self.angles
        if self.axis == FRAMES or (angles.count and count != columns):
            return False
        if (transposed := steadier_along(sinograms.sum(0, keepdims=True), COLUMNS)) and count != columns:
            raise UnfitDataError(
                f"the projections seem to be columns: give their number, as in --angles {angles}:{columns}"
            )
        return transposed

    def check_order(self, sinograms: Floats) -> None:
        """Refuse line integrals whose sums show that the frames are projections."""
        angles, length = self.angles, self.source.sides[FRAMES]
        if self.axis != FRAMES and angles.count in (None, length) and steadier_along(sinograms, FRAMES):
            advice = f"give their number, as in --angles {angles}:{length}"
            raise UnfitDataError(
                f"the frames seem to be projections: {'swap the first two axes' if angles.count else advice}"
            )

    def detector(self) -> Detector:
        """It reads all flats and darks, one at a time."""
        dark = self._typical(self.darks or [np.zeros((1, 1))].__iter__, "darks")
        return Detector(self.flats and live_beam(self._typical(self.flats, "flats"), dark), dark)

    def _typical(self, exposures: Exposures, word: str) -> Floats:
        (slices, _, columns), region = self._shape_of(self.whole), self.acquisition.region
        # For a single sinogram, each row of a picture is an exposure.
        picture = typical_exposure(
            (row for one in exposures() for row in (one[:, None] if slices == 1 else [one])),
            lit=word == "flats",
        )
        per_volume = self.whole.sides[FRAMES] if self.axis != FRAMES else slices
        if picture.shape not in ((1, 1), (1, columns), (slices, columns), (per_volume, columns)):
            raise UnfitDataError(
                f"the {word} are {picture.shape[1]}x{picture.shape[0]}, and the detector is "
                f"{columns}x{per_volume}: give those of this scan"
            )
        picture = picture * np.float32(self.acquisition.gain)
        picture = np.tile(picture, (slices // per_volume, 1)) if len(picture) == per_volume else picture
        inside = region[1][ROWS if self.axis == FRAMES else FRAMES] if region else slice(None)
        return np.broadcast_to(picture, (slices, columns))[inside]
