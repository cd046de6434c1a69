"""Brings an order back from whatever survives of it: its terms, inventory, ledger and tracker."""

import contextlib
import functools
import logging
import re
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from hlsvi.compute.errors import FormatError, NewerFormat, NotFound, UsageError
from hlsvi.compute.frame.plan import Item, Plan, plan_id_in, plan_key
from hlsvi.compute.products import VI
from hlsvi.compute.storage import Store
from hlsvi.tasks.attempts import siblings
from hlsvi.tasks.attempts.events import PLAN_ID_PATTERN, job_name
from hlsvi.tasks.attempts.submission import NO_JOB, active_items, readable_plan, rows_fed_with
from hlsvi.tasks.audit.restore_ledger import Rebuilding
from hlsvi.tasks.granules import inventory, keys
from hlsvi.tasks.granules.keys import Keys
from hlsvi.tasks.orders import drafts, planning
from hlsvi.tasks.state import counters, journal, ledger, rows
from hlsvi.tasks.state.backfill import Backfill, step
from hlsvi.tasks.state.ledger import Ledger
from hlsvi.tasks.state.order import (
    FOLLOWING,
    ORDER,
    ORDER_COPY,
    REQUESTED,
    WORKING,
    Estimate,
    Move,
    Order,
    keep_copy,
)
from hlsvi.tasks.state.rows import Row
from hlsvi.tasks.state.stored import token
from hlsvi.tasks.state.tracker import TRACKER, OpenPlan, Tracker
from hlsvi.tasks.state.walk import list_orders

T = TypeVar("T")


def _if_readable(read: Callable[[], T]) -> T | None:
    try:
        return read()
    except NewerFormat:
        raise
    except (FormatError, NotFound):
        return None


@step("restore an order")
def restore(backfill: Backfill, name: str) -> list[str]:
    """Returns what could not be brought back."""
    store, lacking = backfill.store_of(name), list[str]()
    tracker = _if_readable(lambda: Tracker.find(store, TRACKER))
    order = _if_readable(lambda: Order.find(store, ORDER))
    if order is None and (store.stat(ORDER) or _was_planned(store)):
        order = _restore_order(backfill, name, lacking)
    backfill.troubles.pop(name, None)
    if order is None or not (order.estimate or tracker):
        return lacking

    if tracker:
        with contextlib.suppress(FormatError, NotFound):  # its rows are then in the old ledger
            journal.apply_pending(backfill, order, tracker)
            tracker = Tracker.find(store, TRACKER)
    rebuilding = Rebuilding(store, tracker)
    fresh = tracker.model_copy(deep=True) if tracker else Tracker(total=0, jobs_mark_start=True)
    rebuilding.run().install(fresh)
    fresh.seq, fresh.turn = max(fresh.seq, rebuilding.highest_seq) + 1, token()
    fresh.unapplied, fresh.queue_mended_at, fresh.added_seen = [], None, 0
    lost_plans = [] if tracker else _stop_lost_plans(backfill, order)
    if tracker is None:
        _reopen_plans(backfill, order, fresh)
    _mark_running(store, fresh, lost_plans)
    if tracker and rebuilding.lost_ledger_file and tracker.deliveries != fresh.deliveries:
        lacking.append(
            f"some of the archive's answers: the tracker had {tracker.deliveries}, and the files "
            f"that are left give {fresh.deliveries}. Read the answers again"
        )

    listed = _if_readable(lambda: inventory.read_keys(store))
    if _if_readable(lambda: inventory.read_keys(store, REQUESTED)) is None:
        _restore_requested(backfill, order, fresh, listed, lacking)
    if listed is None or len(listed) < fresh.total:
        listed = _restore_inventory(backfill, order, fresh)
    elif tracker is None:
        _count_afresh(store, fresh, listed)
        fresh.row_start = min(fresh.total, max([fresh.row_start, *map(rows_fed_with, lost_plans)]))
    _follow_the_order(fresh, order)
    _install(backfill, order, tracker, fresh)
    siblings.exchange_verdicts(backfill, order)
    return lacking + rebuilding.lacking


def _was_planned(store: Store) -> bool:
    has_files = store.stat(TRACKER) or store.stat(inventory.INVENTORY)
    return bool(has_files or any(store.folders("logs/")) or any(store.list("ledger/")))


