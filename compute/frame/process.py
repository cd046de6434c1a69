"""`hlsvi process`: makes a class's products here and now, after the inputs that they lack."""

import dataclasses
import threading
from collections.abc import Callable, Sequence
from typing import Any

from hlsvi.compute.documents import timestamp, utc_now
from hlsvi.compute.frame import chain, manifest
from hlsvi.compute.frame.chain import THERE, Standing
from hlsvi.compute.frame.pipeline import make_products
from hlsvi.compute.frame.plan import Item, Receipt
from hlsvi.compute.products import ProductClass
from hlsvi.compute.recipe import Recipe
from hlsvi.compute.storage import open_store


def process(
    items: Sequence[Item],
    recipe: Recipe,
    stop: threading.Event,
    report: Callable[[ProductClass, Receipt], None],
    **options: Any,
) -> dict[str, Standing]:
    """Returns how each unit stands. Once `stop` is set, the rest are left out."""
    product, standings = recipe.product, dict[str, Standing]()

    def note(receipt: Receipt) -> None:
        standings[receipt.granule_id] = _standing_after(receipt)
        report(product, receipt)

    done = {item for item in items if product.inputs and _is_done(recipe, item)}
    inputs: dict[str, Standing] = {}
    if product.inputs:
        needed = [
            each for item in items if item not in done for each in chain.inputs_of(product, item)
        ]
        upstream = dataclasses.replace(recipe, product=product.inputs)
        inputs = process(needed, upstream, stop, report, **options)
    ready = []
    for item in () if stop.is_set() else items:
        judged = item if item in done else chain.judge(product, item, inputs)
        if isinstance(judged, Item):
            ready.append(judged)
        else:
            note(_without_a_job(item, judged))
    make_products(ready, recipe, stop=stop, report=note, **options)
    return standings


def _is_done(recipe: Recipe, item: Item) -> bool:
    address = recipe.product.address(item.granule_id)
    return manifest.is_answered(open_store(recipe.output), address, item)


def _standing_after(receipt: Receipt) -> Standing:
    if receipt.error:
        return Standing("failed", f"has failed: {receipt.error}")
    return Standing("skipped", receipt.skipped) if receipt.skipped else THERE


def _without_a_job(item: Item, standing: Standing) -> Receipt:
    now = timestamp(utc_now())
    if standing.state == "skipped":
        return Receipt(item.granule_id, 0, now, now, skipped=standing.reason)
    return Receipt(item.granule_id, 0, now, now, error_kind="missing", error=standing.reason)
