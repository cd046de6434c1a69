"""Small pictures of rasters."""

import warnings

import numpy as np
from numpy.typing import NDArray

_SIDE = 1024  # at most; the archive's thumbnails have 1,000 pixels a side


def step_for(height: int, width: int) -> int:
    """The power of two by which a raster of this size is thinned for its picture."""
    step = 1
    while max(height, width) > _SIDE * step:
        step *= 2
    return step


def jpeg(red_green_blue: NDArray[np.uint8]) -> bytes:
    import rasterio

    shape = dict(zip(("count", "height", "width"), red_green_blue.shape, strict=True))
    with warnings.catch_warnings(action="ignore"), rasterio.MemoryFile(ext="jpg") as memory:
        with memory.open(driver="JPEG", dtype="uint8", **shape) as picture:
            picture.write(red_green_blue)
        return bytes(memory.read())