def _restore_order(backfill: Backfill, name: str, lacking: list[str]) -> Order:
    store = backfill.store_of(name)
    order = _if_readable(lambda: Order.find(store, ORDER_COPY))
    if order is None:
        plans = _plans(store)
        recipe = vars(plans[-1].recipe) if plans else {}
        known = ("source", "output", "thumbnail_source")
        product = recipe.get("product", VI)
        chosen = {n: recipe[n] for n in known if n in recipe}
        chosen |= {"product": product.name, "indices": list(product.indices)}
        terms = drafts.terms_from(backfill.settings, chosen)
        requested = _if_readable(lambda: inventory.read_keys(store, REQUESTED))
        order = Order(
            name=name,
            terms=terms,
            product=product,
            serves=next(
                (each.name for each in list_orders(backfill) if each.supplier == name), None
            ),
            list_digest="" if requested is None else drafts.digest(requested),
            history=[Move(move="create", by="verify", at=backfill.clock(), to="draft")],
        )
        if _was_planned(store):
            order.state, order.estimate = "suspended", Estimate(granules=0)
            # The feeder's items carry the order's own; a retry may carry another.
            first = [item for plan in plans for item in plan.items[:1] if not item.attempt]
            order.replace_before = first[-1].replace_before if first else None
        lacking.append(
            f"its history, and all its terms but the product ({product}), source "
            f"({terms.source}) and output ({terms.output}). It is {order.state}: check those "
            "before it goes on"
        )
    store.put(ORDER, order.encode())
    keep_copy(store, order)
    logging.getLogger("hlsvi").warning("restored %s", store.uri(ORDER))
    return order


def _plans_by_id(store: Store) -> dict[str, Plan | None]:
    """Oldest first; None for one that cannot be read."""
    names = {plan_id_in(entry.key) for entry in store.list("plans/")}
    names |= set(store.folders("receipts/"))
    own = sorted(name for name in names if re.fullmatch(PLAN_ID_PATTERN, name))
    return dict(zip(own, store.map(lambda name: readable_plan(store, name), own), strict=True))


def _plans(store: Store) -> list[Plan]:
    return list(filter(None, _plans_by_id(store).values()))


def _stop_lost_plans(backfill: Backfill, order: Order) -> list[str]:
    """Their jobs can never be recorded. attempts/lost.py then finds their granules."""
    plans = _plans_by_id(backfill.store_of(order.name))
    lost = [plan_id for plan_id, plan in plans.items() if plan is None]
    for plan_id in lost:
        if job_id := backfill.engine.find(job_name(order.name, plan_id)):
            backfill.engine.terminate(job_id, "hlsvi: its plan is lost")
    return lost


def _retries_of(store: Store, plan_ids: list[str]) -> dict[str, tuple[str, Item]]:
    """By granule, the attempts that these plans were claimed with, as the deltas have them."""
    claims = (f"ledger/delta-{plan_id.partition('_')[0]}-" for plan_id in plan_ids)
    found = {}
    for entry in (entry for prefix in claims for entry in store.list(prefix)):
        frame = _if_readable(functools.partial(ledger.read_file, store, entry.key))
        for row in [] if frame is None else rows.from_frame(frame):
            if row.state == "active" and row.plan_id in plan_ids:
                found[row.granule_id] = str(row.plan_id), row.next_item
    return found


def _reopen_plans(backfill: Backfill, order: Order, tracker: Tracker) -> None:
    """Those with attempts that have no outcome yet, so that their jobs are recorded as usual."""
    store, engine, now = backfill.store_of(order.name), backfill.engine, backfill.clock()
    candidates = []
    for plan in _plans(store):
        tracker.seq = max(tracker.seq, int(plan.id.partition("_")[0]) + 1)
        latest = Ledger(store, tracker).latest(item.granule_id for item in plan.items)
        unrecorded = {item for item in plan.items if _is_next(item, latest.get(item.granule_id))}
        if unrecorded:
            ran = any(store.list(f"receipts/{plan.id}/"))
            job_id = engine.find(job_name(order.name, plan.id)) or (NO_JOB if ran else None)
            candidates.append((plan, unrecorded, job_id))

    claimed: set[Item] = set()
    for plan, unrecorded, job_id in sorted(candidates, key=lambda each: each[2] is None):
        written = getattr(store.stat(plan_key(plan.id)), "modified", now)
        # One that the engine does not list may have lost a race, or may be about to show.
        may_show = now < written + engine.submit_grace and len(unrecorded) == len(plan.items)
        if unrecorded.isdisjoint(claimed) and (job_id or may_show):
            claimed |= unrecorded
            tracker.open[plan.id] = OpenPlan(
                granules=len(plan.items),
                granules_per_job=plan.granules_per_job,
                claimed_at=written,
                charged_day=written.date(),
                submitting_since=written,
                job_id=job_id,
                settled=[i for i in range(plan.jobs) if not unrecorded.issuperset(plan.share(i))],
            )


def _is_next(item: Item, latest: Row | None) -> bool:
    return latest is None or item.attempt >= latest.next_item.attempt


def _mark_running(store: Store, tracker: Tracker, lost_plans: list[str]) -> None:
    """A retry that is running has a row, which no log and no amendment holds."""
    running = _retries_of(store, lost_plans) | {
        item.granule_id: (plan_id, item) for plan_id, _, item in active_items(store, tracker)
    }
    active = []
    for row in Ledger(store, tracker).latest(running).values():
        plan_id, item = running[row.granule_id]
        if row.state != "active" and (plan_id not in lost_plans or _is_next(item, row)):
            own = {"attempt": item.attempt, "replace_before": item.replace_before}
            active.append(row.next_attempt().but(plan_id=plan_id, seq=tracker.seq, **own))
            counters.count_row(tracker, row, -1)
    if active:
        tracker.deltas.append(ledger.write_delta(store, f"{tracker.seq:09}-{token()}", active))


