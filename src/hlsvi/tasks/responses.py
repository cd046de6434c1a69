"""Records the archive's CNM responses: each delivery is ingested, rejected or still unanswered."""

import functools
import json
import re
from collections import Counter
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Literal

from pydantic import BaseModel, Field, ValidationError

from hlsvi.compute.errors import NotFound, UsageError
from hlsvi.compute.granule import Granule
from hlsvi.compute.storage import open_file, open_store
from hlsvi.tasks import events, journal, lifecycle
from hlsvi.tasks.backfill import Backfill
from hlsvi.tasks.classify import cause_of
from hlsvi.tasks.inbox import decode, open_inbox
from hlsvi.tasks.orders import tracked_orders
from hlsvi.tasks.rows import Row
from hlsvi.tasks.stored import Stored, token

_BATCH = 2000
_EARLY = "early-responses/"
_PATIENCE = timedelta(days=7)


class _Verdict(BaseModel):
    status: Literal["SUCCESS", "FAILURE"]
    errorCode: str | None = None
    errorMessage: str | None = None


class _Product(BaseModel):
    name: str = ""


class Response(BaseModel):
    identifier: str = Field(min_length=1)
    response: _Verdict
    product: _Product = _Product()
    processCompleteTime: datetime | None = None

    @functools.cached_property
    def granule_id(self) -> str | None:
        return granule_in(self.identifier) or granule_in(self.product.name)


class _Early(Stored):
    """Responses that came before the monitor had recorded their delivery."""

    since: datetime
    responses: list[Response]


def granule_in(name: str) -> str | None:
    """The granule whose VI ID a name starts with."""
    match = re.match(r"HLS-VI\.[LS]30\.\w+\.\w+\.v2\.0", name)
    try:
        return Granule.typed(match[0]).id if match else None
    except UsageError:
        return None


def rejected(row: Row, message: str, *, again: bool, max_deliveries: int) -> Row:
    state = "redelivering" if again and row.deliveries < max_deliveries else "failed"
    message = message[:1000]
    return row.but(
        state=state,
        delivery="rejected",
        failure_class="rejected",
        message=message,
        cause=cause_of(message),
    )


def ingested(row: Row, when: datetime) -> Row:
    cleared = dict.fromkeys(("failure_class", "message", "cause"))
    return row.but(state="succeeded", delivery="ingested", ingested_at=when, **cleared)


def parse(body: str) -> Response:
    try:
        document = json.loads(body)
        if isinstance(document, dict) and isinstance(document.get("Message"), str):
            document = json.loads(document["Message"])  # SNS wraps what it puts in a queue
        return Response.model_validate(document)
    except ValidationError as error:
        fault = error.errors()[0]
        raise events.Unreadable(f"not a CNM response: {fault['loc']}: {fault['msg']}") from None
    except (ValueError, RecursionError) as error:
        raise events.Unreadable(f"not JSON: {error}") from None


def collect(backfill: Backfill, files: Sequence[str] = ()) -> Counter[str]:
    """From these files or folders, which stay in place; or else from the `responses` setting."""
    counts: Counter[str] = Counter()
    for entry in list(backfill.state.list(_EARLY)):
        if early := _Early.find(backfill.state, entry.key):
            counts += _record(backfill, early.responses, early.since)
            backfill.state.delete([entry.key])
    for location in files:
        counts += _take(backfill, _bodies(location))
    if not files:
        inbox = open_inbox(backfill, backfill.settings.need("responses"))
        while messages := inbox.receive(_BATCH):
            counts += _take(backfill, [message.body for message in messages])
            inbox.acknowledge(messages)
    lifecycle.advance_all(backfill)
    return counts


def _bodies(location: str) -> list[str]:
    try:
        store, key = open_file(location)
        return [decode(store.get(key))]
    except NotFound:
        store = open_store(location)
        bodies = store.map(lambda entry: decode(store.get(entry.key)), store.list())
    if not bodies:
        raise UsageError(f"{location} is neither a file nor a folder of responses")
    return list(bodies)


def _take(backfill: Backfill, bodies: Sequence[str]) -> Counter[str]:
    counts: Counter[str] = Counter()
    ours = []
    for body in bodies:
        try:
            response = parse(body)
        except events.Unreadable as fault:
            events.set_aside(backfill, body, str(fault))
            counts["set aside"] += 1
            continue
        if response.granule_id:
            ours.append(response)
        else:
            counts["not ours"] += 1
    return counts + _record(backfill, ours, backfill.clock())


def _record(backfill: Backfill, responses: list[Response], since: datetime) -> Counter[str]:
    now, limit = backfill.clock(), backfill.settings.max_deliveries
    # Of two answers to one delivery, success is the one that stands.
    ranked = sorted(responses, key=lambda each: each.response.status == "SUCCESS")
    by_identifier = {each.identifier: each for each in ranked}
    results: dict[str, str] = {}

    def new(row: Row) -> Row | None:
        answer = by_identifier.get(row.identifier or "")
        if answer is None:
            return None
        results.setdefault(answer.identifier, "duplicate")
        verdict, when = answer.response, answer.processCompleteTime
        if verdict.status == "SUCCESS" and row.delivery in ("delivered", "rejected"):
            results[answer.identifier] = "ingested"
            return ingested(row, when if when and when.tzinfo else now)
        if verdict.status == "FAILURE" and row.delivery == "delivered":
            said = f"{verdict.errorCode or 'FAILURE'}: {verdict.errorMessage or 'no message'}"
            row = rejected(
                row, said, again=verdict.errorCode == "TRANSFER_ERROR", max_deliveries=limit
            )
            results[answer.identifier] = "rejected" if row.state == "failed" else "to redeliver"
            return row
        return None

    granule_ids = sorted({str(each.granule_id) for each in responses})
    for order, _ in tracked_orders(backfill) if responses else ():
        journal.revise(backfill, order, granule_ids, new)
    counts = Counter(results.values())
    if unmatched := [each for each in by_identifier.values() if each.identifier not in results]:
        early = _Early(since=since, responses=unmatched)
        if now - since < _PATIENCE:
            backfill.state.put(f"{_EARLY}{token()}.json", early.encode())
            counts["not matched yet"] = len(unmatched)
        else:
            events.set_aside(backfill, early.encode().decode(), "no delivery has these identifiers")
            counts["set aside"] = len(unmatched)
    return counts
