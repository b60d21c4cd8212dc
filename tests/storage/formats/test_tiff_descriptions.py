import json
import shutil
import struct

import numpy as np
import pytest
import tifffile

from clearstack.storage.formats.reading import open_clip
from clearstack.storage.model.errors import FileError
from scans import read

PLANES = np.random.default_rng(0).integers(1, 4000, (12, 20, 24), np.uint16)
KINDS = {"shaped": {}, "imagej": {"imagej": True}, "ome": {"ome": True}}


def write_pages(path, pages, description, **options):
    """As an editor does that knows nothing of the description."""
    with tifffile.TiffWriter(path) as file:
        for number, page in enumerate(pages):
            text = None if number or not description else description.encode()
            file.write(page, description=text, metadata=None, **options)
    return path


def edited(path, kind, axes, shape, pages, **options):
    tifffile.imwrite(path, PLANES.reshape(shape), metadata={"axes": axes}, **KINDS[kind])
    return write_pages(path, pages, tifffile.tiffcomment(path), **options)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("crop", [np.s_[:, :10], np.s_[:, :13, :7], np.s_[:, :12, :20]])
def test_a_cropped_stack_keeps_its_axes(tmp_path, kind, crop):
    path = edited(tmp_path / "a.tif", kind, "ZCYX", (6, 2, 20, 24), PLANES[crop])
    np.testing.assert_array_equal(read(path), np.stack([PLANES[crop][0::2], PLANES[crop][1::2]], -1))
    assert ("only if it was cropped" in " ".join(open_clip(path).warnings)) == (kind != "imagej")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("count", [1, 6, 11, 13, 14, 24])
def test_channels_whose_pages_changed_in_number_are_refused(tmp_path, kind, compression, count):
    pages = np.resize(PLANES, (count, 20, 24))
    path = edited(tmp_path / "a.tif", kind, "ZCYX", (6, 2, 20, 24), pages, compression=compression)
    with pytest.raises(FileError, match=rf"\b{count}\b.*kept the description"):
        open_clip(path)


@pytest.mark.parametrize("kind", KINDS)
def test_pages_added_to_a_plain_stack_are_read_and_thumbnails_are_not(tmp_path, kind):
    pages = [*PLANES, *PLANES[:3]]
    path = edited(tmp_path / "a.tif", kind, "TYX", PLANES.shape, pages)
    np.testing.assert_array_equal(read(path), pages)
    assert "holds 15 pages, but its description gives 12" in open_clip(path).warnings[0]
    assert open_clip(path).layout.kind == "video"
    edited(path, kind, "TYX", PLANES.shape, [*PLANES, PLANES[0, :5, :5]])
    np.testing.assert_array_equal(read(path), PLANES)


@pytest.mark.parametrize("damage", [lambda text: text[:-20], lambda text: text.replace("Image0", "R&D")])
def test_broken_xml_is_passed_over_only_for_a_plain_stack(tmp_path, damage):
    path = edited(tmp_path / "a.tif", "ome", "ZYX", PLANES.shape, PLANES)
    np.testing.assert_array_equal(read(write_pages(path, PLANES, damage(tifffile.tiffcomment(path)))), PLANES)
    edited(path, "ome", "ZCYX", (6, 2, 20, 24), PLANES)
    with pytest.raises(FileError, match="broken OME-XML"):
        open_clip(write_pages(path, PLANES, damage(tifffile.tiffcomment(path))))


@pytest.mark.parametrize("declared", ["1", "3"])
def test_colour_pages_hold_all_channels(tmp_path, declared):
    colours = np.moveaxis(PLANES.reshape(4, 3, 20, 24), 1, -1)
    tifffile.imwrite(path := tmp_path / "a.ome.tif", colours, metadata={"axes": "ZYXS"})
    text = tifffile.tiffcomment(path).replace('SamplesPerPixel="3"', f'SamplesPerPixel="{declared}"')
    np.testing.assert_array_equal(read(write_pages(path, colours, text)), colours)


