"""Where tasks run: the pool that orders them, and local threads, a dask cluster or SLURM jobs."""
