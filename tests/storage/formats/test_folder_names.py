import cv2
import numpy as np
import pytest
import tifffile

from clearstack.storage.formats.reading import open_burst, open_clip
from clearstack.storage.model.errors import FileError
from commands import convert
from scans import read


def write(folder, names, ending=".tif", start=1):
    """Each picture is filled with its place among the names."""
    folder.mkdir(exist_ok=True)
    for value, name in enumerate(names, start):
        picture, path = np.full((6, 7), value, np.uint8), folder / (name + ending)
        tifffile.imwrite(path, picture) if ending == ".tif" else cv2.imwrite(str(path), picture)
    return folder


def values(folder, **options):
    return read(folder, **options)[:, 0, 0].tolist()


def numbered(pattern, numbers):
    return [pattern.format(number) for number in numbers]


@pytest.mark.parametrize(
    "patterns",
    [
        ("img_z{:03d}_c1", "img_z{:03d}_c2"),
        ("cell_z{:02d}_ch00", "cell_z{:02d}_ch01", "cell_z{:02d}_ch02"),
        ("exp_w1DAPI_s2_t{}", "exp_w2GFP_s2_t{}"),
        ("exp_w1DAPI_s1_t{}", "exp_w1DAPI_s2_t{}"),
        ("C1-stack{:04d}", "C2-stack{:04d}"),
        ("img{}_green", "img{}_red"),
        ("img{}", "img{}_mask"),
        ("img_{:03d}_488", "img_{:03d}_561"),
        ("dark_{:04d}", "proj_{:04d}"),
        ("scan1_{:04d}", "scan2_{:04d}"),
        ("cam1.{:03d}", "cam2.{:03d}"),
        ("plate_A01_t{}", "plate_A02_t{}", "plate_B01_t{}"),
        ("tile_x0_y0_z{}", "tile_x0_y1_z{}", "tile_x1_y0_z{}", "tile_x1_y1_z{}"),
        ("r01c01f01p{:02d}-ch1sk1", "r01c01f01p{:02d}-ch2sk1"),
        ("img_000000000_Cy5_{:03d}", "img_000000000_DAPI_{:03d}"),
        ("f{:03d}", "f{}"),
        ("20240101_12000{}_0", "20240101_12000{}_1"),
        ("20240101_120000_z{}", "20240101_130000_z{}"),
        numbered("img_channel00{}_position000_time000000000_z{{:03d}}", range(2)),
        numbered("img_channel000_position00{}_time000000000_z{{:03d}}", range(7)),
    ],
    ids=lambda patterns: patterns[-1],
)
def test_sequences_that_share_a_folder_are_listed_and_chosen(tmp_path, patterns):
    for number, pattern in enumerate(patterns):
        write(tmp_path, numbered(pattern, range(5)), start=10 * number + 1)
    with pytest.raises(FileError, match=f"holds {len(patterns)} series.*--series"):
        open_clip(tmp_path)
    chosen = [values(tmp_path, series=str(number + 1)) for number in range(len(patterns))]
    assert sorted(chosen) == [list(range(10 * n + 1, 10 * n + 6)) for n in range(len(patterns))]
    with pytest.raises(FileError, match="--series"):
        open_clip(tmp_path, series="9")


