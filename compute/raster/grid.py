"""Where a raster's pixels lie."""

from dataclasses import dataclass
from typing import Any

from hlsvi.compute.raster.reader import GEO_KEYS, PIXEL_SCALE, TIE_POINT, TRANSFORMATION


@dataclass(frozen=True)
class Grid:
    epsg: int
    transform: tuple[float, ...]  # the six coefficients that take a pixel's corner to the map
    height: int
    width: int

    def __str__(self) -> str:
        across, skew, left, other_skew, down, top = (round(n, 4) + 0 for n in self.transform)
        turned = f", skewed by {skew:g} and {other_skew:g}" if skew or other_skew else ""
        return (
            f"{self.width} x {self.height} pixels of {across:g} x {-down:g} from "
            f"{left:.12g}, {top:.12g} in EPSG:{self.epsg}{turned}"
        )

    @property
    def geo_tags(self) -> dict[int, Any]:
        a, b, c, d, e, f = self.transform
        # Three keys: the model is projected, a pixel is an area, and the CRS's code.
        keys = {GEO_KEYS: (1, 1, 0, 3, 1024, 0, 1, 1, 1025, 0, 1, 1, 3072, 0, 1, self.epsg)}
        if b or d:
            return keys | {TRANSFORMATION: (a, b, 0, c, d, e, 0, f, *[0] * 7, 1)}
        return keys | {PIXEL_SCALE: (a, -e, 0), TIE_POINT: (0, 0, 0, c, f, 0)}
