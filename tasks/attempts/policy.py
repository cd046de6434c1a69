"""What happens after a failure, and how jobs are sized. Pure."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import polars as pl

from hlsvi.compute.documents import timestamp
from hlsvi.compute.frame import manifest
from hlsvi.compute.products import VI, ProductClass
from hlsvi.tasks.attempts.classify import Failure, cause_of
from hlsvi.tasks.settings import Settings
from hlsvi.tasks.state.rows import Row

MAX_ARRAY_SIZE = 10_000
_MAX_BACKOFF_SECONDS = 3600
_MAX_TIMEOUT_FACTOR = 8
_HEADROOM = 1.25
_GROWTH = 9  # more granules may be out for each that has succeeded
_FIRST_LOOK_SECONDS, _SLOWEST_LOOK = 300, 32  # at last, every 32 times that


@dataclass(frozen=True)
class Circumstances:
    """Of the job in which a granule failed."""

    granules: int
    suspect: bool  # it was among those being worked on when the job died
    memory_mb: int
    timeout_seconds: int
    input_wait: timedelta = timedelta(0)


def after_failure(
    row: Row, failure: Failure, job: Circumstances, settings: Settings, now: datetime
) -> Row:
    """A failed attempt's row: its outcome, the granule's state, and the next attempt's terms."""
    row = row.but(
        failure_class=failure.kind,
        message=failure.message,
        cause=cause_of(failure.message),
        outcome="FAILURE_RETRYABLE",
        state="retrying",
    )
    if failure.kind == "cancelled":
        return row.but(outcome="FAILURE_NONRETRYABLE", state="cancelled")
    if failure.blameless:
        return row.but(not_before=now + backoff(1, settings))
    if failure.kind == "timeout":
        longest = max(job.timeout_seconds, _MAX_TIMEOUT_FACTOR * settings.timeout_seconds)
        row = row.but(
            granules_per_job=1 if job.suspect else max(1, job.granules // 2),
            timeout_seconds=min(2 * job.timeout_seconds, longest),
        )
        return row if job.granules > 1 else _charged(row, settings, now)
    if failure.killed_job and job.granules > 1:
        # Nobody pays until the culprit has shown itself, alone in a job.
        return row.but(granules_per_job=1) if job.suspect else row
    if failure.kind == "memory":
        higher = next((size for size in settings.memory_ladder if size > job.memory_mb), None)
        row = row.but(memory_failures=row.memory_failures + 1, granules_per_job=1)
        return row.but(memory_mb=higher) if higher else row.but(state="failed")
    if failure.missing_input and job.input_wait:
        deadline = row.wait_until or now + job.input_wait
        if now < deadline:
            return row.but(state="awaiting", wait_until=deadline)
    if failure.kind == "transient":
        return _charged(row, settings, now)
    # A size that fits no instance must not outlive the redrive that asked for it.
    fits = "jobstatetimelimit" not in failure.message.lower()
    return row.but(
        outcome="FAILURE_NONRETRYABLE", state="failed", memory_mb=row.memory_mb if fits else None
    )


def _charged(row: Row, settings: Settings, now: datetime) -> Row:
    spent = row.spent + 1
    if spent >= settings.max_attempts:
        return row.but(spent=spent, state="failed")
    return row.but(spent=spent, not_before=now + backoff(spent, settings))


def backoff(failures: int, settings: Settings) -> timedelta:
    seconds = settings.backoff_seconds * 2 ** min(failures - 1, 20)
    return timedelta(seconds=min(seconds, _MAX_BACKOFF_SECONDS))


def units_per_job(product: ProductClass, settings: Settings) -> int:
    """A month has as many granules as a job of the others."""
    return 1 if product.is_monthly else settings.granules_per_job


def units_per_array(product: ProductClass, settings: Settings) -> int:
    return MAX_ARRAY_SIZE * units_per_job(product, settings)


def memory_ladder(product: ProductClass, settings: Settings) -> list[int]:
    first = product.memory_mb or settings.memory_ladder[0]
    return [first, *(size for size in settings.memory_ladder if size > first)]


def starting_rung(
    peaks: Mapping[str, Sequence[float]], platforms: Iterable[str], ladder: Sequence[int]
) -> int:
    """The least memory that the recent peaks of these platforms fit in, with room to spare."""
    typical = [sorted(seen)[len(seen) // 2] for name in platforms if (seen := peaks.get(name))]
    needed = max(typical, default=0) * _HEADROOM
    return next((size for size in ladder if size >= needed), ladder[-1])


def slice_size(settings: Settings, asked: int | None, unanswered: int) -> int:
    """How many of the archive's products to feed: fewer as unanswered deliveries pile up."""
    size = min(asked or settings.slice_size, units_per_array(VI, settings))
    if not settings.responses:
        return size
    free = max(0, settings.unanswered_limit - unanswered)
    return -(-size * free // settings.unanswered_limit)


def ramp(settings: Settings, succeeded: int, out: int) -> int:
    """How many more granules an order may have out, so that a bad setup fails few."""
    return max(0, settings.first_slice + _GROWTH * succeeded - out)


def is_time_to_look(since: pl.Expr, last_look: datetime | None, now: datetime) -> pl.Expr:
    """Whether to look for a waiting granule's inputs: after 5 minutes, then ever less often."""

    def looks_due_by(moment: datetime) -> pl.Expr:
        periods = (pl.lit(moment) - since).dt.total_seconds() / _FIRST_LOOK_SECONDS
        doublings = periods.clip(0.5, _SLOWEST_LOOK).log(2).floor()
        return doublings + (periods / _SLOWEST_LOOK).clip(1).floor()

    return looks_due_by(now) > looks_due_by(last_look) if last_look else pl.lit(True)


def for_reprocessing(row: Row, now: datetime) -> Row:
    """Queue a granule to be made again, over whatever the output holds."""
    # Dated by the delivery that it replaces, so that two orders which share it ask for the same.
    moment = row.delivered_at + timedelta(seconds=1) if row.delivered_at else now
    if earlier := manifest.reprocessed_at(row.identifier or ""):
        moment = max(moment, earlier + timedelta(microseconds=1))
    return row.but(
        state="retrying", delivery=None, replace_before=timestamp(moment), spent=0, not_before=None
    )