def _begun(store: Store, tracker: Tracker) -> tuple[Keys, Keys]:
    """The granules that have a row, and those whose first attempt is running. Both ascending."""
    parts = [part["granule_key"].to_numpy() for part in Ledger(store, tracker).parts(["seq"])]
    with_row = keys.distinct(np.concatenate(parts))
    running = keys.distinct(
        keys.encode(item.granule_id for _, _, item in active_items(store, tracker))
    )
    return with_row, running[~keys.among(running, with_row)]


def _restore_requested(
    backfill: Backfill, order: Order, tracker: Tracker, listed: Keys | None, lacking: list[str]
) -> None:
    store = backfill.store_of(order.name)
    if listed is None:
        lacking.append("the granules that were not yet fed: order them again from their list")
    first = _if_readable(lambda: inventory.read_first(store, REQUESTED))
    parts = [*_begun(store, tracker), listed]
    if first is None:
        first = keys.joined(*(part for part in parts if part is not None))
    parts += [first, _if_readable(lambda: inventory.read_added(store, REQUESTED))]
    if order.supplier:  # which was given the granules of its months
        theirs = backfill.store_of(order.supplier)
        parts.append(_if_readable(lambda: inventory.read_keys(theirs, REQUESTED)))
    known = keys.joined(*(part for part in parts if part is not None))
    # Its months' granules are found again in the source, even for a supplier.
    known = planning.with_whole_months(backfill, order.model_copy(update={"serves": None}), known)
    store.delete([FOLLOWING])  # so that it looks again from its start
    inventory.write_added(store, REQUESTED, keys.without(known, first))
    inventory.write(store, REQUESTED, first)


def _restore_inventory(backfill: Backfill, order: Order, tracker: Tracker) -> Keys:
    """What has been begun comes first, and the rest is selected as planning would."""
    store = backfill.store_of(order.name)
    begun = keys.distinct(np.concatenate(_begun(store, tracker)))
    tracker.months_before = planning.settled_before(order, backfill.clock())
    rest = planning.chosen_units(
        order, inventory.read_keys(store, REQUESTED), tracker.months_before
    )
    rest = keys.without(rest, begun)
    if len(begun) + len(rest) != tracker.total:  # or planning left none out, and they are all ours
        rest = planning.still_wanted(backfill, order, rest)[0]
    listed = np.concatenate([begun[::-1], rest if order.terms.oldest_first else rest[::-1]])
    inventory.delete_pages(store, inventory.INVENTORY)
    inventory.write(store, inventory.INVENTORY, listed)
    tracker.total, tracker.row_start = len(listed), len(begun)
    return listed


def _count_afresh(store: Store, tracker: Tracker, listed: Keys) -> None:
    with_row, running = _begun(store, tracker)
    is_running = keys.among(listed, running)
    untouched = np.flatnonzero(~keys.among(listed, with_row) & ~is_running)
    # Rows further on that have a history are passed over by the feeder.
    past_running = np.flatnonzero(is_running)[-1] + 1 if is_running.any() else 0
    tracker.total = len(listed)
    tracker.row_start = int(max(untouched[0] if len(untouched) else len(listed), past_running))


def _follow_the_order(tracker: Tracker, order: Order) -> None:
    """What the order's moves have left in a tracker."""
    if order.moving:
        return
    since_planning = [move.move for move in order.history][::-1]
    since_planning = since_planning[: [*since_planning, "plan"].index("plan")]
    tracker.accepting = order.state in WORKING and not tracker.breaker
    tracker.gate_move = len(order.history) - 1
    tracker.rest_cancelled = "cancel" in since_planning
    for claim in tracker.open.values() if tracker.rest_cancelled else ():
        claim.stop = "cancel"


def _install(backfill: Backfill, order: Order, old: Tracker | None, fresh: Tracker) -> None:
    store = backfill.store_of(order.name)
    found = store.find(TRACKER)
    current = _if_readable(lambda: Tracker.decode(found[0], TRACKER)) if found else None
    if _progress(current) != _progress(old) or not _swap_in(
        store, fresh, found[1] if found else None
    ):
        raise UsageError(
            f"order {order.name} changed during the rebuild; suspend it, let its jobs end, and "
            "try again"
        )
    kept = {segment.key for segment in fresh.segments}
    outdated = (
        [segment.key for segment in current.segments]
        if current
        else [entry.key for folder in ("ledger/", "journal/") for entry in store.list(folder)]
    )
    store.delete(key for key in outdated if key not in kept)


def _progress(tracker: Tracker | None) -> object:
    return tracker and (tracker.seq, tracker.open, tracker.accepting)


def _swap_in(store: Store, tracker: Tracker, tag: str | None) -> bool:
    landed = store.swap(TRACKER, tracker.encode(), tag) or store.get(TRACKER) == tracker.encode()
    store.sync([TRACKER])
    return landed
