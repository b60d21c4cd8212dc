"""Choosing an encoder and its settings for a clip and a container."""

from fractions import Fraction
from typing import NamedTuple

import av

from clearstack.storage.formats.video import MKV, Y4M, Container
from clearstack.storage.formats.video.output import hdr
from clearstack.storage.formats.video.pixels import (
    BT709,
    UNSPECIFIED,
    assumed_matrix,
    pixel_layout,
    planar_format,
)
from clearstack.storage.model.choices import Encoding
from clearstack.storage.model.clip import Playback
from clearstack.storage.model.layout import Layout

USUAL = ("h264", "hevc", "vp9", "av1", "prores", "dnxhr", "ffv1")
THREADS = 4  # never the machine's number: an encoder's output depends on it
_ALIASES = {"h264": "libx264", "h265": "libx265", "hevc": "libx265", "vp9": "libvpx-vp9", "av1": "libsvtav1"}
_ALIASES |= {"x264": "libx264", "x265": "libx265", "prores": "prores_ks", "dnxhr": "dnxhd"}
_ALIASES |= {"mpeg2": "mpeg2video"}


class UnfitError(Exception):
    """An encoder or a container cannot take a clip. The message names only the cause."""


class _Tuning(NamedTuple):
    options: dict[str, str]
    frames_held: int  # its memory, in frames of 16-bit samples
    crf: float | None = None  # at which nothing visible is lost
    most_crf: int = 0


# With AVX-512, x264 gives other bytes each time, unless it is told to be independent of the CPU.
_X264 = "trellis=0:rc-lookahead=10:sync-lookahead=0:cpu-independent=1"
_TUNINGS = {
    "libx264": _Tuning({"preset": "faster", "x264-params": _X264}, 70, 12, 51),
    "libx265": _Tuning(
        {"preset": "fast", "x265-params": f"log-level=none:pools={THREADS}:frame-threads=2"}, 110, 12, 51
    ),
    "libvpx-vp9": _Tuning({"b": "0", "cpu-used": "4", "row-mt": "1"}, 110, 12, 63),
    "libsvtav1": _Tuning({"preset": "8", "svtav1-params": f"lp={THREADS}"}, 300, 12, 63),
    "ffv1": _Tuning({"g": "1"}, 10),
    "prores_ks": _Tuning({}, 20),
    "dnxhd": _Tuning({}, 20),
    "mpeg2video": _Tuning({"flags": "+qscale", "global_quality": "118", "qmin": "1"}, 30),  # quantizer 1
    "rawvideo": _Tuning({}, 4),
}
_UNTUNED = _Tuning({"flags": "+qscale", "global_quality": "236"}, 30)  # quantizer 2, for the older codecs
_EXACT = ("ffv1", "ffvhuff", "huffyuv", "magicyuv", "utvideo")
_DNXHR_PROFILES = {"yuv422p": "dnxhr_hq", "yuv422p10le": "dnxhr_hqx"}
_SMALLEST_DNXHR, _FASTEST_MPEG2 = (120, 256), 60
_IN_Y4M = ["yuv411p", "yuva444p", "gray", *(f"gray{bits}le" for bits in (9, 10, 12, 16))]
_IN_Y4M += [
    f"yuv{chroma}p{bits}"
    for chroma in (420, 422, 444)
    for bits in ("", "9le", "10le", "12le", "14le", "16le")
]
_LEAST_TOLERANCE, _MOST_TOLERANCE = 8, 128  # at the finest quantizer, and at the coarsest


class Encoder(NamedTuple):
    name: str
    pixel_format: str
    options: dict[str, str]
    memory: int
    intra: bool  # whether each frame decodes alone
    counts: bool  # whether it is given the numbers of the frames, in place of their times
    tolerance: float  # how far it may move the mean of a part of a frame, on a scale of 255; 0 if lossless


def choose_encoder(layout: Layout, playback: Playback, container: Container, asked: Encoding) -> Encoder:
    codec_name = asked.codec.lower() if asked.codec else _default(layout, playback, container, asked)
    name = _ALIASES.get(codec_name, codec_name)
    try:
        codec = av.Codec(name, "w")
    except ValueError:
        codec = None
    if codec is None or codec.type != "video":
        raise UnfitError(f"there is no video encoder {name!r}")
    if container == Y4M and (name != "rawvideo" or asked.crf is not None):
        raise UnfitError("a .y4m is not compressed")
    tuning = _TUNINGS.get(name, _UNTUNED)
    options = dict(tuning.options)
    if tuning.crf is None and asked.crf is not None:
        raise UnfitError(f"{name} has no --crf")
    if tuning.crf is not None:
        crf = tuning.crf if asked.crf is None else asked.crf
        if not 0 <= crf <= tuning.most_crf:
            raise UnfitError(f"--crf {crf:g} is out of range, since {name} takes 0 to {tuning.most_crf}")
        options["crf"] = f"{crf:g}"
    if name == "ffv1" and min(layout.height, layout.width) >= 16:
        options |= {"level": "3", "slicecrc": "1"}
    if name == "libx265":
        options["x265-params"] += _for_narrow_x265(layout)
    memory = int(tuning.frames_held * 2 * layout.samples_per_pixel * layout.height * layout.width)
    pixel_format, intra = _pixel_format(layout, codec, container), codec.intra_only or name == "ffv1"
    counts = container.steady or name in ("mpeg1video", "mpeg2video")  # whose streams have one rate
    if counts and not intra:  # frames lie in the order of showing, and MXF may repeat any
        intra = container.muxer == "mxf"
        options |= {"bf": "0"} | ({"g": "1"} if intra else {})
    if name == "libx264" and container.muxer == "mpegts":  # whose rate is told only by the stream
        options["x264-params"] += ":force-cfr=1"
    if name == "mjpeg":  # which else takes only the full range
        options["strict"] = "unofficial"
    if name == "dnxhd":
        if not _fits_dnxhr(layout):
            raise UnfitError("DNxHR needs frames of at least {1}x{0}".format(*_SMALLEST_DNXHR))
        options["profile"] = _DNXHR_PROFILES.get(pixel_format, "dnxhr_444")
    if name == "libsvtav1" and "10" in pixel_format:
        options["preset"] = "7"  # at 8, a flat frame after a cut can be off by a twelfth of the range
    tolerance = 0 if container == Y4M else _tolerance(codec, pixel_format, options)
    options = hdr.encoder_options(name, options, playback.hdr)
    return Encoder(name, pixel_format, options, memory, intra, counts, tolerance)