@pytest.mark.parametrize(
    ("names", "first"),
    [
        (["img_c1", "img_c2", "img_c3"], [1]),
        (["C1-stack", "C2-stack"], [1]),
        (["exp_w1DAPI_s1", "exp_w1DAPI_s2"], [1]),
        (["run_Pos0", "run_Pos1", "run_Pos2"], [1]),
        (["1_red", "2_green", "3_red", "4_green"], [1, 3]),
        (["001_ch1", "002_ch2", "003_ch1", "004_ch2"], [1, 3]),
        (["z0_a", "z0_b", "z1_a", "z2_a"], [1, 3, 4]),
        (["t0_z0", "t0_z1", "t0_z2", "t1_z0", "t1_z1"], [1, 2, 3]),
        (["120000_t0_z0", "120001_t0_z1", "120002_t1_z0", "120003_t1_z1"], [1, 2]),
        (["001_s1_z0", "002_s2_z0", "003_s1_z1", "004_s2_z1"], [1, 3]),
        (["scan_0001", "scan_0002", "scan_rec_spr2"], [1, 2]),
    ],
    ids=str,
)
def test_other_mixtures_are_never_one_stack(tmp_path, names, first):
    write(tmp_path, names)
    with pytest.raises(FileError, match="--series"):
        open_clip(tmp_path)
    assert values(tmp_path, series="1") == first


@pytest.mark.parametrize(
    "names",
    [
        numbered("IMG_{:04d}", range(998, 1004)),
        numbered("IMG_{:04d}", (9998, 9999, 1, 2)),
        numbered("DSC{:05d}", range(8, 12)),
        numbered("c{:03d}", range(4)),
        numbered("tile_{:04d}", range(4)),
        numbered("s{:02d}", range(4)),
        numbered("3155_D_4_bc_{:04d}", range(4)),
        numbered("img_z{:03d}_c1_t0", range(4)),
        numbered("frame{}", range(0, 25, 5)),
        numbered("{:06d}", range(9998, 10003)),
        numbered("z{:.2f}um", (0.5, 0.75, 1, 1.25, 1.5, 1.75, 2)),
        numbered("depth_{}", (0.5, 0.75, 1.0, 1.25, 1.5)),
        numbered("{}", (1700000000123, 1700000000156, 1700000000290)),
        ["100_9998", "100_9999", "101_0000", "101_0001"],
        ["reel1_0001", "reel1_0002", "reel2_0003", "reel2_0004"],
        [f"{minute:02d}_{second:02d}" for minute, second in (divmod(n, 60) for n in range(50, 125))],
        ["IMG_20231231_235958", "IMG_20231231_235959", "IMG_20240101_000004", "IMG_20240101_000009"],
        ["20240101_120000", "20240101_130000", "20240102_120000", "20240102_130000"],
        ["2024-01-31 12.00.00", "2024-01-31 12.00.30", "2024-01-31 12.01.00", "2024-01-31 12.01.30"],
        ["2024_01_31_12_00_00", "2024_01_31_12_00_30", "2024_01_31_12_01_00", "2024_01_31_12_01_30"],
        ["Screenshot 2024-01-31 at 12.59.59", "Screenshot 2024-01-31 at 13.00.04"],
        ["30.01.2024", "31.01.2024", "01.02.2024"],
        ["12-30-2023", "12-31-2023", "01-01-2024"],
        ["20240101_120000_123", "20240101_120000_623", "20240101_120001_123", "20240101_120001_623"],
        ["IMG_20240101_120000", "IMG_20240101_120000_1", "IMG_20240101_120001", "IMG_20240101_120001_1"],
        ["20240101_120000", "20240101_120000(1)", "20240101_120000(2)"],
        [
            "IMG_20240101_120000_BURST001_COVER",
            "IMG_20240101_120000_BURST002",
            "IMG_20240101_120000_BURST003",
        ],
        [f"{n:05d}IMG_{n:05d}_BURST20240101120000123" + "_COVER" * (n == 1) for n in range(3)],
        ["PXL_20240101_120000123", "PXL_20240101_120000456.MP", "PXL_20240101_120001001"],
        ["0001_a8f3c", "0002_77e1b", "0003_c9d04"],
        ["proj_001_-1.5", "proj_002_0.0", "proj_003_1.5"],
    ],
    ids=lambda names: names[-1],
)
def test_an_ordinary_folder_is_one_sequence_in_order(tmp_path, names):
    assert values(write(tmp_path, names)) == list(range(1, len(names) + 1))
    assert not open_clip(tmp_path).warnings


