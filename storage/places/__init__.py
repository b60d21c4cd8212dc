"""Where files lie, on a disk or in S3, and the small ones that are read whole."""