def _for_narrow_x265(layout: Layout) -> str:
    """x265 predicts frames wrongly where the picture is only one coding tree unit wide.

    FFmpeg takes the largest unit that fits, of 64, 32 and 16 pixels, and there is none below 16.
    Under 64 pixels, the vector code of x265's lookahead tree also writes beyond its rows, and can crash.
    """
    if layout.width == 16:
        return ":keyint=1"
    one_unit = layout.width in (32, 64) and layout.height >= layout.width
    return f":ctu={layout.width // 2}" * one_unit + ":cutree=0" * (layout.width < 64)


def _tolerance(codec: av.Codec, pixel_format: str, options: dict[str, str]) -> float:
    if codec.name in _EXACT:
        return 0
    if "crf" not in options:
        return _LEAST_TOLERANCE
    coarseness = float(options["crf"]) / _TUNINGS[codec.name].most_crf
    if codec.name == "libx264" and not coarseness and pixel_layout(pixel_format).depth == 8:
        return 0
    return _LEAST_TOLERANCE + (_MOST_TOLERANCE - _LEAST_TOLERANCE) * coarseness**3


def _default(layout: Layout, playback: Playback, container: Container, asked: Encoding) -> str:
    """H.264 where it holds the clip's own planes. Else FFV1, which holds any, where players expect it."""
    if container == Y4M:
        return "rawvideo"
    if container.muxer == "webm":
        return "libvpx-vp9"
    if asked.crf is not None:
        return "libx264"
    if container.muxer == "mxf":
        return _default_in_mxf(layout, playback)
    exact = planar_format(layout) in _offered(layout, av.Codec("libx264", "w"), container)
    return "ffv1" if not exact and (container == MKV or container.muxer == "avi") else "libx264"


def _fits_dnxhr(layout: Layout) -> bool:
    return layout.height >= _SMALLEST_DNXHR[0] and layout.width >= _SMALLEST_DNXHR[1]


def _default_in_mxf(layout: Layout, playback: Playback) -> str:
    """DNxHR has no fields, and here only the matrix of HD. MPEG-2 has 8 bits, and three aspects."""
    if layout.alpha or layout.width % 2 or layout.height % 2:
        return "prores_ks"
    matrix = assumed_matrix(layout) if playback.colorspace == UNSPECIFIED else playback.colorspace
    if _fits_dnxhr(layout) and not layout.interlaced and (matrix == BT709 or layout.colour != "yuv"):
        return "dnxhd"
    aspect = playback.aspect or Fraction(1)
    shaped = aspect == 1 or aspect * layout.width / layout.height in (Fraction(4, 3), Fraction(16, 9))
    return "mpeg2video" if layout.depth == 8 and shaped and playback.rate <= _FASTEST_MPEG2 else "prores_ks"


def _pixel_format(layout: Layout, codec: av.Codec, container: Container) -> str:
    """The clip's own format, or else the encoder's nearest."""
    own = planar_format(layout)
    if not (offered := _offered(layout, codec, container)):
        raise UnfitError(f"{codec.name} cannot write {layout.height} interlaced rows")
    if own in offered:
        return own
    best, _ = av.codec.find_best_pix_fmt_of_list(offered, own, layout.channels == 4)
    return best.name if best else offered[0]


def _offered(layout: Layout, codec: av.Codec, container: Container) -> list[str]:
    own = planar_format(layout)
    offered = [option.name for option in codec.video_formats or [av.VideoFormat(own)]]
    if container == Y4M:  # few read its opacity, so RGB loses that
        offered = [name for name in _IN_Y4M if name == own or "yuva" not in name]
    if codec.name == "dnxhd":  # whose RGB few tools read
        offered = [name for name in offered if name.startswith("yuv")]
    if codec.name in ("libx264", "libx265"):  # these cannot hold half a chroma sample, and few play their RGB
        offered = [
            name for name in offered if name.startswith("yuv") and "j" not in name and _divides(name, layout)
        ]
        offered = [name for name in offered if "12" not in name]  # listed also where not built in
        if layout.colour == "grey":  # it has no chroma to lose, and 4:2:0 plays everywhere
            offered = [name for name in offered if "420" in name] or offered
    return offered


def _divides(name: str, layout: Layout) -> bool:
    down, across = pixel_layout(name).subsampling
    return layout.height % (down * (1 + layout.interlaced)) == 0 and layout.width % across == 0
