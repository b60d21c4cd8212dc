"""A file is read by its content, or refused by the name of its format."""

import gzip
import io
import shutil
import struct
from fractions import Fraction
from pathlib import Path

import av
import cv2
import h5py
import imagecodecs
import nibabel
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

import videos
from clearstack.storage.formats.reading import as_shown, open_burst, open_clip
from clearstack.storage.formats.table import holds_picture, picture_format, recognize
from clearstack.storage.model.errors import FileError
from scans import write_series

FRAMES = videos.pictures(3)
RGB, GREY = FRAMES[0], FRAMES[0, ..., 0].copy()
DEEP = GREY * np.uint16(257)


def read(path):
    return np.squeeze([np.dstack(frame.planes) for frame in as_shown(open_clip(path)).frames()])


def put(path, content):
    path.write_bytes(content)
    return path


def saved(save):
    save(file := io.BytesIO())
    return file.getvalue()


def by_pillow(name, frames=(RGB,), **options):
    first, *rest = map(Image.fromarray, frames)
    options |= {"save_all": True, "append_images": rest} if rest else {}
    return saved(lambda file: first.save(file, name, **options))


def by_ffmpeg(codec, pixels):
    encoder = av.CodecContext.create(codec, "w")
    encoder.width, encoder.height, encoder.pix_fmt, encoder.time_base = 64, 48, pixels, Fraction(1)
    frame = av.VideoFrame.from_ndarray(RGB, "rgb24").reformat(format=pixels)
    return b"".join(map(bytes, encoder.encode(frame) + encoder.encode()))


def hdf5(file, **options):
    with h5py.File(file, "w", **options) as opened:
        opened["data"] = DEEP


def netcdf(file):
    with scipy.io.netcdf_file(file, "w") as opened:
        opened.createDimension("x", 4)
        opened.createVariable("data", "f", ("x", "x"))[:] = 1
        opened.flush()
        return file.getvalue()


def fits():
    cards = {"SIMPLE": "T", "BITPIX": 16, "NAXIS": 2, "NAXIS1": 64, "NAXIS2": 48}
    header = "".join(f"{key:8}= {value:>20}".ljust(80) for key, value in cards.items()) + "END"
    return header.ljust(2880).encode() + GREY.astype(">i2").tobytes().ljust(3 * 2880, b"\0")


def psd(mode=3, resources=b""):
    header = struct.pack(">4sH6xHIIHHII", b"8BPS", 1, 3, 48, 64, 8, mode, 0, len(resources))
    return header + resources + bytes(6) + np.moveaxis(RGB, 2, 0).tobytes()


def ser(values):
    header = struct.pack("<14s7I", b"LUCAM-RECORDER", 0, 0, 0, 64, 48, 8 * values.itemsize, 1)
    return header.ljust(178, b"\0") + values.tobytes()


def boxes(brands):
    return struct.pack(">I", 8 + len(brands)) + b"ftyp" + brands + b"\0\0\1\0meta" + bytes(248)


NIFTI = nibabel.Nifti1Image(DEEP.T, np.eye(4)).to_bytes()
READ = {
    "png": (by_pillow("PNG"), RGB),
    "bmp": (by_pillow("BMP"), RGB),
    "ppm": (by_pillow("PPM"), RGB),
    "webp": (by_pillow("WEBP", lossless=True), RGB),
    "jpeg": (jpeg := by_pillow("JPEG"), np.asarray(Image.open(io.BytesIO(jpeg)))),
    "tiff": (saved(lambda file: tifffile.imwrite(file, FRAMES)), FRAMES),
    "bigtiff": (saved(lambda file: tifffile.imwrite(file, DEEP, bigtiff=True, byteorder=">")), DEEP),
    "npy": (saved(lambda file: np.save(file, FRAMES)), FRAMES),
    "hdf5": (saved(hdf5), DEEP),
    "hdf5 after a user's block": (saved(lambda file: hdf5(file, userblock_size=1024)), DEEP),
    "nifti": (NIFTI, DEEP),
    "nifti 2": (nibabel.Nifti2Image(DEEP.T, np.eye(4)).to_bytes(), DEEP),
    "compressed nifti": (gzip.compress(NIFTI), DEEP),
    "animated png": (by_pillow("PNG", FRAMES), FRAMES),
}


