"""A month is made from every granule that there is for it, whichever of them were asked for."""

import os
from collections.abc import Callable
from datetime import date

import numpy as np

from hlsvi.compute.granule import BANDS, Granule
from hlsvi.compute.inputs.places import LAYOUTS, can_be_listed
from hlsvi.compute.recipe import Recipe
from hlsvi.compute.storage import Store, open_store
from hlsvi.compute.units import Month
from hlsvi.tasks.granules import keys, sightings
from hlsvi.tasks.granules.keys import Keys
from hlsvi.tasks.granules.search import Search
from hlsvi.tasks.granules.selection import Selection


def named_by(selection: Selection, today: date) -> Keys:
    """Tiles with a start and an end name their months outright, empty or not."""
    if not (selection.start and selection.end):
        return np.empty(0, np.int64)
    first = max(selection.start, date(2000, 1, 1))
    span = np.arange(np.datetime64(first, "M"), np.datetime64(min(selection.end, today), "M") + 1)
    return keys.encode(Month(tile, day).id for tile in selection.tiles for day in span.tolist())


def completed(
    asked: Keys, recipe: Recipe, cmr_url: str, open_source: Callable[[str], Store] = open_store
) -> Keys:
    """With the rest of their months' granules: the source's or, if it cannot be listed, NASA's."""
    wanted = keys.distinct(keys.months(asked))
    months = [Month.parse(each) for each in keys.decode(wanted)]
    if not months:
        return asked
    if can_be_listed(recipe.source):
        source = open_source(recipe.source).as_source(recipe.earthdata_secret, recipe.reader_role)
        prefixes = sorted({prefix for month in months for prefix in _prefixes(month)})
        found = keys.encode(sightings.granule_files(source, prefixes))
    else:
        from hlsvi.tasks.granules import cmr  # with its HTTP clients, slow to import

        tiles = sorted({month.tile for month in months})
        found = cmr.find(
            Search(start=months[0].date, end=months[-1].last, tiles=tiles), cmr_url
        ).keys
    return keys.joined(asked, found[keys.among(keys.months(found), wanted)])


def _prefixes(month: Month) -> set[str]:
    """Under which, in any layout, the month's granules lie."""
    found = set()
    for platform in BANDS:
        days = month.date, month.last
        ends = [
            Granule.parse(f"HLS.{platform}.{month.tile}.{day:%Y%j}T000000.v2.0") for day in days
        ]
        for layout in LAYOUTS:
            found.add(os.path.commonprefix([layout(each) + each.id for each in ends]))  # noqa: RUF071
    return found


def members(listed: Keys, month_keys: Keys) -> dict[str, tuple[str, ...]]:
    """By each of these months' IDs, its granules among those listed."""
    granules = listed[~keys.is_month(listed) & keys.among(keys.months(listed), np.sort(month_keys))]
    found: dict[str, list[str]] = {month_id: [] for month_id in keys.decode(month_keys)}
    for month_id, each in zip(
        keys.decode(keys.months(granules)), keys.decode(granules), strict=True
    ):
        found[month_id].append(each)
    return {month_id: tuple(granule_ids) for month_id, granule_ids in found.items()}
