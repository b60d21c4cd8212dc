"""What the standard demands of the classes that we choose ourselves: secondary captures and parametric maps.

What a header already says stays, also where the class has no place for it, since most programs look there.
"""

from typing import Any

import numpy as np
from pydicom import Dataset, uid
from pydicom.tag import Tag

from clearstack.storage.formats.dicom import Private, frame_count
from clearstack.storage.formats.dicom.encoding import decimals, new_uid, private_block
from clearstack.storage.model.choices import Provenance
from clearstack.storage.model.layout import Array

_MAY_BE_EMPTY = (
    "PatientName",
    "PatientID",
    "PatientBirthDate",
    "PatientSex",
    "StudyDate",
    "StudyTime",
    "StudyID",
    "ReferringPhysicianName",
    "AccessionNumber",
)
_BLACK_IS_ZERO = {"PhotometricInterpretation": "MONOCHROME2", "PresentationLUTShape": "IDENTITY"}
_IDENTITY = {"RescaleSlope": 1, "RescaleIntercept": 0, "RescaleType": "US"}
_SIDES = (
    "BodyPartExamined",
    "AnatomicRegionSequence",
    "ImageLaterality",
    "FrameLaterality",
    "SegmentSequence",
)


def conform(header: Any, provenance: Provenance) -> None:
    """Give the header the class that holds its pixels, and all that this class requires."""
    header.SOPClassUID = _storage_class(header)
    _fill(header, Modality="OT", InstanceNumber=1, **dict.fromkeys(_MAY_BE_EMPTY))
    _fill(header, StudyInstanceUID=new_uid(provenance.source, "study"))
    _name_side(header)
    if "FrameOfReferenceUID" in header:
        _fill(header, PositionReferenceIndicator=None)
    if header.SOPClassUID == uid.ParametricMapStorage:
        _as_map(header, provenance)
        return
    _fill(header, ConversionType="WSD", PatientOrientation=None)
    if "RescaleIntercept" in header:
        _fill(header, **_IDENTITY)
    if header.SOPClassUID != uid.SecondaryCaptureImageStorage:
        _as_capture_of_frames(header)


def _storage_class(header: Any) -> uid.UID:
    if "BitsStored" not in header:
        return uid.ParametricMapStorage
    # Programs look for a geometry in functional groups only where the class has them.
    grouped = (
        "PerFrameFunctionalGroupsSequence" in header and header.PhotometricInterpretation == "MONOCHROME2"
    )
    if frame_count(header) == 1 and not grouped:
        return uid.SecondaryCaptureImageStorage
    if header.SamplesPerPixel > 1:
        return uid.MultiFrameTrueColorSecondaryCaptureImageStorage
    if header.BitsAllocated == 8:
        return uid.MultiFrameGrayscaleByteSecondaryCaptureImageStorage
    return uid.MultiFrameGrayscaleWordSecondaryCaptureImageStorage


def _fill(dataset: Any, **values: Any) -> None:
    """Set those attributes that have no value."""
    for name, value in values.items():
        if name not in dataset or dataset[name].is_empty:
            setattr(dataset, name, value)


def item(**values: Any) -> Any:
    _fill(dataset := Dataset(), **values)
    return dataset


def coded(scheme: str, value: str, meaning: str) -> list[Any]:
    return [item(CodeValue=value, CodingSchemeDesignator=scheme, CodeMeaning=meaning)]


def _name_side(header: Any) -> None:
    """A body part that is not named may be one of a pair. An empty side says that it is unknown."""
    if not any(element.keyword in _SIDES and not element.is_empty for element in header.iterall()):
        _fill(header, Laterality=None)


def _as_capture_of_frames(header: Any) -> None:
    _fill(header, BurnedInAnnotation="YES")  # which cannot be ruled out
    if header.BitsAllocated == 8:  # also where single bits were unpacked
        header.BitsStored, header.HighBit = 8, 7
    if header.SamplesPerPixel == 1:
        header.update(_BLACK_IS_ZERO)
        _fill(header, **_IDENTITY)
    if frame_count(header) > 1 and "FrameIncrementPointer" not in header:
        header.FrameIncrementPointer = Tag("PageNumberVector")
        header.PageNumberVector = list(range(1, frame_count(header) + 1))


