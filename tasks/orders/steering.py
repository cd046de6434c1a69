"""What operators do to granules, across orders: redrive, cancel and add."""

from collections.abc import Sequence

from hlsvi.compute.errors import UsageError
from hlsvi.tasks.attempts import redrive, stopping
from hlsvi.tasks.granules import inventory
from hlsvi.tasks.granules.keys import Keys
from hlsvi.tasks.orders import growth, lifecycle, moves, resupply
from hlsvi.tasks.state.backfill import Backfill, step
from hlsvi.tasks.state.order import Order, read_order
from hlsvi.tasks.state.tracker import read_tracker
from hlsvi.tasks.state.walk import isolated, tracked_chain, tracked_orders


def _open_orders(
    backfill: Backfill, name: str | None, granule_ids: Sequence[str] | None
) -> list[Order]:
    """The orders to act on. Every named granule must be in one of them."""
    orders = [order for order, _ in tracked_orders(backfill, name)]
    usable = [o for o in orders if o.takes_work or o.has_moves_by(backfill.run_id, "cancel")]
    if not usable:
        said = f"order {name} is {orders[0].state}" if name and orders else "no order is under way"
        raise UsageError(f"{said} in {backfill.state.location}")
    unknown = set(granule_ids or ())
    for order in usable:
        with isolated(backfill, order.name):
            if unknown:
                unknown -= inventory.rows_of(backfill.store_of(order.name), list(unknown)).keys()
    if unknown:
        more = f" (and {len(unknown) - 1:,} more)" if len(unknown) > 1 else ""
        raise UsageError(f"{min(unknown)}{more} is in no open order; nothing was changed")
    return usable


@step("move granules to the retry queue")
def redrive_granules(
    backfill: Backfill, name: str | None, request: redrive.Redrive, limit: int | None = None
) -> int:
    moved = sum(t.done_by_run.get(backfill.run_id or "", 0) for _, t in tracked_orders(backfill))
    orders = _open_orders(backfill, name, request.granule_ids)
    if name and orders[0].supplier and request.granule_ids is None:  # its failures may be theirs
        orders = [order for order, _ in tracked_chain(backfill, name) if order.takes_work]
    for order in orders:
        with isolated(backfill, order.name):
            left = None if limit is None else max(0, limit - moved)
            resupply.order_inputs(backfill, order, request, left)
            moved += redrive.redrive(backfill, order, request, left)
    lifecycle.advance_all(backfill)
    return moved


@step("cancel the granules")
def cancel(backfill: Backfill, name: str | None, granule_ids: Sequence[str] | None, by: str) -> int:
    """Cancel these granules or, for None, all that are unfinished, and their orders with them."""
    cancelled = 0
    for order in _open_orders(backfill, name, granule_ids):
        if granule_ids is not None:
            with isolated(backfill, order.name):
                cancelled += stopping.cancel_granules(backfill, order, granule_ids)
        elif read_order(backfill, order.name).state in moves.MOVES["cancel"]:
            # Read again, since a supplier is cancelled with the order that it serves.
            counts = read_tracker(backfill.store_of(order.name)).summary()
            lifecycle.move(backfill, order.name, "cancel", by)
            cancelled += counts["pending"] + counts["active"]
    lifecycle.advance_all(backfill)
    return cancelled


def add(backfill: Backfill, name: str, granules: Keys) -> growth.Added:
    added = growth.add(backfill, read_order(backfill, name), granules)
    lifecycle.advance_all(backfill)
    return added
