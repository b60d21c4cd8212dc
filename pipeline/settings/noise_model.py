"""The noise model as users see it, and its file. docs/formats.md defines that."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from clearstack.storage.model.errors import FileError
from clearstack.storage.model.layout import CHANNEL_NAMES, Layout
from clearstack.storage.places.documents import read_json, write_json
from clearstack.tasks.noise.model import FLAT, ChannelNoise, Impulses, Spectrum, as_spectrum

FORMAT = 2
_SINCE_FORMAT_2 = ("lasting", "pulse", "turning", "coarse", "skew")  # of a channel; 0 in format 1
_KIND = "clearstack noise model"
_MOST_SHOTS_SHOWN = 12


class Shot(NamedTuple):
    """The frames from `start` to before `stop`, which hold no cut and have one noise."""

    start: int
    stop: int
    noise: "NoiseModel"


@dataclass(frozen=True, repr=False)
class NoiseModel:
    """The noise of a clip, in its own units. `estimate_noise` makes one, and `denoise` takes one."""

    channels: tuple[ChannelNoise, ...]
    opponents: tuple[Spectrum, ...] = ()  # for RGB: the variances of the decorrelated, stabilized channels
    colour: str = "grey"
    bits: int | None = None  # of the integers that it was measured on
    shots: tuple[Shot, ...] = ()  # where the level changes; the rest then describes most of the frames

    @property
    def sigma(self) -> float:
        """The standard deviation at a typical intensity, over all channels."""
        return math.hypot(*(channel.sigma for channel in self.channels)) / math.sqrt(len(self.channels))

    @property
    def impulse_share(self) -> float:
        return sum(channel.impulses.share for channel in self.channels) / len(self.channels)

    def sigma_at(self, intensity: ArrayLike, channel: int = 0) -> NDArray[np.float64]:
        """The curve of the standard deviation against intensity."""
        return self.channels[channel].sigma_at(intensity)

    def spectrum(self, channel: int = 0) -> NDArray[np.float64]:
        """The variance in each frequency of an 8x8 DCT, with a mean of 1."""
        return np.array(self.channels[channel].spectrum)

    def save(self, path: str | PathLike[str]) -> None:
        write_json(Path(path), to_document(self))

    @staticmethod
    def load(path: str | PathLike[str]) -> "NoiseModel":
        document = read_json(Path(path))
        if not isinstance(document, dict) or document.get("kind") != _KIND:
            raise FileError(f"{path} is not a noise model: make one with clearstack inspect --save-noise")
        try:
            if document["format"] > FORMAT:
                raise FileError(f"{path} has format {document['format']}, from a later Clearstack: upgrade")
            return from_document(document)
        except (KeyError, TypeError, ValueError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise FileError(f"{path} is a damaged noise model ({cause}): measure it again") from error

    def __repr__(self) -> str:
        return "\n".join(["NoiseModel", *(f"  {line}" for line in describe(self))])


def as_model(given: NoiseModel | str | PathLike[str]) -> NoiseModel:
    return given if isinstance(given, NoiseModel) else NoiseModel.load(given)


def model_of(layout: Layout, channels: list[ChannelNoise], opponents: list[Spectrum]) -> NoiseModel:
    dtype = np.dtype(layout.dtype)
    bits = None if dtype.kind == "f" else layout.bits or 8 * dtype.itemsize
    return NoiseModel(tuple(channels), tuple(opponents), layout.colour, bits)


def check_fit(model: NoiseModel, layout: Layout) -> None:
    count, bits = layout.colour_channels, model_of(layout, [], []).bits
    if (len(model.channels), model.colour) != (count, layout.colour):
        raise ValueError(
            f"the noise model has {len(model.channels)} {model.colour} channels, and the data {count} "
            f"{layout.colour}: measure it on data of the same kind"
        )
    if model.bits and bits and model.bits != bits:
        raise ValueError(
            f"the noise model is for {model.bits} bits, and the data has {bits}: measure it again"
        )


def at_frame(model: NoiseModel, frame: float, length: int) -> NoiseModel:
    """The noise at a frame. A model's shots hold only for a clip as long as the one it was measured on."""
    if not model.shots or model.shots[-1].stop != length:
        return replace(model, shots=())
    return min(model.shots, key=lambda shot: max(shot.start - frame, frame - shot.stop)).noise


def to_document(model: NoiseModel) -> dict[str, Any]:
    def body(noise: NoiseModel) -> dict[str, Any]:
        return {"channels": [asdict(channel) for channel in noise.channels], "opponents": noise.opponents}

    shots = [{"start": shot.start, "stop": shot.stop, **body(shot.noise)} for shot in model.shots]
    head = {"kind": _KIND, "format": FORMAT, "colour": model.colour, "bits": model.bits}
    return {**head, **body(model), "shots": shots}


def to_setting(model: NoiseModel) -> dict[str, Any]:
    """The model as a record of settings has it. What format 1 could hold reads as then, for receipts."""
    return asdict(model, dict_factory=lambda items: {k: v for k, v in items if v or k not in _SINCE_FORMAT_2})


def from_document(document: dict[str, Any]) -> NoiseModel:
    return _parse(document, document["colour"], document["bits"], document["format"])


