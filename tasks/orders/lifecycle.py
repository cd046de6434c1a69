"""An order's life cycle: makes its moves, those of an operator and those that it makes by itself.

A move is written into order.json before it has any effect, and struck out when it is done.
"""

import contextlib
import functools
import getpass
from typing import Any

from hlsvi.compute.errors import FormatError, NotFound, UsageError, is_transient
from hlsvi.tasks.attempts import outages
from hlsvi.tasks.granules import inventory
from hlsvi.tasks.orders import effects, growth, heartbeat, places, watching
from hlsvi.tasks.orders.drafts import checked_terms, product_of
from hlsvi.tasks.orders.moves import COMMANDS, MOVES, STEERABLE, UNRELEASED, allowed
from hlsvi.tasks.state.backfill import Backfill, step
from hlsvi.tasks.state.order import (
    ORDER,
    ORDER_COPY,
    REQUESTED,
    WORKING,
    Move,
    Order,
    chain_of,
    find_order,
    keep_copy,
    read_order,
    tracker_of,
)
from hlsvi.tasks.state.stored import Conflict, if_readable
from hlsvi.tasks.state.tracker import TRACKER, Tracker
from hlsvi.tasks.state.walk import for_each_order, is_damage, list_orders

_UNDOABLE = ("approve", "plan", "steer")
_LAST_TO_GO = (REQUESTED, ORDER_COPY, ORDER)


def operator() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return "unknown"


def edit(backfill: Backfill, name: str, changes: dict[str, Any], by: str) -> Order | None:
    order = read_order(backfill, name)
    if not changes:
        raise UsageError("nothing to change: give at least one option")
    steering = order.state in MOVES["steer"] and changes.keys() <= STEERABLE
    if order.state in ("suspended", *WORKING) and not steering:
        raise UsageError(
            f"order {name} is {order.state}, so only these can change: "
            f"{', '.join(sorted(STEERABLE))}. Copy it to change more"
        )
    terms = checked_terms(order.terms.model_dump() | changes)
    places.check_apart(backfill.state.location, terms.output)
    places.check_changed(backfill, terms, changes)
    product = product_of(backfill.settings, terms, order.product)
    terms = watching.settled(terms, product, order.search)
    details = terms.model_dump(mode="json", include=set(changes))
    edited = move(backfill, name, "steer" if steering else "edit", by, details)
    if edited and changes.keys() & {"follow", "settle_days"}:
        growth.catch_up(backfill, edited)
        advance_all(backfill)
    return find_order(backfill, name)


def move(
    backfill: Backfill, name: str, kind: str, by: str, details: dict[str, Any] | None = None
) -> Order | None:
    """Make a move, and return the order after it; None if it is deleted."""
    if kind == "delete" and _is_damaged(backfill, name):
        effects.delete_files(backfill.store_of(name))
        inventory.delete_pages(backfill.store_of(name), REQUESTED)
        backfill.store_of(name).delete(_LAST_TO_GO)
        return None
    order = read_order(backfill, name)
    if order.has_moves_by(backfill.run_id, kind):
        return order
    if order.moving:
        finished = finish(backfill, order)
        if order.moving.move == kind:
            return finished
        return move(backfill, name, kind, by, details)
    try:
        return _begin(backfill, order, kind, by, details or {})
    except Conflict:
        return move(backfill, name, kind, by, details)


def _is_damaged(backfill: Backfill, name: str) -> bool:
    try:
        tracker_of(backfill, read_order(backfill, name))
    except FormatError as error:
        return is_damage(error)
    return False


def _check_is_allowed(backfill: Backfill, order: Order, kind: str) -> None:
    cannot = f"cannot {COMMANDS.get(kind, kind)} order {order.name}"
    if order.state not in MOVES[kind]:
        now = ", ".join(allowed(order.state))
        raise UsageError(f"{cannot}: it is {order.state}. Allowed now: {now}")
    if kind not in ("reset", "delete", "close"):
        return
    tracker = Tracker.find(backfill.store_of(order.name), TRACKER)
    if tracker and tracker.active:
        raise UsageError(
            f"{cannot}: {tracker.active:,} granules are still active. "
            "Let the monitor record them first"
        )
    if kind == "close" and tracker and tracker.summary()["pending"]:
        raise UsageError(
            f"{cannot}: the archive has asked for {tracker.summary()['pending']:,} of its "
            "products again"
        )
    if kind != "reset" and order.takes_work and _is_needed(backfill, order):
        raise UsageError(
            f"{cannot}: it makes the inputs of {order.serves}, and goes with that order. "
            f"{kind.capitalize()} that one"
        )
    for supplier in chain_of(backfill, order)[1:] if kind != "close" else ():
        if (theirs := Tracker.find(backfill.store_of(supplier.name), TRACKER)) and theirs.active:
            raise UsageError(
                f"{cannot}: {supplier.name}, which makes its inputs, still has active jobs. "
                "Let the monitor record them first"
            )


