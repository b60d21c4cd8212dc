"""The S3 file system, for which a key is never a pattern."""

from typing import Any

from fsspec.asyn import sync
from s3fs import S3FileSystem
from s3fs.core import _error_wrapper


class LiteralFiles(S3FileSystem):  # type: ignore[misc]
    """Asked to delete scan[1].zarr, s3fs itself would delete scan1.zarr. Zarr deletes through it too."""

    async def _expand_path(self, path: str | list[str], recursive: bool = False, *_: Any, **__: Any) -> Any:
        keys = [self._strip_protocol(key) for key in ([path] if isinstance(path, str) else path)]
        return [found for key in keys for found in await self._find(key)] if recursive else keys

    def get_body(self, **request: str) -> bytes:
        """S3fs has no read on a condition. A body that breaks off is asked for again."""

        async def read() -> bytes:
            body = (await self._call_s3("get_object", **request))["Body"]
            try:
                return bytes(await body.read())
            finally:
                body.close()

        return bytes(sync(self.loop, _error_wrapper, read, retries=self.retries))
