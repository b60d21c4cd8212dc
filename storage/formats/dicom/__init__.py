"""DICOM series, through pydicom."""

DICOM_MAKER = "CLEARSTACK"  # in the head of each DICOM file that Clearstack writes