def _parse(body: dict[str, Any], colour: str, bits: int | None, version: int) -> NoiseModel:
    absent = dict.fromkeys(_SINCE_FORMAT_2, 0.0) if version < 2 else {}
    channels = tuple(_parse_channel(absent | entry) for entry in body["channels"])
    opponents = tuple(map(_parse_spectrum, body["opponents"]))
    shots = tuple(
        Shot(int(s["start"]), int(s["stop"]), _parse(s, colour, bits, version)) for s in body.get("shots", ())
    )
    counts = {len(channels), *(len(shot.noise.channels) for shot in shots)}
    if not channels or len(opponents) not in (0, 3) or len(counts) > 1:
        raise ValueError("it has the wrong number of channels")
    return NoiseModel(channels, opponents, colour, bits, shots)


def _parse_channel(entry: dict[str, Any]) -> ChannelNoise:
    knots, sigmas = (tuple(map(float, entry[key])) for key in ("intensities", "sigmas"))
    impulses = Impulses(**{key: float(value) for key, value in dict(entry["impulses"]).items()})
    below, above = (
        None if entry[key] is None else float(entry[key]) for key in ("clipped_below", "clipped_above")
    )
    numbers = {key: float(entry[key]) for key in ("unevenness", "correlation", *_SINCE_FORMAT_2)}
    spectrum = _parse_spectrum(entry["spectrum"])
    noise = ChannelNoise(float(entry["sigma"]), knots, sigmas, spectrum, impulses, below, above, **numbers)
    if not 0 <= noise.sigma < math.inf or not all(0 < sigma < math.inf for sigma in sigmas):
        raise ValueError("a sigma is not a positive number")
    rising = np.isfinite(knots).all() and (np.diff(knots) > 0).all()
    if len(knots) != len(sigmas) or len(knots) == 1 or not rising:
        raise ValueError("a curve needs rising intensities, and a sigma for each")
    if not 0 <= noise.correlation < 1:
        raise ValueError("a correlation is not between 0 and 1")
    if not (0 <= noise.lasting < 1 and 0 <= noise.coarse <= 1):
        raise ValueError("a lasting or a coarse share is not between 0 and 1")
    if not all(0 <= value < math.inf for value in (noise.pulse, noise.turning, noise.skew)):
        raise ValueError("a pulse, a turning or a skew is negative or not finite")
    shares = impulses.pepper, impulses.salt, impulses.random
    if not (min(shares) >= 0 and impulses.share < 1) or (impulses.share and not impulses.low < impulses.high):
        raise ValueError("the impulses need shares between 0 and 1, and low under high")
    return noise


def _parse_spectrum(rows: Any) -> Spectrum:
    variances = np.array(rows, np.float64)
    if variances.shape != (8, 8) or not (np.isfinite(variances).all() and variances.min() >= 0):
        raise ValueError("a spectrum needs 8x8 variances")
    return as_spectrum(variances)


def describe(model: NoiseModel) -> list[str]:
    names = CHANNEL_NAMES.get(model.colour) or [f"channel {c}" for c in range(len(model.channels))]
    lines = [
        (f"{name}: " if len(names) > 1 else "") + ", ".join(_traits(channel))
        for name, channel in zip(names, model.channels, strict=False)
    ]
    for shot in model.shots[:_MOST_SHOTS_SHOWN]:
        lines.append(f"frames {shot.start} to {shot.stop - 1}: sigma {shot.noise.sigma:.3g}")
    more = len(model.shots) - _MOST_SHOTS_SHOWN
    return lines + [f"and {more} more shots"] * (more > 0)


def _traits(noise: ChannelNoise) -> list[str]:
    traits = [f"sigma {noise.sigma:.3g}"]
    if noise.intensities:
        places = [noise.intensities[round(share * (len(noise.intensities) - 1))] for share in (0.1, 0.5, 0.9)]
        traits[0] += f" ({', '.join(f'{noise.sigma_at(place):.3g} at {place:.4g}' for place in places)})"
    variances = np.array(noise.spectrum)
    ratio = variances[:4, :4].mean() / max(variances[4:, 4:].mean(), 1e-3)
    traits.append("white" if noise.spectrum == FLAT else f"coloured (coarse to fine power {ratio:.3g}:1)")
    measures = {
        "uneven by {:.0%}": noise.unevenness,
        "{:.0%} shared with the next slice": noise.correlation,
        "{:.0%} lasts into the next frame": noise.lasting,
        "pulses by {:.0%}": noise.pulse,
        "streaks that turn (by {:.0%})": noise.turning,
        "{:.0%} coarser than a patch": noise.coarse,
        "few photons (skew {:.2g})": noise.skew,
    }
    return traits + [text.format(value) for text, value in measures.items() if value] + name_impulses([noise])


def name_impulses(channels: Sequence[ChannelNoise]) -> list[str]:
    """Each kind that these channels have, with its mean share."""
    kinds = {"pepper": "pepper", "salt": "salt", "random": "random impulses"}
    shares = {
        name: np.mean([getattr(noise.impulses, kind) for noise in channels]) for kind, name in kinds.items()
    }
    return [f"{100 * share:.2g}% {name}" for name, share in shares.items() if share]