def _as_map(header: Any, provenance: Provenance) -> None:
    flavour = "LOCALIZER" if "LOCALIZER" in header.ImageType else "VOLUME"
    header.ImageType = ["DERIVED", "PRIMARY", flavour, "NONE"]
    header.update(_BLACK_IS_ZERO)
    _fill(header, Manufacturer="Clearstack", ManufacturerModelName="Clearstack", DeviceSerialNumber="0")
    _fill(header, SoftwareVersions=provenance.record["version"], ContentQualification="RESEARCH")
    _fill(header, ContentLabel=provenance.action.upper(), ContentDescription=None, ContentCreatorName=None)
    # A result does not depend on when it was made, so the epoch stands for an unknown time.
    _fill(header, ContentDate=header.StudyDate or "19700101", ContentTime=header.StudyTime or "000000")
    # The class allows only NO for annotations. A face cannot be ruled out.
    _fill(header, BurnedInAnnotation="NO", RecognizableVisualFeatures="YES", LossyImageCompression="00")
    _fill(header, NumberOfFrames=1, AcquisitionContextSequence=[], SharedFunctionalGroupsSequence=[Dataset()])
    _fill(header, PerFrameFunctionalGroupsSequence=[Dataset() for _ in range(frame_count(header))])
    _place_frames(header)
    _share(header, "ParametricMapFrameTypeSequence", item(FrameType=header.ImageType))
    if header.get("WindowWidth"):
        _share(header, "FrameVOILUTSequence", _taken(header, "WindowCenter", "WindowWidth", "VOILUTFunction"))
    _map_values(header)
    if not header.get("DimensionIndexSequence"):
        _index_frames(header)
    _list_references(header)


def _taken(header: Any, *names: str) -> Any:
    return item(**{name: header[name].value for name in names if name in header and header[name].VM})


def _has_group(header: Any, name: str) -> bool:
    return (
        name in header.SharedFunctionalGroupsSequence[0] or name in header.PerFrameFunctionalGroupsSequence[0]
    )


def _share(header: Any, name: str, group: Any) -> None:
    """Add a functional group for all frames, unless there is one."""
    if not _has_group(header, name):
        setattr(header.SharedFunctionalGroupsSequence[0], name, [group])


def _place_frames(header: Any) -> None:
    """Even a photograph must lie somewhere. The private block names what stands in for the unknown."""
    measures = _taken(header, "PixelSpacing", "SliceThickness", "SpacingBetweenSlices")
    plane = _taken(header, "ImagePositionPatient", "ImageOrientationPatient")
    doubts = {
        "PixelMeasuresSequence": not ("PixelSpacing" in measures and "SliceThickness" in measures),
        "PlaneOrientationSequence": "ImageOrientationPatient" not in plane,
        "PlanePositionSequence": "ImagePositionPatient" not in plane or frame_count(header) > 1,
    }
    if stand_ins := [name for name, doubt in doubts.items() if doubt and not _has_group(header, name)]:
        private_block(header).add_new(Private.STAND_INS, "LT", " ".join(stand_ins))
    if len(plane) < 2 and "PlanePositionSequence" in stand_ins:  # so that nothing is laid over it
        header.FrameOfReferenceUID = None
    _fill(header, FrameOfReferenceUID=new_uid(header.SeriesInstanceUID), PositionReferenceIndicator=None)
    aspect = header.get("PixelAspectRatio") or (1, 1)
    header.pop("PixelAspectRatio", None)
    spacing = header.get("ImagerPixelSpacing") or decimals(np.divide(aspect, aspect[1]))
    _fill(measures, PixelSpacing=spacing, SliceThickness=1)
    _fill(plane, ImagePositionPatient=[0, 0, 0], ImageOrientationPatient=[1, 0, 0, 0, 1, 0])
    _share(header, "PixelMeasuresSequence", measures)
    _share(header, "PlaneOrientationSequence", _taken(plane, "ImageOrientationPatient"))
    if not _has_group(header, "PlanePositionSequence"):
        normal = np.cross(*np.reshape(plane.ImageOrientationPatient, (2, 3)))
        heights = _heights(header, measures)
        for groups, height in zip(header.PerFrameFunctionalGroupsSequence, heights, strict=True):
            position = decimals(np.array(plane.ImagePositionPatient) + height * normal)
            groups.PlanePositionSequence = [item(ImagePositionPatient=position)]


