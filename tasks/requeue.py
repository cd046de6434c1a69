"""The requeuer: resubmits what is due in the retry queue, with its attempt number raised.

1. Read the archive's answers, which may make a retry needless.
2. Deliver again what the archive asks for, and look for the inputs that granules wait for.
3. Read what is due.
4. Move the tracker.
5. Submit, a plan for each shape of job.
"""

import dataclasses
from collections import Counter
from datetime import datetime

import polars as pl

from hlsvi.compute.frame.chain import Standing
from hlsvi.tasks.attempts import awaiting, outages, prerequisites, remaking, submission
from hlsvi.tasks.attempts.submission import Claimed
from hlsvi.tasks.delivery import resend, responses
from hlsvi.tasks.granules import keys
from hlsvi.tasks.state import budget, journal
from hlsvi.tasks.state.backfill import Backfill, step
from hlsvi.tasks.state.journal import Change
from hlsvi.tasks.state.ledger import Ledger, with_ledger
from hlsvi.tasks.state.order import WORKING, Order
from hlsvi.tasks.state.rows import QUEUED, Row
from hlsvi.tasks.state.stored import Conflict
from hlsvi.tasks.state.tracker import Tracker
from hlsvi.tasks.state.walk import for_each_order, isolated, tracked_chain, tracked_orders

_SHAPE = ["granules_per_job", "memory_mb", "timeout_seconds"]


def requeue(backfill: Backfill, only: str | None = None) -> Counter[str]:
    done: Counter[str] = Counter()
    tracked = [
        (order, tracker)
        for order, tracker in tracked_chain(backfill, only)
        if order.state in WORKING
        and tracker.accepting
        and (tracker.count(*QUEUED) or tracker.outdated)
    ]
    if any(tracker.count("retrying", "redelivering") for _, tracker in tracked):
        responses.catch_up(backfill)
    for order, tracker in tracked:
        with isolated(backfill, order.name):
            if tracker.count("redelivering"):
                done["redelivered"] += resend.redeliver(backfill, order)
        with isolated(backfill, order.name):
            if tracker.count("awaiting") and (needed := order.product.inputs):
                done["gave up waiting"] += prerequisites.look_for_products(backfill, order, needed)
            elif tracker.count("awaiting"):
                done["gave up waiting"] += awaiting.look_for_inputs(backfill, order)
        with isolated(backfill, order.name):
            remaking.make_again(backfill, order, tracker.outdated)
            done["resubmitted"] += _resubmit(backfill, order)
    return +done


def _resubmit(backfill: Backfill, order: Order) -> int:
    if not (due := read_what_is_due(backfill, order)):
        return 0
    submitted, spare = 0, _wanted_by_the_more_urgent(backfill, order)
    for granule_ids in due:
        claimed = move_the_tracker(backfill, order, granule_ids, spare)
        if claimed:
            submission.submit(backfill, order, *claimed)
            submitted += len(claimed.plan.items)
    return submitted


def _wanted_by_the_more_urgent(backfill: Backfill, order: Order) -> int:
    """Their new granules come before this order's retries, unless they are held themselves."""
    return sum(
        tracker.total - tracker.row_start
        for other, tracker in tracked_orders(backfill)
        if other.terms.priority > order.terms.priority
        and other.is_feeding(backfill.clock())
        and not tracker.holding
        and tracker.count("awaiting") < backfill.settings.waiting_limit
    )