def test_a_page_of_another_type_is_not_read_as_the_first(tmp_path):
    pages = [page.astype(np.int16) - 99 if number == 4 else page for number, page in enumerate(PLANES)]
    with pytest.raises(FileError, match="must be alike"):
        read(write_pages(tmp_path / "a.tif", pages, None))


def ome_xml(body, uuid):
    return (
        f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{uuid}">{body}</OME>'
    )


def write_set(folder, name="a", companion=False):
    """Two channels of three slices, a file for each plane."""
    names = {(z, c): f"{name}_z{z}_c{c}.ome.tif" for z, c in np.ndindex(3, 2)}
    data = "".join(
        f'<TiffData FirstZ="{z}" FirstC="{c}" IFD="0">'
        f'<UUID FileName="{file}">urn:uuid:{name}{z}{c}</UUID></TiffData>'
        for (z, c), file in names.items()
    )
    sizes = 'SizeX="24" SizeY="20" SizeZ="3" SizeC="2" SizeT="1"'
    image = f'<Image><Pixels DimensionOrder="XYZCT" Type="uint16" {sizes}>{data}</Pixels></Image>'
    if companion:
        (folder / f"{name}.companion.ome").write_text(ome_xml(image, name))
        image = f'<BinaryOnly MetadataFile="{name}.companion.ome" UUID="urn:uuid:{name}"/>'
    return [
        write_pages(folder / file, [PLANES[2 * z + c]], ome_xml(image, f"{name}{z}{c}"))
        for (z, c), file in names.items()
    ]


SET = np.stack([PLANES[0:6:2], PLANES[1:6:2]], -1)


@pytest.mark.parametrize("companion", [False, True])
@pytest.mark.parametrize("renamed", [0, 1, 7])
def test_an_ome_set_opens_whole_from_any_file_whatever_the_names(tmp_path, companion, renamed):
    write_set(tmp_path, companion=companion)
    for number, path in enumerate(sorted(tmp_path.iterdir(), reverse=True)[:renamed]):
        path.rename(tmp_path / f"new{number}{path.suffix}")
    for path in (tmp_path, *tmp_path.glob("*.tif")):
        np.testing.assert_array_equal(read(path), SET)
        assert sorted(open_clip(path).files) == sorted(tmp_path.iterdir())


def test_files_of_a_set_that_swapped_their_names_keep_their_places(tmp_path):
    paths = write_set(tmp_path)
    second, third = paths[1].read_bytes(), paths[2].read_bytes()
    paths[1].write_bytes(third)
    paths[2].write_bytes(second)
    np.testing.assert_array_equal(read(paths[0]), SET)


@pytest.mark.parametrize("companion", [False, True])
@pytest.mark.parametrize("fate", ["lost", "replaced", "cut", "empty"])
def test_a_set_that_lacks_a_file_names_it(tmp_path, companion, fate):
    (other := tmp_path / "other").mkdir()
    paths = write_set(tmp_path, companion=companion)
    content = {"replaced": write_set(other, "b")[3].read_bytes(), "cut": paths[3].read_bytes()[:-50]}
    paths[3].unlink() if fate == "lost" else paths[3].write_bytes(content.get(fate, b""))
    for path in (tmp_path, paths[0]):
        with pytest.raises(FileError, match=paths[3].name):
            read(path)


def test_a_plane_without_its_companion_is_read_with_a_warning(tmp_path):
    paths = write_set(tmp_path, companion=True)
    (tmp_path / "a.companion.ome").unlink()
    assert "a.companion.ome" in open_clip(paths[0]).warnings[0]
    write_pages(paths[0], PLANES, tifffile.tiffcomment(paths[0]))
    with pytest.raises(FileError, match=r"a\.companion\.ome"):
        open_clip(paths[0])


def test_two_sets_in_a_folder_are_two_series(tmp_path):
    write_set(tmp_path)
    second = write_set(tmp_path, "b")
    with pytest.raises(FileError, match="holds 2 series"):
        open_clip(tmp_path)
    assert sorted(open_clip(tmp_path, series="2").files) == second


