"""A supplier is the order that makes another's inputs. It is planned and moved with that one."""

from typing import Any

import numpy as np

from hlsvi.compute.errors import UsageError
from hlsvi.tasks.granules import inventory
from hlsvi.tasks.orders import drafts, growth, planning
from hlsvi.tasks.state.backfill import Backfill
from hlsvi.tasks.state.order import InputsFound, Order, find_order, supplier_of

MOVES_PASSED_ON = (
    "release",
    "suspend",
    "force-suspend",
    "resume",
    "retry",
    "cancel",
    "close",
    "steer",
)
TERMS_PASSED_ON = {"priority", "earliest_start", "wait_for_inputs_hours"}
_SHARED_TERMS = TERMS_PASSED_ON | {
    *("source", "output", "thumbnail_source", "overviews", "compression"),
    *("oldest_first", "slice_by", "overlap"),
}


def create(backfill: Backfill, order: Order, by: str) -> Order | None:
    """A draft over the inputs of the order's inventory, unless it has been made already."""
    needed, name = order.product.inputs, order.supplier
    if not (needed and name):
        return None
    if supplier := supplier_of(backfill, order):
        return supplier
    if find_order(backfill, name):
        raise UsageError(
            f"the inputs of {order.name} need an order named {name}, and that is taken"
        )
    shared: dict[str, Any] = order.terms.model_dump(include=_SHARED_TERMS)
    terms = drafts.checked_terms(shared | {"product": needed.name})
    units = np.sort(inventory.read_keys(backfill.store_of(order.name)))
    granules = growth.needed_for(backfill, order, units)
    return drafts.create(backfill, name, granules, terms, by, product=needed, serves=order.name)


def inputs_found(backfill: Backfill, supplier: Order) -> list[InputsFound]:
    """By this planned supplier, and then by its own."""
    estimate = supplier.estimate
    assert estimate is not None
    gone = planning.only_at_the_archive(backfill, supplier)
    own = InputsFound(
        product=str(supplier.product),
        order=supplier.name,
        exist=estimate.already_produced - gone,
        only_at_the_archive=gone,
        ordered=estimate.granules,
        in_other_orders=estimate.in_other_orders,
    )
    return [own, *estimate.inputs]
