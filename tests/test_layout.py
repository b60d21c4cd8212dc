import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
FORMATS = {
    "av",
    "h5py",
    "imagecodecs",
    "nibabel",
    "numcodecs",
    "PIL",
    "pydicom",
    "rawpy",
    "s3fs",
    "tifffile",
    "zarr",
}
RUNNING = {"dask", "dask_jobqueue", "distributed", "rich", "typer", "xarray"}
KERNELS = {"llvmlite", "numba"}


def imports(folder, *, but=()):
    for path in (path for path in (ROOT / folder).rglob("*.py") if path.name not in but):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), (
                    f"{path} has a relative import, which this cannot follow"
                )
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from (f"{prefix}{alias.name}".split(".") for alias in node.names)


@pytest.mark.parametrize("folder", ["tasks", "storage"])
def test_the_lower_folders_keep_to_themselves(folder):
    assert {name[1] for name in imports(folder) if name[0] == "clearstack"} == {folder}


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [("tasks", FORMATS | RUNNING), ("storage", KERNELS | RUNNING), ("pipeline", KERNELS | FORMATS)],
)
def test_each_folder_has_only_the_libraries_of_its_job(folder, forbidden):
    assert not {name[0] for name in imports(folder)} & forbidden


def test_of_the_tasks_only_the_compile_cache_touches_files():
    used = {name[0] for name in imports("tasks", but=("cache.py", "threads.py"))}
    assert not used & {"io", "os", "pathlib", "sys"}
