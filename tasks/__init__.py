"""Arrays in, arrays out: the stages of restoration. Nothing here knows of files or dask."""
