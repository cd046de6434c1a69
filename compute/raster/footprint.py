"""The outline of a granule's data, in longitude and latitude."""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Point = tuple[float, float]

_SLIVER = 2e-4  # a corner that cuts off less than this share of the area is a pixel's step


def outline(has_data: NDArray[np.bool_], placing: Sequence[float], epsg: int) -> list[Point]:
    """Clockwise, as ECHO10 wants. Across the antimeridian, longitudes go on past 180."""
    from rasterio.warp import transform

    rows = np.flatnonzero(has_data.any(axis=1))
    lefts = has_data.argmax(axis=1)[rows]
    rights = has_data.shape[1] - has_data[:, ::-1].argmax(axis=1)[rows]
    corners = {
        (float(column), float(row + down))
        for columns, down in itertools.product((lefts, rights), (0, 1))
        for column, row in zip(columns, rows, strict=True)
    }
    columns, lines = np.array(_simplified(_hull(sorted(corners)))).T
    a, b, c, d, e, f = placing[:6]
    east, north = a * columns + b * lines + c, d * columns + e * lines + f
    longitudes, latitudes = transform(f"EPSG:{epsg}", "EPSG:4326", east, north)
    if max(longitudes) - min(longitudes) > 180:
        longitudes = [longitude % 360 for longitude in longitudes]
    ring = list(zip(longitudes, latitudes, strict=True))
    return ring if _turn(*ring[:3]) < 0 else ring[::-1]


def split_at_antimeridian(ring: list[Point]) -> list[list[Point]]:
    if max(longitude for longitude, _ in ring) <= 180:
        return [ring]
    west: list[Point] = []
    east: list[Point] = []
    for (x, y), (next_x, next_y) in itertools.pairwise([*ring, ring[0]]):
        if x <= 180:
            west.append((x, y))
        if x >= 180:
            east.append((x - 360, y))
        if (x - 180) * (next_x - 180) < 0:
            crossing = y + (next_y - y) * (180 - x) / (next_x - x)
            west.append((180, crossing))
            east.append((-180, crossing))
    return [part for part in (west, east) if len(part) >= 3]


def _turn(first: Point, second: Point, third: Point) -> float:
    """Twice the triangle's area; negative if the points run clockwise."""
    (x, y), (x2, y2), (x3, y3) = first, second, third
    return (x2 - x) * (y3 - y) - (y2 - y) * (x3 - x)


def _hull(ordered: list[Point]) -> list[Point]:
    hull: list[Point] = []
    for points in (ordered, ordered[::-1]):
        side: list[Point] = []
        for point in points:
            while len(side) > 1 and _turn(side[-2], side[-1], point) <= 0:
                side.pop()
            side.append(point)
        hull += side[:-1]
    return hull


def _simplified(ring: list[Point]) -> list[Point]:
    area = sum(_turn(ring[0], *edge) for edge in itertools.pairwise(ring))
    while len(ring) > 4:
        cuts = [
            _turn(ring[at - 1], ring[at], ring[(at + 1) % len(ring)]) for at in range(len(ring))
        ]
        if min(cuts) > _SLIVER * area:
            break
        del ring[cuts.index(min(cuts))]
    return ring
