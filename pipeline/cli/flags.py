"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from clearstack.settings.verbs import DEPTHS, PRESET_NAMES, REPAIR_NAMES

Source = Annotated[
    Path,
    Argument(
        metavar="IN", help="A video, DICOM, NIfTI, TIFF, file.h5:/dataset, .zarr, .npy, picture, or folder."
    ),
]
Target = Annotated[
    Path,
    Argument(
        metavar="OUT",
        help="A .mkv, .mp4, .mov, .webm, .zarr, .npy, .nii[.gz], .h5, .tif, .png, .dcm or folder.",
    ),
]
Kind = Annotated[
    str | None, Option(metavar="video|volume|image", help="What the input is, where the file does not say.")
]
Series = Annotated[
    str | None, Option(metavar="N", help="Which of several series to read: its number or UID.")
]
Steps = Annotated[
    str | None,
    Option("--spacing", metavar="Z,Y,X", help="The voxel size in mm, where the file does not say."),
]
Format = Annotated[
    str | None,
    Option("--format", metavar="dicom|tiff|png", help="For a folder OUT. By default as the input."),
]
Codec = Annotated[
    str | None,
    Option(metavar="NAME", help="h264, hevc, vp9, av1, prores or ffv1. By default nothing visible is lost."),
]
Crf = Annotated[
    float | None, Option(metavar="N", help="The codec's quality; lower is better. By default 12.")
]
Fps = Annotated[str | None, Option(metavar="RATE", help="For an input with no timing, as 24 or 30000/1001.")]
Preset = Annotated[str, Option(metavar="|".join(PRESET_NAMES), help="Speed against quality.")]
Strength = Annotated[
    float, Option(metavar="X", help="A factor on the noise level; under 1 keeps more grain.")
]
ChromaStrength = Annotated[
    float | None, Option(metavar="X", help="The same, for the colour components. By default as --strength.")
]
Repair = Annotated[
    str,
    Option(
        metavar="LIST",
        help=f"What to repair: auto, none, or any of these, between commas: {', '.join(REPAIR_NAMES[2:])}.",
    ),
]
Bits = Annotated[
    int | None,
    Option(
        metavar="|".join(map(str, DEPTHS)), help="The depth of the result; 32 is floats. By default as IN."
    ),
]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this dask cluster.")]
Scratch = Annotated[Path | None, Option(metavar="FOLDER", help="For working copies. By default beside OUT.")]
Workers = Annotated[int | None, Option(metavar="N", help="The cores to use. By default all.")]
Memory = Annotated[
    str | None,
    Option(metavar="SIZE", help="The budget of the whole run, as 2GiB. By default half the machine's."),
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace OUT if it exists.")]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Print errors only.")]
Sigma = Annotated[
    float | None, Option(metavar="S", help="The noise level, in the data's units. By default it is measured.")
]
Model = Annotated[Path | None, Option(metavar="FILE", help="Use the noise that inspect --save-noise wrote.")]
Mask = Annotated[
    Path | None, Option(metavar="FILE", help="A picture or clip that is white where pixels are missing.")
]
ErrorMap = Annotated[
    Path | None, Option(metavar="FILE", help="With cawf: also write the predicted error of each pixel.")
]
Region = Annotated[
    str | None,
    Option(metavar="T0:T1,Y0:Y1,X0:X1", help="Only these frames, rows and columns, to try settings on."),
]
Report = Annotated[
    Path | None, Option(metavar="FILE.html", help="Also write a page that shows what was done.")
]
