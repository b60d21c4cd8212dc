"""Registering small copies of all shots to one of them: by features, and else directly."""

from collections.abc import Sequence

import numpy as np

from clearstack.tasks.burst import direct
from clearstack.tasks.burst.features import Features, matches
from clearstack.tasks.burst.orsa import dominant_plane
from clearstack.tasks.burst.pictures import Homography
from clearstack.tasks.kernels.jit import Floats

_ALIKE, _FAINTLY_ALIKE = 0.4, 0.2


def register(
    pictures: Sequence[Floats], features: Sequence[Features], reference: int
) -> dict[int, Homography]:
    """The homography of each shot that has one, the reference's own among them."""
    others = [number for number in range(len(pictures)) if number != reference]
    own, template = pictures[reference], direct.Template(pictures[reference])
    found = [matches(features[reference], features[number]) for number in others]
    homographies: dict[int, Homography] = {reference: np.eye(3)}
    for number, plane in zip(
        others, dominant_plane(features[reference].points, found, own.size), strict=True
    ):
        shot = pictures[number]
        if plane is not None and direct.likeness(own, shot, plane) > _FAINTLY_ALIKE:
            homographies[number] = plane
            continue
        shift = template.refine(shot, direct.shift_between(own, shot))
        if direct.likeness(own, shot, shift) > _ALIKE:
            homographies[number] = shift
        elif direct.is_blank(own) and direct.is_blank(shot):  # nothing shows a motion, nor will a ghost
            homographies[number] = np.eye(3)
    return dict(sorted(homographies.items()))
