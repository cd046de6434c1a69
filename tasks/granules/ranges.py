"""A stored file that is read in parts, which can be fetched ahead in few requests."""

import bisect
import io
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from hlsvi.compute.storage import Store

Span = tuple[int, int]  # the first byte, and the one after the last

_GAP = 8 << 10  # fetching this much for nothing is cheaper than another request
_LONGEST = 32 << 20


def join_neighbours(spans: Iterable[Span]) -> list[Span]:
    joined: list[Span] = []
    for start, end in sorted(spans):
        if joined and start - joined[-1][1] <= _GAP and end - joined[-1][0] <= _LONGEST:
            joined[-1] = joined[-1][0], max(end, joined[-1][1])
        else:
            joined.append((start, end))
    return joined


class RangedFile(io.RawIOBase):
    def __init__(self, store: Store, key: str, size: int) -> None:
        self._store, self._key, self._size, self._position = store, key, size, 0
        self._starts: list[int] = []
        self._held: tuple[bytes, ...] = ()

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = (0, self._position, self._size)[whence] + offset
        return self._position

    @contextmanager
    def holding(self, spans: Iterable[Span]) -> Iterator[None]:
        """Fetch these parts ahead. Any other is fetched when it is read."""
        wanted = join_neighbours((a, b) for a, b in spans if 0 <= a < b <= self._size)
        self._held = self._store.map(self._fetch, wanted)
        self._starts = [start for start, _ in wanted]
        try:
            yield
        finally:
            self._starts, self._held = [], ()

    def read(self, size: int = -1) -> bytes:
        start = self._position
        end = self._size if size < 0 else min(start + size, self._size)
        part = bisect.bisect_right(self._starts, start) - 1
        if part >= 0 and end - self._starts[part] <= len(self._held[part]):
            data = self._held[part][start - self._starts[part] : end - self._starts[part]]
        else:
            data = self._fetch((start, end))
        self._position += len(data)
        return data

    def _fetch(self, span: Span) -> bytes:
        start, end = span
        return self._store.read_range(self._key, start, end - start) if end > start else b""