@pytest.mark.parametrize(
    ("names", "warning"),
    [
        (["a1", "a2", "a4"], "gap after a2.png"),
        (["a0", "a10", "a30", "a40"], "gap after a10.png"),
        (["z1_c0", "z3_c0", "z4_c0"], "gap after z1_c0.png"),
        (["000001", "000002", "000004"], "gap after 000002.png"),
        (["20240101_120000_1", "20240101_120005_2", "20240101_120010_4"], "gap after 20240101_120005_2"),
        (["t0_z0", "t0_z1", "t1_z0", "t1_z1", "t3_z0", "t3_z1"], "gap after t1_z0.png"),
        (["2024-01-01_1", "2024-01-01_2", "2024-01-02_1", "2024-01-02_2"], "starts again at 2024-01-02_1"),
        (["02.01.2024", "01.02.2024"], "day before the month"),
    ],
)
def test_what_names_leave_open_is_a_warning(tmp_path, names, warning):
    assert values(write(tmp_path, names, ".png")) == list(range(1, len(names) + 1))
    assert warning in " ".join(open_clip(tmp_path).warnings)


@pytest.mark.parametrize("pattern", ["a_t{t}_z{z}_c{c}", "a_z{z}_c{c}_t{t}", "img_channel{c}_time{t}_z{z}"])
def test_time_points_and_slices_are_a_series_of_volumes(tmp_path, pattern):
    names = [pattern.format(c=c, t=t, z=z) for c, t, z in np.ndindex(2, 4, 3)]
    result = np.load(convert(write(tmp_path / "in", names), tmp_path / "a.npy", series="2"))
    np.testing.assert_array_equal(result[..., 0, 0], np.arange(13, 25).reshape(4, 3))


def test_time_points_are_frames_and_not_slices(tmp_path):
    write(tmp_path, numbered("exp_w1DAPI_s2_t{}", range(1, 4)))
    assert open_clip(tmp_path).layout.kind == "video"
    assert open_clip(tmp_path, kind="volume").layout.kind == "volume"


def test_a_burst_is_of_one_channel(tmp_path):
    write(tmp_path, ["a1_ch0", "a1_ch1", "a2_ch0", "a2_ch1"])
    with pytest.raises(FileError, match="several channels"):
        open_burst([tmp_path])
    assert open_burst([tmp_path / "*_ch1.tif"]).names == ["a1_ch1.tif", "a2_ch1.tif"]


def test_two_bursts_in_a_folder_are_warned_of(tmp_path):
    write(tmp_path, ["cat1", "cat2", "dog1", "dog2"], ".png")
    assert "named as several" in " ".join(open_burst([tmp_path]).warnings)


@pytest.mark.parametrize("ending", [".tif", ".png", ".jpg", ".bmp", ".pgm", ".webp"])
@pytest.mark.parametrize("zeroed", [False, True])
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_half_written_picture_is_named(tmp_path, ending, zeroed, share):
    for number, picture in enumerate(np.random.default_rng(0).integers(1, 255, (4, 40, 40), np.uint8)):
        path = tmp_path / f"{number}{ending}"
        tifffile.imwrite(path, picture) if ending == ".tif" else cv2.imwrite(str(path), picture)
    assert not open_clip(tmp_path).warnings
    content = path.read_bytes()
    end = int(share * len(content))
    path.write_bytes(content[:end] + bytes(len(content) - end) * zeroed)
    try:
        read(tmp_path)
        said = " ".join(open_clip(tmp_path).warnings)
    except FileError as error:
        said = str(error)
    assert path.name in said


def test_a_black_bar_under_each_picture_is_not_suspected(tmp_path):
    for number in range(3):
        tifffile.imwrite(tmp_path / f"{number}.tif", np.pad(np.ones((30, 40), np.uint8), ((0, 10), (0, 0))))
    assert not open_clip(tmp_path).warnings