def _is_needed(backfill: Backfill, supplier: Order) -> bool:
    """By an order that is not itself on the move."""
    if not supplier.serves:
        return False
    served = if_readable(functools.partial(find_order, backfill, supplier.serves))
    return bool(served and served.estimate and served.takes_work and not served.moving)


def _begin(
    backfill: Backfill, order: Order, kind: str, by: str, details: dict[str, Any]
) -> Order | None:
    _check_is_allowed(backfill, order, kind)
    store = backfill.store_of(order.name)
    begun = Move(
        move=kind, by=by, at=backfill.clock(), to=MOVES[kind][order.state], details=details
    )

    def note(current: Order) -> None:
        if current != order and current.moving != begun:
            raise Conflict
        current.moving = begun

    return finish(backfill, Order.change(store, ORDER, note))


def finish(backfill: Backfill, order: Order) -> Order | None:
    """Carry out the move that is under way, and record it."""
    store, begun = backfill.store_of(order.name), order.moving
    assert begun is not None
    after = order.model_copy(deep=True, update={"moving": None})

    def record(current: Order) -> None:
        if current.moving == begun:
            for name in Order.model_fields:
                setattr(current, name, getattr(after, name))

    try:
        with heartbeat.beating(store):
            effects.carry_out(backfill, after, begun, move)
    except Exception as error:
        # These can be taken back, and left under way they would block every other move.
        if begun.move in _UNDOABLE and not is_transient(error):
            _undo(backfill, after, begun)
        raise
    if begun.to is None:
        store.delete(_LAST_TO_GO)
        return None
    after.state = begun.to
    after.history.append(begun)
    keep_copy(store, recorded := Order.change(store, ORDER, record))
    return recorded


def _is_standing(backfill: Backfill, order: Order) -> bool:
    """It follows, or makes the inputs of one that does, and so does not end."""
    served = find_order(backfill, order.serves) if order.serves else None
    return bool(order.terms.follow or (served and _is_standing(backfill, served)))


def _due_move(backfill: Backfill, order: Order, tracker: Tracker) -> str | None:
    counts = tracker.summary()
    if tracker.breaker and order.state == "released":
        return "suspend"
    if counts["pending"] or counts["active"] or tracker.outdated or _is_standing(backfill, order):
        kind = "reopen"
    else:
        kind = "fail" if counts["failed"] else "complete"
    return kind if order.state in MOVES[kind] else None


@step("end the orders that are done")
def advance_all(backfill: Backfill) -> None:
    """Make the moves that orders make by themselves: end, reopen, or stop for the breaker."""
    for_each_order(backfill, functools.partial(_advance, backfill))


def _advance(backfill: Backfill, order: Order, tracker: Tracker) -> None:
    outages.announce(backfill, order, tracker)
    if order.moving or not (kind := _due_move(backfill, order, tracker)):
        return
    details = {"summary": tracker.breaker} if kind == "suspend" else {}
    if kind == "suspend":
        backfill.emit("breaker.tripped", order.name, details)
    with contextlib.suppress(Conflict, NotFound):
        _begin(backfill, order, kind, "breaker" if kind == "suspend" else "hlsvi", details)
        if kind in ("complete", "fail") and not order.serves:
            counts = tracker.summary()
            said = ", ".join(f"{n:,} {name}" for name, n in counts.items() if n and name != "total")
            backfill.emit("order.ended", order.name, counts | {"summary": said or "it was empty"})


def take_back(backfill: Backfill, run_id: str, by: str) -> None:
    """Undo what a cancelled flow run began, as far as it can be undone."""
    for order in (each for each in list_orders(backfill) if not each.serves):
        begun = order.moving
        if begun and run_id in begun.by and begun.move in _UNDOABLE:
            order = _undo(backfill, order, begun)
        elif begun and order.has_moves_by(run_id, "create"):
            order = finish(backfill, order) or order
        if order.has_moves_by(run_id, "create") and not order.moving:
            if order.state in UNRELEASED:
                move(backfill, order.name, "delete", by)
            elif order.state == "released":
                move(backfill, order.name, "suspend", by)


def _undo(backfill: Backfill, order: Order, begun: Move) -> Order:
    if begun.move == "plan" and "imported" not in begun.details:
        effects.wipe(backfill, order, begun, move)

    def strike(current: Order) -> None:
        if current.moving == begun:
            current.moving = None

    return Order.change(backfill.store_of(order.name), ORDER, strike)