def test_each_image_of_an_ome_file_is_a_series_with_its_own_spacing(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        for size, volume in ((1, PLANES), (2, PLANES[:5, :9])):
            file.write(volume, metadata={"axes": "ZYX", **{f"PhysicalSize{axis}": size for axis in "ZYX"}})
    np.testing.assert_array_equal(read(tmp_path / "a.ome.tif", series="2"), PLANES[:5, :9])
    assert open_clip(tmp_path / "a.ome.tif", series="2").layout.spacing == (2, 2, 2)


@pytest.mark.parametrize("kind", ["shaped", "ome"])
def test_tiles_are_not_taken_for_slices(tmp_path, kind):
    tifffile.imwrite(
        tmp_path / "a.tif", PLANES.reshape(6, 2, 20, 24), metadata={"axes": "TRYX"}, **KINDS[kind]
    )
    with pytest.raises(FileError, match="stage positions or tiles"):
        open_clip(tmp_path / "a.tif")


def write_micromanager(path, planes, description="no OME-XML", **summary):
    """`planes` has a picture for each (channel, slice, frame, position)."""
    summary |= {"MicroManagerVersion": "2.0", "Prefix": "run", "PixelSize_um": 0.65, "z-step_um": -2}
    text, tags = json.dumps(summary).encode().ljust(400), b'{"Camera": "test"}\0\0'
    content, index = bytearray(40) + text + description.encode().ljust(400, b"\0"), b""
    for number, (place, plane) in enumerate(planes.items(), 1):
        pixels = len(content) + 2 + 9 * 12 + 4
        entries = [(256, 4, 1, 24), (257, 4, 1, 20), (258, 3, 1, 16), (262, 3, 1, 1)]
        entries += [(270, 2, len(description) + 1, 440), (273, 4, 1, pixels), (278, 4, 1, 20)]
        entries += [(279, 4, 1, plane.nbytes), (51123, 2, len(tags) - 1, pixels + plane.nbytes)]
        following = (pixels + plane.nbytes + len(tags)) * (number < len(planes))
        index += struct.pack("<5I", *place, len(content))
        content += struct.pack("<H", 9) + b"".join(struct.pack("<HHII", *entry) for entry in entries)
        content += struct.pack("<I", following) + plane.astype("<u2").tobytes() + tags
    content[:40] = b"II*\0" + struct.pack("<9I", 840, 54773648, len(content), 0, 0, 0, 0, 2355492, len(text))
    path.write_bytes(content + struct.pack("<II", 3453623, len(planes)) + index)
    return path


ACQUIRED = dict(zip(np.ndindex(2, 3, 1, 2), PLANES, strict=True))
PLAN = {"Channels": 2, "Slices": 3, "Frames": 1, "Positions": 2}
POSITIONS = PLANES.reshape(2, 3, 2, 20, 24).transpose(2, 1, 3, 4, 0)


def test_each_position_of_micromanager_is_a_series(tmp_path):
    path = write_micromanager(tmp_path / "renamed.tif", ACQUIRED, **PLAN)
    with pytest.raises(FileError, match=r"2: 3x2x20x24 \(position 1\).*--series"):
        open_clip(path)
    np.testing.assert_array_equal(read(path, series="2"), POSITIONS[1])
    clip = open_clip(path, series="1")
    assert (clip.layout.spacing, clip.geometry.unit) == ((2, 0.65, 0.65), "micrometer")


def test_micromanager_s_files_are_joined_by_their_indexes(tmp_path):
    paths = []
    for position, channel in np.ndindex(2, 2):
        planes = {at: plane for at, plane in ACQUIRED.items() if at[::3] == (channel, position)}
        paths.append(
            write_micromanager(tmp_path / f"run_MMStack_Pos{position}_{channel}.ome.tif", planes, **PLAN)
        )
    np.testing.assert_array_equal(read(paths[2]), POSITIONS[1])
    np.testing.assert_array_equal(read(tmp_path, series="2"), POSITIONS[1])
    assert sorted(open_clip(paths[2]).files) == paths
    with pytest.raises(FileError, match="--series"):
        open_clip(tmp_path)
    shutil.move(paths[3], tmp_path / "gone")
    np.testing.assert_array_equal(read(paths[0]), POSITIONS[0])
    with pytest.raises(FileError, match="6 planes at this position, of which 3 are here"):
        open_clip(paths[2])
    paths[2].unlink()
    assert "lacks the files of 1 of its series" in open_clip(tmp_path).warnings[0]


def test_an_acquisition_that_was_stopped_is_read_only_if_it_was_closed(tmp_path):
    planes = {(0, 0, t, 0): plane for t, plane in enumerate(PLANES)}
    path = write_micromanager(tmp_path / "a.tif", planes, Frames=20)
    with pytest.raises(FileError, match="20 planes at this position, of which 12 are here"):
        open_clip(path)
    write_micromanager(path, planes, ome_xml('<Image><Pixels SizeT="12"/></Image>', "a"), Frames=20)
    np.testing.assert_array_equal(read(path), PLANES)
    assert "stopped after 12 of 20 time points" in open_clip(path).warnings[0]


def millimetres(path):
    clip = open_clip(path)
    return np.array(clip.layout.spacing) * clip.geometry.per("millimeter") if clip.geometry.unit else None


def with_imagej(path, lines, **options):
    description = "\n".join(["ImageJ=1.54f", "images=12", "slices=12", "spacing=3", *lines, ""])
    return write_pages(path, PLANES, description, **{"resolution": (2, 4), "resolutionunit": 1} | options)


@pytest.mark.parametrize(
    ("unit", "scale"),
    [
        *(
            (unit, 1e-3)
            for unit in ("micron", "Microns", "um", "µm", "μm", "\\u00B5m", "\\u03bcm", "micrometre")
        ),
        *((unit, 25.4) for unit in ("inch", "inches")),
        *((unit, 1e-7) for unit in ("\\u00C5", "\\u212B", "Angstrom")),
        ("nm", 1e-6),
        ("cm", 10),
    ],
)
def test_each_spelling_of_a_unit_is_known(tmp_path, unit, scale):
    path = with_imagej(tmp_path / "a.tif", [f"unit={unit}"])
    np.testing.assert_allclose(millimetres(path), np.array([3, 0.25, 0.5]) * scale)
    assert not open_clip(path).warnings


@pytest.mark.parametrize(
    ("lines", "options", "spacing", "warning"),
    [
        (["unit=nm", "yunit=mm", "zunit=um"], {}, [3e-3, 0.25, 0.5e-6], ""),
        (["unit=pixel"], {}, None, ""),
        (["unit=um", "zunit=pixel"], {}, None, "mixes the units"),
        (["unit=furlong"], {}, None, "unknown unit"),
        (["unit=um"], {"resolution": (72, 72), "resolutionunit": 2}, None, "lost the size"),
        (["unit=um"], {"resolutionunit": 3}, [3e-3, 2.5, 5], "taken per centimeter"),
    ],
)
def test_units_that_differ_are_converted_or_warned_of(tmp_path, lines, options, spacing, warning):
    path = with_imagej(tmp_path / "a.tif", lines, **options)
    assert millimetres(path) == (spacing and pytest.approx(spacing))
    assert [warning in line for line in open_clip(path).warnings] == [True] * bool(warning)


@pytest.mark.parametrize(
    ("unit", "interval"),
    [("ms", 2e-3), ("µs", 2e-6), ("ns", 2e-9), ("min", 120), ("hr", 7200), ("Seconds", 2), ("moons", None)],
)
def test_a_time_step_is_in_its_own_unit(tmp_path, unit, interval):
    tags = {"axes": "TYX", "TimeIncrement": 2, "TimeIncrementUnit": unit}
    tifffile.imwrite(tmp_path / "a.ome.tif", PLANES, metadata=tags)
    for path in (tmp_path / "a.ome.tif", with_imagej(tmp_path / "a.tif", ["finterval=2", f"tunit={unit}"])):
        assert open_clip(path).interval == interval
        assert bool(open_clip(path).warnings) == (interval is None)
