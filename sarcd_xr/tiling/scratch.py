"""Arrays that wait on disk, in files without a name.

Such a file goes when its last array does, or with its process, so nothing is ever left behind.
"""

import math
import tempfile
import threading
import weakref
from typing import Any

import dask
import numpy as np

from sarcd_xr.errors import StoreError

#: Arrays share a file up to this size, as a process may keep only so many open.
_FILE_BYTES = 2**32


class _File:
    def __init__(self, folder: str) -> None:
        self.handle = tempfile.TemporaryFile(prefix="sarcd-", dir=folder)  # noqa: SIM115
        self.lock, self.size = threading.Lock(), 0
        weakref.finalize(self, self.handle.close)


#: By folder, the file that is being filled.
_filling = weakref.WeakValueDictionary[str, _File]()


class Stowed:
    """An array on this machine's disk. Sent to another process, it goes onto the disk there."""

    def __init__(self, values: np.ndarray) -> None:
        values = np.ascontiguousarray(values)
        self.shape, self.dtype = values.shape, values.dtype
        folder = str(dask.config.get("temporary-directory", None) or tempfile.gettempdir())
        try:
            file = _filling.get(folder)
            if file is None or file.size > _FILE_BYTES:
                file = _filling[folder] = _File(folder)
            with file.lock:
                self._file, self._offset = file, file.handle.seek(file.size)
                file.handle.write(values.reshape(-1).view(np.uint8).data)
                file.handle.flush()
                file.size += values.nbytes
        except OSError as error:
            raise StoreError(
                f"Cannot keep the regrouped input in {folder} ({error.strerror}). Free space "
                "there, or name another folder in DASK_TEMPORARY_DIRECTORY."
            ) from error

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        raw = np.empty(self.nbytes, np.uint8)
        with self._file.lock:
            self._file.handle.seek(self._offset)
            self._file.handle.readinto(raw.data)
        return np.asarray(raw.view(self.dtype).reshape(self.shape), dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        return Stowed, (np.asarray(self),)
