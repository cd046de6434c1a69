"""Looks for the inputs that granules wait for, less often the longer they have waited."""

import dataclasses
from datetime import datetime, timedelta

import polars as pl

from hlsvi.compute.errors import Denied
from hlsvi.compute.frame.plan import Item
from hlsvi.compute.granule import Granule
from hlsvi.compute.inputs.source import Source
from hlsvi.compute.recipe import Recipe
from hlsvi.tasks.attempts import policy, submission
from hlsvi.tasks.granules import keys
from hlsvi.tasks.state import journal, members
from hlsvi.tasks.state.backfill import Backfill, step
from hlsvi.tasks.state.ledger import with_ledger
from hlsvi.tasks.state.order import Order
from hlsvi.tasks.state.rows import Row
from hlsvi.tasks.state.tracker import change_tracker, read_tracker


def recipe_for(recipe: Recipe, wait_until: datetime | None, now: datetime) -> Recipe:
    """Once the wait is over, a granule does without the files that can be derived."""
    has_waited = wait_until is not None and wait_until <= now
    return dataclasses.replace(recipe, expects_all_files=False) if has_waited else recipe


@step("look for inputs")
def look_for_inputs(backfill: Backfill, order: Order) -> int:
    """Release the granules whose inputs have come. Returns how many are past their deadline."""
    store, now = backfill.store_of(order.name), backfill.clock()
    tracker, deadline = read_tracker(store), pl.col("wait_until").fill_null(now)
    since = deadline - timedelta(hours=order.terms.wait_for_inputs_hours)
    waiting = with_ledger(store, lambda ledger: ledger.in_state("awaiting", columns=["wait_until"]))
    in_time = waiting.filter(
        deadline > now, policy.is_time_to_look(since, tracker.inputs_looked_at, now)
    )

    recipe = submission.recipe_of(backfill, order, tracker)
    if in_time.height:
        source = Source(recipe)
        source.learn_layout()
        _look(backfill, order, source, in_time, give_up=False)
    change_tracker(store, lambda current: setattr(current, "inputs_looked_at", now))
    overdue = waiting.filter(deadline <= now)
    if overdue.is_empty():
        return 0
    return _look(backfill, order, Source(recipe_for(recipe, now, now)), overdue, give_up=True)


def _look(
    backfill: Backfill, order: Order, source: Source, rows: pl.DataFrame, give_up: bool
) -> int:
    def has_come(item: Item) -> bool:
        try:
            return all(
                source.has(Granule.parse(each)) for each in item.granules or [item.granule_id]
            )
        except Denied:
            return True  # that is no absence. A job will try, under its own role, and say why not

    failed = 0
    for batch in journal.batches(keys.decode(rows["granule_key"].to_numpy())):
        items = members.with_granules(backfill, order, list(map(Item, batch)))
        found = dict(zip(batch, source.store.map(has_come, items), strict=True))

        def new(row: Row, found: dict[str, bool] = found) -> Row | None:
            state = "retrying" if found[row.granule_id] else "failed"
            return row.but(state=state) if row.state == "awaiting" else None

        changed = [each for each, has in found.items() if has or give_up]
        journal.revise(backfill, order, changed, new, states=["awaiting"])
        failed += len(changed) - sum(found.values())
    return failed
