"""DICOM series, through pydicom."""
