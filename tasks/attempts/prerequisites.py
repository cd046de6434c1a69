"""Stands before every job: a unit gets one only when it has granules, and its inputs are there."""

import functools
from collections.abc import Sequence
from datetime import timedelta

from hlsvi.compute.frame import chain
from hlsvi.compute.frame.chain import AWAITING, THERE, Standing
from hlsvi.compute.frame.plan import Item
from hlsvi.compute.products import ProductClass
from hlsvi.compute.storage import Store
from hlsvi.tasks.attempts.classify import cause_of
from hlsvi.tasks.attempts.redrive import UPSTREAM
from hlsvi.tasks.granules import inventory
from hlsvi.tasks.state import journal, members
from hlsvi.tasks.state.backfill import Backfill, step
from hlsvi.tasks.state.journal import Change
from hlsvi.tasks.state.ledger import Ledger, with_ledger
from hlsvi.tasks.state.order import INPUTS, REQUESTED, Order
from hlsvi.tasks.state.rows import Row
from hlsvi.tasks.state.tracker import Tracker, change_tracker, read_tracker
from hlsvi.tasks.state.walk import Tracked, isolated, tracked_orders

_LOOK_ANYWAY = timedelta(minutes=10)  # a product may also come from outside this state


def sort_out(
    backfill: Backfill, order: Order, items: Sequence[Item]
) -> tuple[list[Item], dict[str, Standing]]:
    """The items that are ready for a job, and how the others stand."""
    product, items = order.product, members.with_granules(backfill, order, items)
    if not (product.inputs or product.is_monthly):
        return list(items), {}
    needed = [each.granule_id for item in items for each in chain.inputs_of(product, item)]
    inputs = _standings(backfill, order, product.inputs, needed) if product.inputs else {}
    judged = {item.granule_id: chain.judge(product, item, inputs) for item in items}
    held = {unit_id: each for unit_id, each in judged.items() if isinstance(each, Standing)}
    return [each for each in judged.values() if isinstance(each, Item)], held


def held_back(row: Row, standing: Standing) -> Row:
    """The row of a unit that gets no job."""
    if standing == AWAITING:
        return row.but(state="awaiting")
    said = {"message": standing.reason[:1000], "cause": cause_of(standing.reason)}
    return row.but(state=standing.state, failure_class=UPSTREAM, **said)


def _makers(backfill: Backfill, order: Order, needed: ProductClass) -> list[Tracked]:
    return [each for each in tracked_orders(backfill) if each[0].makes(needed, order.output)]


def awaited_orders(backfill: Backfill, order: Order, unit_id: str) -> list[Order]:
    """Those that have yet to make an input of this unit."""
    if order.product.inputs is None:
        return []
    (item,) = members.with_granules(backfill, order, [Item(unit_id)])
    needed, awaited = [each.granule_id for each in chain.inputs_of(order.product, item)], []
    for maker, _ in _makers(backfill, order, order.product.inputs):
        with isolated(backfill, maker.name):
            if AWAITING in _in_order(backfill, maker, needed)[0].values():
                awaited.append(maker)
    return awaited


def _standings(
    backfill: Backfill, order: Order, needed: ProductClass, unit_ids: list[str]
) -> dict[str, Standing]:
    """Its own supplier has the first word, since that may be making a product again."""
    found: dict[str, Standing] = {}
    others: dict[str, Standing] = {}
    makers = _makers(backfill, order, needed)
    for maker, tracker in sorted(makers, key=lambda each: each[0].serves != order.name):
        with isolated(backfill, maker.name):
            store, is_supplier = backfill.store_of(maker.name), maker.serves == order.name
            if is_supplier and len(inventory.read_added(store, REQUESTED, tracker.added_seen)):
                return dict.fromkeys(unit_ids, AWAITING)  # it has yet to act on what it was given
            asked = [each for each in unit_ids if each not in found]
            theirs, may_be_elsewhere = _in_order(backfill, maker, asked)
            for unit_id, standing in theirs.items():
                if is_supplier and unit_id not in may_be_elsewhere:
                    found[unit_id] = standing
                elif standing == AWAITING or unit_id not in others:
                    others[unit_id] = standing
    if order.supplier in backfill.troubles:
        return dict.fromkeys(unit_ids, AWAITING)

    # The output is asked last, so that a product which is finished meanwhile is not missed.
    output, rest = backfill.open(order.output), [each for each in unit_ids if each not in found]
    exist = output.map(lambda each: output.stat(needed.address(each).manifest_key), rest)
    absent = Standing("failed", _why_absent(order, makers))
    if backfill.troubles or (not all(exist) and _has_lost_its_products(output, order, makers)):
        absent = AWAITING
    for unit_id, exists in zip(rest, exist, strict=True):
        elsewhere = others.get(unit_id, THERE)
        found[unit_id] = THERE if exists else absent if elsewhere == THERE else elsewhere
    return found


