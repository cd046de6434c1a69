"""Memory for a granule's compressed tiles, used again for the next granule.

Left to malloc, 3,000 tiles of uneven size fragment the heap, so that a job's memory creeps up, and
fresh pages cost the kernel more than filling them costs us.
"""

import threading

import numpy as np

_CHUNK = 8 << 20


class Arena:
    def __init__(self) -> None:
        self._chunks: list[memoryview] = []
        self._lock = threading.Lock()
        self.reset()

    def reset(self) -> None:
        """Give up all that was taken."""
        self._chunk, self._used = 0, 0

    def take(self, size: int) -> memoryview:
        if size > _CHUNK:  # the overviews of a raster far larger than any granule
            return np.empty(size, np.uint8).data
        with self._lock:
            if self._used + size > _CHUNK:
                self._chunk, self._used = self._chunk + 1, 0
            if self._chunk == len(self._chunks):
                self._chunks.append(np.empty(_CHUNK, np.uint8).data)  # NumPy asks for huge pages
            self._used += size
            return self._chunks[self._chunk][self._used - size : self._used]
