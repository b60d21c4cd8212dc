"""CT phantoms with a known truth, and DICOM files as scanners write them."""

import imagecodecs
import numpy as np
import pydicom
from pydicom import Dataset, uid
from pydicom.encaps import encapsulate

from clearstack.storage.formats.reading import open_clip

PADDING = -3024
ENCODERS = {
    uid.JPEGLosslessSV1: lambda plane: imagecodecs.jpeg8_encode(plane, lossless=True, bitspersample=16),
    uid.JPEGLSLossless: imagecodecs.jpegls_encode,
    uid.JPEG2000Lossless: lambda plane: imagecodecs.jpeg2k_encode(plane, codecformat="j2k", reversible=True),
}


def radius(side):
    return np.hypot(*(np.indices((side, side)) - (side - 1) / 2))


def ct_noise(shape, sigma, seed=0):
    """As back-projection with a Hann filter leaves it."""
    frequency = np.hypot(np.fft.fftfreq(shape[-2])[:, None], np.fft.fftfreq(shape[-1]))
    response = np.sqrt(frequency) * np.cos(np.pi * frequency.clip(max=0.5)) ** 2
    noise = np.fft.ifft2(np.fft.fft2(np.random.default_rng(seed).normal(size=shape)) * response).real
    return (sigma * noise / noise.std()).astype(np.float32)


def phantom(slices=16, side=160):
    """A body of 40 HU in air, with an insert of bone and one of fat."""
    plane = np.where(radius(side) < 0.4 * side, 40.0, -1000.0)
    for shift, value in ((side // 5, 700), (-side // 5, -100)):
        plane[np.roll(radius(side), shift, 1) < 0.11 * side] = value
    return np.repeat(plane[None], slices, 0).astype(np.float32)


def values(*shape):
    return np.random.default_rng(0).integers(-1000, 2000, shape).astype(np.int16)


def header(stored, **tags):
    file = Dataset()
    file.SOPClassUID, file.SOPInstanceUID = uid.CTImageStorage, uid.generate_uid()
    file.StudyInstanceUID, file.SeriesInstanceUID, file.FrameOfReferenceUID = "1.2.3", "1.2.3.4", "1.2.3.5"
    file.SpecificCharacterSet, file.PatientName, file.PatientID = "ISO_IR 100", "Fantôme^Test", "42"
    file.Modality, file.SeriesNumber, file.ImageType = "CT", 2, ["ORIGINAL", "PRIMARY", "AXIAL"]
    file.set_pixel_data(stored, tags.pop("colours", "MONOCHROME2"), 8 * stored.itemsize)
    for name, value in tags.items():
        setattr(file, name, value)
    return file


def write_series(folder, volume, *, heights=None, slopes=None, shear=0.0, syntax=None, prefix="", **tags):
    """With names and instance numbers that are out of order, and no extensions."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = []
    for z, number in enumerate(np.random.default_rng(1).permutation(len(volume))):
        height, slope = 2.5 * z if heights is None else heights[z], 1 if slopes is None else slopes[z]
        stored = np.rint((volume[z] + 1024.0) / slope).astype(np.uint16 if syntax in ENCODERS else np.int16)
        place = {"ImagePositionPatient": [-10, 5 + shear * height, 100 + height], "PixelSpacing": [0.5, 0.75]}
        place |= {"ImageOrientationPatient": [1, 0, 0, 0, 1, 0], "InstanceNumber": int(number)}
        file = header(stored, RescaleSlope=slope, RescaleIntercept=-1024, **place | tags)
        if syntax in ENCODERS:
            file.PixelData = encapsulate([bytes(ENCODERS[syntax](stored))])
            file["PixelData"].VR = "OB"
        if syntax == uid.RLELossless:
            file.compress(syntax)
        elif syntax:
            file.file_meta.TransferSyntaxUID = syntax
        paths.append(folder / f"{prefix}IM{number}")
        file.save_as(paths[-1], enforce_file_format=True)
    return paths


def read_series(folder):
    """With pydicom alone: the files from foot to head, and their real values."""
    files = sorted(map(pydicom.dcmread, folder.iterdir()), key=lambda file: file.ImagePositionPatient[2])
    return files, np.array([f.pixel_array * float(f.RescaleSlope) + float(f.RescaleIntercept) for f in files])


def read(path, **options):
    """(frame, y, x), or (frame, y, x, channel), as Clearstack reads them."""
    pixels = np.stack([np.dstack(frame.planes) for frame in open_clip(path, **options).frames()])
    return pixels[..., 0] if pixels.shape[-1] == 1 else pixels