@pytest.mark.parametrize(
    "name", ["a", "a.dat", "a.jpg", "a.png", "a.tif", "a.mp4", "a.npy", "a.dcm", "a.nef", "a.nii"]
)
@pytest.mark.parametrize("kind", READ)
def test_the_content_chooses_the_reader(tmp_path, kind, name):
    content, truth = READ[kind]
    np.testing.assert_array_equal(read(put(tmp_path / name, content)), truth)


def test_the_voxels_of_a_nifti_pair_may_start_like_another_format(tmp_path):
    values = GREY.copy()
    values[0, :4] = list(b"II*\0")
    nibabel.Nifti1Pair(values.T, np.eye(4)).to_filename(tmp_path / "a.img")
    np.testing.assert_array_equal(read(tmp_path / "a.img"), values)


@pytest.mark.parametrize("name", ["a", "a.dat", "a.raw", "a.jpg", "a.png", "a.npy"])
@pytest.mark.parametrize("ending", [".mp4", ".mkv", ".avi", ".ts", ".h264", ".flv"])
def test_a_video_is_read_under_any_name(tmp_path, ending, name):
    truth = read(path := videos.write(tmp_path / f"in{ending}", videos.pictures()))
    assert len(truth) == 10
    np.testing.assert_array_equal(read(path.rename(tmp_path / name)), truth)


def test_a_slice_named_like_a_picture_stays_in_its_series(tmp_path):
    volume = np.int16(FRAMES[..., 0])
    path = write_series(tmp_path / "in", volume)[1]
    path.rename(path.with_suffix(".jpg"))
    np.testing.assert_array_equal(read(tmp_path / "in"), volume)


def test_only_hdf5_has_datasets(tmp_path):
    put(tmp_path / "a.h5", READ["npy"][0])
    with pytest.raises(FileError, match="only HDF5"):
        open_clip(tmp_path / "a.h5:/data")


def raw_behind_a_preview(path):
    camera = [(271, "s", 0, "Maker"), (50706, "B", 4, (1, 4, 0, 0))]
    mosaic = [(33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2))]
    with tifffile.TiffWriter(path) as file:
        file.write(RGB[::4, ::4], subfiletype=1, subifds=1, extratags=camera, metadata=None)
        file.write(DEEP, photometric="cfa", extratags=mosaic, metadata=None)
    return path


@pytest.mark.parametrize("name", ["a", "a.tif", "a.jpg"])
def test_raw_that_looks_like_a_tiff_is_developed(tmp_path, name):
    truth = read(raw_behind_a_preview(tmp_path / "a.dng"))
    assert truth.shape == RGB.shape
    np.testing.assert_array_equal(read(raw_behind_a_preview(tmp_path / name)), truth)