@step("read what is due")
def read_what_is_due(backfill: Backfill, order: Order) -> list[list[str]]:
    """No more than could go, in groups that want the same shape of job. Longest due comes first."""
    if not submission.resume_submissions(backfill, order):
        return []
    now, room = backfill.clock(), min(backfill.settings.active_limit, budget.left_today(backfill))

    def due(ledger: Ledger) -> list[list[str]]:
        tracker = ledger.tracker
        allowed = outages.allowance(tracker, room, now) if tracker.count("retrying") else 0
        if not allowed:
            return []
        rows = (
            ledger.in_state("retrying", columns=[*_SHAPE, "not_before", "wait_until"])
            .filter(pl.col("not_before").fill_null(now) <= now)
            .sort("not_before", "granule_key", descending=[False, True])
            .head(allowed)
        )
        shapes = rows.group_by(*_SHAPE, pl.col("wait_until") <= now, maintain_order=True)
        return [
            keys.decode(part["granule_key"].to_numpy()).to_list()
            for _, alike in shapes
            for part in alike.iter_slices(journal.BATCH)
        ]

    return with_ledger(backfill.store_of(order.name), due)


@step("move the tracker", repeatable=False)
def move_the_tracker(
    backfill: Backfill, order: Order, granule_ids: list[str], spare: int
) -> Claimed | None:
    """Claim those that are still due, as far as the budget has room."""

    def decide(ledger: Ledger) -> Claimed | None:
        tracker, now = ledger.tracker, backfill.clock()
        latest = ledger.latest(granule_ids, states=["retrying"])
        rows = [latest[each] for each in granule_ids if each in latest]
        rows = [row for row in rows if row.state == "retrying" and (row.not_before or now) <= now]
        rows = [row for row in rows if _shape(row, now) == _shape(rows[0], now)]
        items, held = prerequisites.sort_out(backfill, order, [row.next_item for row in rows])
        if held:
            _hold_back(backfill, order, tracker, rows, held)
            raise Conflict  # to start again without them
        allowed = outages.allowance(tracker, len(rows), now) * tracker.accepting
        rows = rows[
            : allowed and budget.hold(backfill, order.name, tracker.turn, allowed, now, spare)
        ]
        if not rows:
            return None
        plan = submission.new_plan(backfill, order, tracker, items[: len(rows)])
        own = {name: value for name in _SHAPE if (value := getattr(rows[0], name))}
        recipe = awaiting.recipe_for(plan.recipe, rows[0].wait_until, now)
        if rows[0].timeout_seconds:  # a longer job is no use to a command that is stopped as before
            unlimited = dataclasses.replace(recipe.product, timeout_seconds=None)
            recipe = dataclasses.replace(recipe, product=unlimited)
        plan = dataclasses.replace(plan, recipe=recipe, **own)
        changes = [Change(row=row.next_attempt().but(plan_id=plan.id), was=row) for row in rows]
        return submission.claim_plan(backfill, order, tracker, plan, now, changes)

    return journal.transact(backfill.store_of(order.name), decide)


def _hold_back(
    backfill: Backfill, order: Order, tracker: Tracker, rows: list[Row], held: dict[str, Standing]
) -> None:
    changes = [
        Change(row=prerequisites.held_back(row, held[row.granule_id]), was=row)
        for row in rows
        if row.granule_id in held
    ]
    journal.commit(backfill, order, tracker, changes)


def _shape(row: Row, now: datetime) -> tuple[object, ...]:
    return *(getattr(row, name) for name in _SHAPE), row.wait_until and row.wait_until <= now


def next_retry_in(backfill: Backfill) -> float | None:
    """Seconds until the next back-off is over, if any is not."""
    now = backfill.clock()

    def waits(order: Order, tracker: Tracker) -> list[datetime]:
        if tracker.holding:
            probe = tracker.holding.next_probe
            return [probe] if probe and probe > now else []
        store = backfill.store_of(order.name)
        rows = with_ledger(
            store, lambda ledger: ledger.in_state("retrying", columns=["not_before"])
        )
        return rows.filter(pl.col("not_before") > now)["not_before"].bottom_k(1).to_list()

    retrying = [(o, t) for o, t in tracked_orders(backfill) if t.accepting and t.count("retrying")]
    times = [time for found in for_each_order(backfill, waits, retrying) for time in found]
    return (min(times) - now).total_seconds() if times else None
