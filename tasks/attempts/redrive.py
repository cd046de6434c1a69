"""Moves granules from the failure queue back to the retry queue."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from hlsvi.tasks.attempts.policy import for_reprocessing
from hlsvi.tasks.granules import keys
from hlsvi.tasks.granules.selection import Selection
from hlsvi.tasks.state import journal, members
from hlsvi.tasks.state.backfill import Backfill
from hlsvi.tasks.state.ledger import with_ledger
from hlsvi.tasks.state.order import Order
from hlsvi.tasks.state.rows import Row
from hlsvi.tasks.state.tracker import Tracker
from hlsvi.tasks.state.walk import isolated, tracked_orders

UPSTREAM = "upstream"  # the class of a unit that failed, or was skipped, because its input did


@dataclass(frozen=True)
class Redrive:
    granule_ids: Sequence[str] | None = None  # naming a cancelled or skipped one brings it back too
    cause: str | None = None  # a class, or any part of a cause or message
    selection: Selection = field(default_factory=Selection)
    cancelled: bool = False
    memory_mb: int | None = None
    timeout_seconds: int | None = None
    reprocess: bool = False


def redrive(backfill: Backfill, order: Order, request: Redrive, limit: int | None = None) -> int:
    """Newest first. Attempt numbers go on rising; the count toward max_attempts starts again."""
    named, now = request.granule_ids, backfill.clock()
    states = ["failed", "cancelled"] if request.cancelled else ["failed"]
    states = states if named is None else ["failed", "cancelled", "skipped"]
    columns = ["granule_id", "platform", "tile", "failure_class", "cause", "message"]
    found = with_ledger(
        backfill.store_of(order.name), lambda ledger: ledger.in_state(*states, columns=columns)
    )
    found = found.filter(request.selection.condition)
    if named is not None:
        found = found.filter(pl.col("granule_id").is_in(list(named)))
    if request.cause:
        said = pl.concat_str(columns[3:], separator="\n", ignore_nulls=True).str.to_lowercase()
        found = found.filter(said.str.contains(request.cause.lower(), literal=True))

    def new(row: Row) -> Row | None:
        if row.state not in states:
            return None
        if request.reprocess or row.outcome == "SUCCESS":  # the archive rejected what we made
            row = for_reprocessing(row, now)
        return row.but(
            state="retrying",
            spent=0,
            memory_failures=0,
            not_before=None,
            wait_until=None,
            memory_mb=request.memory_mb or row.memory_mb,
            timeout_seconds=request.timeout_seconds or row.timeout_seconds,
        )

    chosen = found.sort("granule_key", descending=True)["granule_id"].to_list()[:limit]

    def credit(tracker: Tracker, granules: int) -> None:
        tracker.credit(backfill.run_id, granules)

    moved = journal.revise(backfill, order, chosen, new, credit, states=states)
    redrive_dependents(backfill, order, chosen)
    return moved


def redrive_dependents(backfill: Backfill, order: Order, unit_ids: list[str]) -> None:
    """What was given up for want of these inputs waits for them again."""
    units, uncredited = np.sort(keys.encode(unit_ids)), backfill.but(run_id=None)
    for other, tracker in tracked_orders(backfill) if unit_ids else ():
        needed = other.product.inputs
        has_given_up = other.takes_work and tracker.count("failed", "skipped")
        if needed and has_given_up and order.makes(needed, other.output):
            theirs = keys.decode(members.units_of(other, units)).to_list()
            with isolated(backfill, other.name):
                redrive(uncredited, other, Redrive(theirs, UPSTREAM))