def _heights(header: Any, measures: Any) -> Array:
    """Of each frame above the first."""
    offsets = np.array(header.get("GridFrameOffsetVector") or [], float).ravel()
    if len(offsets) == frame_count(header):
        return np.asarray(offsets - offsets[0])
    step = 0 if _is_loop(header) else measures.get("SpacingBetweenSlices", measures.SliceThickness)
    return np.arange(frame_count(header)) * float(step)


def _is_loop(header: Any) -> bool:
    return frame_count(header) > 1 and ("FrameTime" in header or "FrameTimeVector" in header)


def _map_values(header: Any) -> None:
    """A map gives the meaning of its values in a mapping, and never by rescaling them."""
    kinds = [element.value for element in header.iterall() if element.keyword == "RescaleType"]
    hounsfield = "HU" in kinds or (header.Modality == "CT" and not kinds)
    for groups in (*header.SharedFunctionalGroupsSequence, *header.PerFrameFunctionalGroupsSequence):
        groups.pop("PixelValueTransformationSequence", None)
        for mapping in groups.get("RealWorldValueMappingSequence", ()):
            for name in ("RealWorldValueFirstValueMapped", "RealWorldValueLastValueMapped"):
                if name in mapping:
                    setattr(mapping, f"DoubleFloat{name}", float(mapping.pop(name).value))
    _share(header, "PixelValueTransformationSequence", item(**_IDENTITY))
    _share(header, "RealWorldValueMappingSequence", _own_mapping(header, hounsfield))


def _own_mapping(header: Any, hounsfield: bool) -> Any:
    """Each value stands for itself."""
    unit = ("[hnsf'U]", "Hounsfield unit") if hounsfield else ("1", "no units")
    limits = np.finfo(f"f{header.BitsAllocated // 8}")
    return item(
        LUTLabel="IDENTITY",
        LUTExplanation="The values as they are stored",
        MeasurementUnitsCodeSequence=coded("UCUM", *unit),
        DoubleFloatRealWorldValueFirstValueMapped=float(limits.min),
        DoubleFloatRealWorldValueLastValueMapped=float(limits.max),
        RealWorldValueSlope=1.0,
        RealWorldValueIntercept=0.0,
    )


def _index_frames(header: Any) -> None:
    """The frames of the file, in their order, are its one dimension."""
    index = "TemporalPositionIndex" if _is_loop(header) else "InStackPositionNumber"
    organization = {"DimensionOrganizationUID": new_uid(header.SOPInstanceUID)}
    pointers = {"DimensionIndexPointer": Tag(index), "FunctionalGroupPointer": Tag("FrameContentSequence")}
    header.DimensionOrganizationSequence = [item(**organization)]
    header.DimensionIndexSequence = [item(**organization, **pointers)]
    for number, groups in enumerate(header.PerFrameFunctionalGroupsSequence, 1):
        _fill(groups, FrameContentSequence=[Dataset()])
        place = {"StackID": "1", "InStackPositionNumber": 1, index: number}
        _fill(groups.FrameContentSequence[0], DimensionIndexValues=number, **place)


def _list_references(header: Any) -> None:
    """A map lists the images that it refers to by their series. An enhanced source calls them evidence."""
    others = []
    for study in (
        *header.get("ReferencedImageEvidenceSequence", ()),
        *header.get("SourceImageEvidenceSequence", ()),
    ):
        series = [
            item(
                SeriesInstanceUID=one.get("SeriesInstanceUID"),
                ReferencedInstanceSequence=one.get("ReferencedSOPSequence"),
            )
            for one in study.get("ReferencedSeriesSequence", ())
        ]
        if study.get("StudyInstanceUID") == header.StudyInstanceUID:
            header.ReferencedSeriesSequence = [*header.get("ReferencedSeriesSequence", ()), *series]
        else:
            others.append(
                item(StudyInstanceUID=study.get("StudyInstanceUID"), ReferencedSeriesSequence=series)
            )
    if others:
        _fill(header, StudiesContainingOtherReferencedInstancesSequence=others)