def _why_absent(order: Order, makers: list[Tracked]) -> str:
    said = "is not in the output, and no order is to make it"
    if any(maker.serves == order.name and maker.takes_work for maker, _ in makers):
        return (
            f"{said}. If it was cancelled, redrive it by its ID; if it was ingested, "
            "`hlsvi redrive --cause upstream --reprocess` makes and delivers it again"
        )
    return (
        f"{said}, since {order.supplier} has ended. A new order will: `hlsvi order copy`, or "
        "`hlsvi run` with another --order"
    )


def _has_lost_its_products(output: Store, order: Order, makers: list[Tracked]) -> bool:
    """All at once, as when its disk is not mounted."""
    held_some = order.terms.follow == INPUTS or any(
        tracker.count("succeeded") or (maker.estimate and maker.estimate.already_produced)
        for maker, tracker in makers
    )
    return held_some and output.seems_away()


def _in_order(
    backfill: Backfill, maker: Order, unit_ids: list[str]
) -> tuple[dict[str, Standing], set[str]]:
    """One that the order does not have is left out, and so is one that it has cancelled.

    Also those that it failed to make, and for which anyone else's product would do.
    """

    def look(ledger: Ledger) -> tuple[dict[str, Standing], set[str]]:
        tracker = ledger.tracker
        columns = ["granule_id", "state", "delivery", "message", "replace_before"]
        rows = ledger.of_granules(unit_ids, columns).filter("latest").select(columns)
        found, may_be_elsewhere = {}, set()
        for unit_id, state, delivery, message, replace_before in rows.iter_rows():
            if unit_id in tracker.outdated or state in ("active", "retrying", "awaiting"):
                found[unit_id] = AWAITING
            elif state == "succeeded" or delivery:  # whatever the archive says of it
                found[unit_id] = THERE
            elif state == "skipped":
                found[unit_id] = Standing("skipped", message)
            elif state == "failed":
                found[unit_id] = Standing("failed", f"has failed: {message}")
                if not replace_before and not maker.product.is_monthly:
                    may_be_elsewhere.add(unit_id)
        rowless = set(unit_ids).difference(rows["granule_id"])
        if rowless and not tracker.rest_cancelled:
            found |= dict.fromkeys(inventory.rows_of(ledger.store, rowless), AWAITING)
        return found, may_be_elsewhere

    return with_ledger(backfill.store_of(maker.name), look) if unit_ids else ({}, set())


@step("look for the inputs' products")
def look_for_products(backfill: Backfill, order: Order, needed: ProductClass) -> int:
    """Release the units whose inputs have come. Returns how many are told that they never will."""
    store, now = backfill.store_of(order.name), backfill.clock()
    tracker = read_tracker(store)
    makers = [
        (m.name, m.state, own.seq, own.added_seen) for m, own in _makers(backfill, order, needed)
    ]
    seen = str([tracker.seq, *makers])
    if seen == tracker.inputs_seen and now - (tracker.inputs_looked_at or now) < _LOOK_ANYWAY:
        return 0
    waiting = with_ledger(store, lambda ledger: ledger.in_state("awaiting", columns=["granule_id"]))
    given_up = 0
    for batch in journal.batches(waiting["granule_id"]):
        given_up += journal.transact(store, functools.partial(_release, backfill, order, batch))

    def note(current: Tracker) -> None:
        current.inputs_seen, current.inputs_looked_at = seen, now

    change_tracker(store, note)
    return given_up


def _release(backfill: Backfill, order: Order, unit_ids: list[str], ledger: Ledger) -> int:
    latest = ledger.latest(unit_ids, states=["awaiting"]).values()
    rows = [row for row in latest if row.state == "awaiting"]
    held = sort_out(backfill, order, [row.next_item for row in rows])[1]
    changes = [
        Change(row=held_back(row, standing) if standing else row.but(state="retrying"), was=row)
        for row in rows
        if (standing := held.get(row.granule_id)) != AWAITING
    ]
    if changes:
        journal.commit(backfill, order, ledger.tracker, changes)
    return sum(change.row.state == "failed" for change in changes)
