"""Turns seven open bands into the compressed tiles of nine indices and their overviews."""

import itertools
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import Executor

import numpy as np
from numpy.typing import NDArray

from hlsvi.compute import cog, kernel
from hlsvi.compute.arena import Arena
from hlsvi.compute.errors import Interrupted
from hlsvi.compute.indices import FILL, INDICES
from hlsvi.compute.raster import TILE, Raster

_HALF = TILE // 2
_STACK = (len(INDICES), TILE, TILE)


class Encoder:
    """Works in blocks of 2 x 2 tiles, each of which yields one tile of the first overview.

    Only compressed tiles and the second overview, a sixteenth of the pixels, are ever held whole.
    """

    def __init__(
        self, bands: Sequence[Raster], fmask: Raster, overviews: bool, arena: Arena
    ) -> None:
        arena.reset()
        self._bands, self._fmask, self._arena = bands, fmask, arena
        self._shapes = cog.level_shapes(fmask.height, fmask.width, overviews)
        self._rows, self._columns = -(-fmask.height // TILE), -(-fmask.width // TILE)
        self._blocks = -(-self._rows // 2), -(-self._columns // 2)
        if len(self._shapes) > 2:
            rows, columns = self._blocks
            self._quarter = np.empty((len(INDICES), rows * _HALF, columns * _HALF), np.int16)
        self._all_fill = cog.compress(
            np.full((TILE, TILE), FILL, np.int16), np.empty((TILE, TILE), np.int16), arena
        )
        self._buffers = threading.local()
        self.levels = [[cog.Level.empty(*shape) for shape in self._shapes] for _ in INDICES]

    def run(self, pool: Executor, stopping: Callable[[], bool]) -> Counter[str]:
        """Fill `levels`, and return the CPU seconds of each stage."""

        def block(place: tuple[int, ...]) -> Counter[str]:
            if stopping():
                raise Interrupted("stopped before the granule was finished")
            return self._block(*place)

        places = itertools.product(*map(range, self._blocks))
        tasks = [pool.submit(block, place) for place in places]
        try:
            seconds = sum((task.result() for task in tasks), Counter[str]())
        finally:
            # The caller closes the bands next, so no thread may still be reading them.
            for task in [task for task in tasks if not task.cancel()]:
                task.exception()
        if len(self._shapes) > 2:
            seconds = sum(pool.map(self._small_overviews, range(len(INDICES))), seconds)
            del self._quarter
        return seconds

    def _block(self, block_row: int, block_column: int) -> Counter[str]:
        if not hasattr(self._buffers, "stacks"):
            self._buffers.stacks = np.empty((2, *_STACK), np.int16)
        values, halved = self._buffers.stacks
        seconds: Counter[str] = Counter()
        for down, across in itertools.product((0, 1), (0, 1)):
            row, column = 2 * block_row + down, 2 * block_column + across
            corner = halved[:, down * _HALF :, across * _HALF :][:, :_HALF, :_HALF]
            if row >= self._rows or column >= self._columns:
                corner[:] = FILL
                continue
            started = time.thread_time()
            bands, fmask = self._read(row, column)
            read = time.thread_time()
            kernel.compute(bands, fmask, values)
            computed = time.thread_time()
            self._keep(values, 0, row, column)
            if len(self._shapes) > 1:
                _halve(values, corner)
            seconds.update(
                read=read - started, indices=computed - read, encode=time.thread_time() - computed
            )
        started = time.thread_time()
        if len(self._shapes) > 1:
            self._keep(halved, 1, block_row, block_column)
        if len(self._shapes) > 2:
            target = self._quarter[:, block_row * _HALF :, block_column * _HALF :]
            _halve(halved, target[:, :_HALF, :_HALF])
        seconds.update(encode=time.thread_time() - started)
        return seconds

    def _read(self, row: int, column: int) -> tuple[list[NDArray[np.int16]], NDArray[np.uint8]]:
        # Bands are read even under full cloud: a damaged one must fail, wherever the damage is.
        fmask = self._fmask.tile(row, column)
        fmask[self._fmask.height - row * TILE :] = 0xFF
        fmask[:, self._fmask.width - column * TILE :] = 0xFF
        return [band.tile(row, column) for band in self._bands], fmask

    def _keep(self, stack: NDArray[np.int16], level: int, row: int, column: int) -> None:
        work = np.empty((TILE, TILE), np.int16)
        for levels, tile in zip(self.levels, stack, strict=True):
            levels[level].set(row, column, self._compress(tile, work))

    def _compress(self, tile: NDArray[np.int16], work: NDArray[np.int16]) -> memoryview:
        if tile[0, 0] == FILL and tile.max() == FILL == tile.min():
            return self._all_fill
        return cog.compress(tile, work, self._arena)

    def _small_overviews(self, number: int) -> Counter[str]:
        started = time.thread_time()
        pixels = self._quarter[number]
        tile, work = np.empty((2, TILE, TILE), np.int16)
        for level in self.levels[number][2:]:
            for top in range(0, level.height, TILE):
                for left in range(0, level.width, TILE):
                    part = pixels[top : top + TILE, left : left + TILE]
                    tile[:] = FILL
                    tile[: part.shape[0], : part.shape[1]] = part
                    level.set(top // TILE, left // TILE, self._compress(tile, work))
            pixels = pixels[::2, ::2]
        return Counter(encode=time.thread_time() - started)


def _halve(stack: NDArray[np.int16], out: NDArray[np.int16]) -> None:
    # Every second pixel of every second row. Narrowing pairs is vectorised; a stride of 2 is not.
    np.copyto(out, stack.view("<i4")[:, ::2], casting="unsafe")
