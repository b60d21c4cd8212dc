"""Where tasks run: local threads, a dask cluster, or SLURM jobs."""