def test_a_camera_s_tiff_is_raw_only_under_the_name_of_raw(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", RGB, extratags=[(271, "s", 0, "Maker")])
    np.testing.assert_array_equal(read(path), RGB)
    with pytest.raises(FileError, match=r"camera RAW.*DNG"):
        open_clip(path.rename(tmp_path / "a.3fr"))


UNMERGED = b"8BIM\x04\x21\0\0" + struct.pack(">II", 6, 1) + bytes(2)
REFUSED = [
    ("HEIC", boxes(b"heic\0\0\0\0mif1heic")),
    ("AVIF", boxes(b"mif1\0\0\0\0mif1avif")),
    ("AVIF", imagecodecs.avif_encode(RGB)),
    ("AVIF", imagecodecs.avif_encode(FRAMES)),
    ("JPEG XL", imagecodecs.jpegxl_encode(RGB)),
    ("JPEG 2000", imagecodecs.jpeg2k_encode(DEEP >> 4, bitspersample=12)),
    ("JPEG 2000", imagecodecs.jpeg2k_encode(DEEP.view("i2"))),
    ("more than 8 bits", imagecodecs.jpeg8_encode(DEEP >> 4, lossless=True, bitspersample=12)),
    ("animated WebP", by_pillow("WEBP", FRAMES)),
    ("FITS", fits()),
    ("Radiance HDR", cv2.imencode(".hdr", np.float32(RGB))[1].tobytes()),
    ("PFM", cv2.imencode(".pfm", np.float32(RGB))[1].tobytes()),
    ("PSD", psd(mode=9)),
    ("PSD", psd(resources=UNMERGED)),
    ("ICO", by_pillow("ICO")),
    ("PDF", by_pillow("PDF")),
    ("SER", ser(DEEP)),
    ("camera RAW", b"II\x1a\0\0\0HEAPCCDR" + DEEP.tobytes()),
    ("DM3", struct.pack(">IIIBBI", 3, 999, 1, 1, 0, 14) + DEEP.tobytes()),
    ("DM4", struct.pack(">IQIBBQ", 4, 999, 1, 1, 0, 14) + DEEP.tobytes()),
    ("CZI", b"ZISRAWFILE" + bytes(99)),
    ("ND2", b"\xda\xce\xbe\x0a" + bytes(99)),
    ("LIF", struct.pack("<IIBI", 0x70, 99, 0x2A, 47) + bytes(99)),
    ("NetCDF", netcdf(io.BytesIO())),
    ("MAT", saved(lambda file: scipy.io.savemat(file, {"data": GREY}))),
    ("MAT", b"MATLAB 7.3 MAT-file" + saved(lambda file: hdf5(file, userblock_size=512))[19:]),
    ("npz", saved(lambda file: np.savez(file, data=GREY))),
    ("gzip", gzip.compress(GREY.tobytes())),
]


@pytest.mark.parametrize("name", ["a", "a.jpg", "a.mp4"])
@pytest.mark.parametrize(("called", "content"), REFUSED, ids=[called for called, _ in REFUSED])
def test_what_is_not_read_exactly_is_refused_by_its_name(tmp_path, called, content, name):
    with pytest.raises(FileError) as refusal:
        open_clip(put(tmp_path / name, content))
    cause, _, advice = str(refusal.value).removeprefix(str(tmp_path)).partition(": ")
    assert called in cause
    assert advice
    assert "video" not in cause


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.nc", saved(hdf5), "NetCDF"),
        ("a.csv", b"1,2,3\n" * 99, "is text:"),
        ("a.txt", b"1 2 3\n" * 999, "is text:"),
        ("a.raw", DEEP.tobytes(), "no header"),
        ("a.img", DEEP.tobytes(), "no header"),
        ("a.hdr", nibabel.Nifti1Pair.header_class().binaryblock, "beside its .img"),
        ("a.png", b"", "is empty:"),
        ("a.png", bytes(999), "damaged or not a picture"),
        ("a.tga", b"", "TGA"),
        ("a.xyz", DEEP.tobytes(), "does not know"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_where_the_content_does_not_tell_the_ending_does(tmp_path, name, content, cause):
    with pytest.raises(FileError, match=cause):
        open_clip(put(tmp_path / name, content))


EXACT = {
    **{f"a.{name.lower()}": (by_pillow(name), RGB) for name in ("TGA", "SGI", "PCX", "DDS")},
    "a.jp2": (by_pillow("JPEG2000"), RGB),
    "deep.jp2": (imagecodecs.jpeg2k_encode(DEEP), DEEP),
    "a.jls": (imagecodecs.jpegls_encode(GREY), GREY),
    "a.dpx": (by_ffmpeg("dpx", "rgb24"), RGB),
    "a.pam": (by_ffmpeg("pam", "rgb24"), RGB),
    "a.psd": (psd(), RGB),
    "a.ser": (ser(GREY), GREY),
}


@pytest.mark.parametrize("name", EXACT)
def test_a_still_that_ffmpeg_gives_exactly_is_read(tmp_path, name):
    content, truth = EXACT[name]
    np.testing.assert_array_equal(read(put(tmp_path / name, content)), truth)


def test_a_gif_gives_all_its_frames(tmp_path):
    greys = FRAMES[..., 0]
    np.testing.assert_array_equal(read(put(tmp_path / "a.png", by_pillow("GIF", greys)))[..., 0], greys)


@pytest.mark.parametrize("name", ["a.mjpeg", "a.jpg", "a.png", "a.pgm", "a"])
@pytest.mark.parametrize("kind", ["JPEG", "PNG", "PPM", "BMP"])
def test_pictures_in_a_row_never_give_only_the_first(tmp_path, kind, name):
    path = put(tmp_path / name, b"".join(by_pillow(kind, [frame]) for frame in FRAMES))
    if recognize(path)[0].name == "video":
        assert np.abs(read(path) - FRAMES.astype(int)).mean() <= 10 * (kind == "JPEG")
    else:
        assert name not in ("a", "a.mjpeg")
        with pytest.raises(FileError, match="several pictures"):
            open_clip(path)


def test_what_a_camera_adds_to_a_jpeg_is_named(tmp_path):
    with_preview = open_clip(put(tmp_path / "a.jpg", by_pillow("MPO", [RGB, RGB[::2, ::2]])))
    assert (len(with_preview.notes), with_preview.warnings) == (1, [])
    (warning,) = open_clip(put(tmp_path / "b.jpg", by_pillow("MPO", FRAMES[:2]))).warnings
    assert "only the first" in warning


def test_a_frame_among_others_is_known_by_its_content(tmp_path):
    for name in ("1.jpg", "2"):
        path = put(tmp_path / name, READ["png"][0])
        assert holds_picture(path)
        assert picture_format(path).name == "png"
    unread = {"HEIC": REFUSED[0][1], "FITS": fits(), "SGI": EXACT["a.sgi"][0]}
    for called, content in unread.items():
        path = put(tmp_path / "3.bin", content)
        assert holds_picture(path)
        with pytest.raises(FileError, match=called):
            picture_format(path)
    with pytest.raises(FileError, match="animation"):
        picture_format(put(tmp_path / "4.png", READ["animated png"][0]))
    assert not holds_picture(put(tmp_path / "5.txt", b"notes"))
    assert not holds_picture(videos.write(tmp_path / "6.mp4", FRAMES))


def test_a_shot_of_a_burst_is_refused_by_its_name(tmp_path):
    shots = [put(tmp_path / "1.png", READ["png"][0]), put(tmp_path / "2.heic", REFUSED[0][1])]
    with pytest.raises(FileError, match="HEIC"):
        open_burst(shots)


def test_a_folder_skips_no_picture(tmp_path):
    for frame, name in zip(FRAMES, ("1.png", "2.jpg", "3"), strict=True):
        put(tmp_path / name, by_pillow("PNG", [frame]))
    np.testing.assert_array_equal(read(tmp_path), FRAMES)
    put(tmp_path / "4.heic", REFUSED[0][1])
    with pytest.raises(FileError, match=r"4.heic is HEIC"):
        open_clip(tmp_path)


@pytest.mark.parametrize("name", ["a.tif", "a.tga", "a.pcx", "a.gif"])
def test_a_sound_picture_with_a_palette_has_its_colours_and_no_warning(tmp_path, name):
    picture = Image.fromarray(np.random.default_rng(0).integers(0, 256, (16, 24, 3), np.uint8)).quantize()
    picture.save(tmp_path / name)
    clip = as_shown(open_clip(tmp_path / name))
    np.testing.assert_array_equal(np.dstack(next(clip.frames()).planes[:3]), picture.convert("RGB"))
    assert not clip.warnings


def test_analyze_is_refused_by_its_name(tmp_path):
    nibabel.AnalyzeImage(np.ones((8, 8, 4), np.int16), np.eye(4)).to_filename(tmp_path / "a.hdr")
    with pytest.raises(FileError, match="is Analyze"):
        open_clip(tmp_path / "a.hdr")


@pytest.mark.parametrize("name", ["", "a.dcm", "a.nrrd"])
@pytest.mark.parametrize("kind", ["zip", "tar", "gztar", "bztar", "xztar"])
def test_an_archive_is_to_be_unpacked(tmp_path, kind, name):
    (tmp_path / "in").mkdir()
    put(tmp_path / "in" / "P1 2.dcm", READ["png"][0])  # a tar then starts like a PBM
    path = Path(shutil.make_archive(tmp_path / "a", kind, tmp_path / "in", "P1 2.dcm"))
    with pytest.raises(FileError, match="unpack"):
        open_clip(path.rename(tmp_path / (name or path.name)))


@pytest.mark.parametrize("name", ["a.zip", "a.tar", "a.7z", "a.RAR"])
def test_an_archive_is_known_by_its_name_too(tmp_path, name):
    for path in (put(tmp_path / name, DEEP.tobytes()), tmp_path):
        with pytest.raises(FileError, match=r": unpack "):
            open_clip(path)
