"""Turns layers that are computed a tile at a time into compressed tiles, with their overviews."""

import itertools
import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Executor

import numpy as np
from numpy.typing import NDArray

from hlsvi.compute.errors import Interrupted
from hlsvi.compute.raster import cog
from hlsvi.compute.raster.reader import TILE
from hlsvi.compute.raster.samples import FILL, Samples
from hlsvi.compute.stopwatch import Stopwatch
from hlsvi.compute.storage.arena import Arena

MOST_LAYERS = 9
_HALF, _QUARTER = TILE // 2, TILE // 4

# Takes a tile's row and column, and puts each layer's pixels in a stack of MOST_LAYERS tiles.
Paint = Callable[[int, int, NDArray[np.int16]], None]


class Workspace(threading.local):
    """Each thread's buffers, kept from granule to granule."""

    def __init__(self, compress_harder: bool) -> None:
        self.compressor = cog.Compressor(compress_harder)
        self.values, self.halved = np.empty((2, MOST_LAYERS, TILE, TILE), np.int16)


class Pyramids:
    """Works in blocks of 2 x 2 tiles, each of which yields one tile of an overview at 1/2.

    Only compressed tiles and the overview at 1/4, a sixteenth of the pixels, are ever held whole.
    """

    def __init__(
        self,
        layers: Sequence[Samples],
        shape: tuple[int, int],
        paint: Paint,
        first_overview: int | None,
        space: Workspace,
        arena: Arena,
        watch: Stopwatch,
    ) -> None:
        self._layers, self._paint, self._stage = layers, paint, watch.stage
        self._space, self._arena = space, arena
        self.levels = [cog.empty_levels(*shape, first_overview) for _ in layers]
        self._steps = [level.step for level in self.levels[0]]
        self._rows, self._columns = (-(-side // TILE) for side in shape)
        self._blocks = -(-self._rows // 2), -(-self._columns // 2)
        quarters = (
            len(layers) * (self._steps[-1] >= 4),
            self._rows * _QUARTER,
            self._columns * _QUARTER,
        )
        self._quarters = np.ndarray(quarters, np.int16, arena.claim(2 * math.prod(quarters)))

    def run(self, pool: Executor, stopping: Callable[[], bool]) -> None:
        """Fill `levels`, whose tiles are good until the arena is reset."""

        def block(place: tuple[int, ...]) -> None:
            if stopping():
                raise Interrupted("stopped before the granule was finished")
            self._block(*place)

        tasks = [
            pool.submit(block, place) for place in itertools.product(*map(range, self._blocks))
        ]
        try:
            for task in tasks:
                task.result()
        finally:
            # The caller closes the bands next, so no thread may still be reading them.
            for task in [task for task in tasks if not task.cancel()]:
                task.exception()
        list(pool.map(self._small_overviews, self._quarters, self.levels, self._layers))

    def _block(self, block_row: int, block_column: int) -> None:
        count = len(self._layers)
        values, halved = self._space.values[:count], self._space.halved[:count]
        for down, across in itertools.product((0, 1), (0, 1)):
            row, column = 2 * block_row + down, 2 * block_column + across
            corner = halved[:, down * _HALF :, across * _HALF :][:, :_HALF, :_HALF]
            if row >= self._rows or column >= self._columns:
                corner[:] = FILL
                continue
            self._paint(row, column, self._space.values)
            with self._stage("encode"):
                self._keep(values, 0, row, column)
                if 2 in self._steps:
                    _shrink(values, 2, corner)
                if len(self._quarters):
                    place = self._quarters[:, row * _QUARTER :, column * _QUARTER :]
                    _shrink(values, 4, place[:, :_QUARTER, :_QUARTER])
        if 2 in self._steps:
            with self._stage("encode"):
                self._keep(halved, 1, block_row, block_column)

    def _keep(self, stack: NDArray[np.int16], level: int, row: int, column: int) -> None:
        for levels, samples, tile in zip(self.levels, self._layers, stack, strict=True):
            kept = self._space.compressor.compress(tile, samples, self._arena)
            levels[level].set(row, column, kept)

    def _small_overviews(
        self, pixels: NDArray[np.int16], levels: list[cog.Level], samples: Samples
    ) -> None:
        tile = self._space.values[0]
        with self._stage("encode"):
            for level in (level for level in levels if level.step >= 4):
                for top, left in itertools.product(
                    range(0, level.height, TILE), range(0, level.width, TILE)
                ):
                    part = pixels[top : top + TILE, left : left + TILE]
                    tile[:] = FILL
                    tile[: part.shape[0], : part.shape[1]] = part
                    kept = self._space.compressor.compress(tile, samples, self._arena)
                    level.set(top // TILE, left // TILE, kept)
                pixels = pixels[::2, ::2]


def _shrink(pixels: NDArray[np.int16], step: int, out: NDArray[np.int16]) -> None:
    # Every `step`th pixel of every `step`th row. Narrowing is vectorised; a stride is not.
    np.copyto(out, pixels.view(f"<i{2 * step}")[..., ::step, :], casting="unsafe")
