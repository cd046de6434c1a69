"""An order's life cycle: the table of allowed moves, and what each move does.

A move is written into order.json before it has any effect, and struck out when it is done. Every
effect can be repeated, so whoever finds a move under way can finish it.
"""

import contextlib
import functools
import getpass
from typing import Any

from hlsvi.compute.documents import timestamp
from hlsvi.compute.errors import FormatError, NotFound, UsageError, is_transient
from hlsvi.compute.frame import commands
from hlsvi.compute.storage import Store
from hlsvi.tasks.attempts import adoption, outages, redrive, stopping
from hlsvi.tasks.granules import inventory
from hlsvi.tasks.orders import growth, heartbeat, places, planning, revisions, suppliers, watching
from hlsvi.tasks.orders.drafts import checked_terms, product_of
from hlsvi.tasks.state.backfill import Backfill, step
from hlsvi.tasks.state.order import (
    FOLLOWING,
    ORDER,
    ORDER_COPY,
    REQUESTED,
    WORKING,
    InputsFound,
    Move,
    Order,
    OrderState,
    chain_of,
    find_order,
    keep_copy,
    read_order,
    supplier_of,
    tracker_of,
)
from hlsvi.tasks.state.stored import Conflict
from hlsvi.tasks.state.tracker import TRACKER, Tracker, change_tracker
from hlsvi.tasks.state.walk import for_each_order, is_damage, isolated, list_orders

_ENDED: tuple[OrderState, ...] = ("completed", "failed", "cancelled")
_UNRELEASED: tuple[OrderState, ...] = ("draft", "approved", "planned")

# move -> {state it is allowed in: state it leads to}. None: the order is gone.
MOVES: dict[str, dict[OrderState, OrderState | None]] = {
    "edit": dict.fromkeys(_UNRELEASED, "draft"),
    "steer": {state: state for state in ("planned", "suspended", *WORKING)},
    "approve": {"draft": "approved"},
    "plan": {"approved": "planned"},
    "release": {"planned": "released"},
    "suspend": {"released": "suspended"},
    "force-suspend": {"released": "suspended", "suspended": "suspended"},
    "resume": {"suspended": "released"},
    "retry": {"released": "released", "suspended": "suspended", "failed": "released"},
    "reset": dict.fromkeys(("planned", "suspended", *_ENDED), "draft"),
    "cancel": dict.fromkeys((*_UNRELEASED, "released", "suspended"), "cancelled"),
    "close": dict.fromkeys(_ENDED, "closed"),
    "delete": dict.fromkeys((*_UNRELEASED, *_ENDED, "closed")),
    "complete": {"released": "completed", "failed": "completed"},
    "fail": {"released": "failed", "completed": "failed"},
    "reopen": {"completed": "released", "failed": "released"},
}
AUTOMATIC = ("complete", "fail", "reopen")
STEERABLE = {"priority", "earliest_start", "processor", "wait_for_inputs_hours"} | {
    *("follow", "remake_revised", "settle_days")
}
_UNDOABLE = ("approve", "plan", "steer")
_LAST_TO_GO = (REQUESTED, ORDER_COPY, ORDER)
_COMMANDS = {"steer": "edit", "force-suspend": "suspend --force"}
_GATES = {"release": True, "resume": True} | dict.fromkeys(
    ("suspend", "force-suspend", "cancel", "close"), False
)


def operator() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return "unknown"


def allowed(state: OrderState) -> list[str]:
    names = [name for name, moves in MOVES.items() if state in moves and name not in AUTOMATIC]
    return [*dict.fromkeys(_COMMANDS.get(name, name) for name in names), "copy"]


def edit(backfill: Backfill, name: str, changes: dict[str, Any], by: str) -> Order | None:
    order = read_order(backfill, name)
    if not changes:
        raise UsageError("nothing to change: give at least one option")
    terms = checked_terms(order.terms.model_dump() | changes)
    places.check_apart(backfill.state.location, terms.output)
    places.check_changed(backfill, terms, changes)
    product = product_of(backfill.settings, terms, order.product)
    terms = watching.settled(terms, product, order.search)
    steering = order.state in MOVES["steer"] and changes.keys() <= STEERABLE
    if order.state in ("suspended", *WORKING) and not steering:
        raise UsageError(
            f"order {name} is {order.state}, so only these can change: "
            f"{', '.join(sorted(STEERABLE))}. Copy it to change more"
        )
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
        _delete_files(backfill.store_of(name))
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


def _begin(
    backfill: Backfill, order: Order, kind: str, by: str, details: dict[str, Any]
) -> Order | None:
    store = backfill.store_of(order.name)
    if order.state not in MOVES[kind]:
        raise UsageError(
            f"cannot {_COMMANDS.get(kind, kind)} order {order.name}: it is {order.state}. "
            f"Allowed now: {', '.join(allowed(order.state))}"
        )
    tracker = Tracker.find(store, TRACKER)
    if kind in ("reset", "delete", "close") and tracker and tracker.active:
        raise UsageError(
            f"cannot {kind} order {order.name}: {tracker.active:,} granules are still active. "
            "Let the monitor record them first"
        )
    for supplier in chain_of(backfill, order)[1:] if kind in ("reset", "delete") else ():
        if (theirs := Tracker.find(backfill.store_of(supplier.name), TRACKER)) and theirs.active:
            raise UsageError(
                f"cannot {kind} order {order.name}: {supplier.name}, which makes its inputs, still "
                "has active jobs. Let the monitor record them first"
            )
    if kind == "close" and tracker and tracker.summary()["pending"]:
        raise UsageError(
            f"cannot close order {order.name}: the archive has asked for "
            f"{tracker.summary()['pending']:,} of its products again"
        )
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
            _carry_out(backfill, after, begun)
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


def _carry_out(backfill: Backfill, order: Order, begun: Move) -> None:
    store, kind, number = backfill.store_of(order.name), begun.move, len(order.history)
    planned = store.stat(TRACKER) is not None
    if kind in _GATES and planned:
        _set_gate(store, _GATES[kind], number)
    if kind in suppliers.MOVES_PASSED_ON:
        _pass_on(backfill, order, begun)
    if kind in ("edit", "reset", "delete"):
        _wipe(backfill, order, begun)
        order.estimate = order.job_definition = order.replace_before = None
    if kind in ("edit", "steer"):
        order.terms = checked_terms(order.terms.model_dump() | begun.details)
    if kind in ("edit", "plan") and not order.serves:
        order.product = product_of(backfill.settings, order.terms, order.product)
    if kind == "plan" or (kind == "steer" and "processor" in begun.details):
        order.job_definition = _pin(backfill, order)
    if kind == "steer" and planned:
        change_tracker(store, outages.probe_at_once)
    if kind == "plan":
        order.replace_before = timestamp(begun.at) if order.terms.reprocess else None
        left_out = {} if "imported" in begun.details else planning.select(backfill, order)
        inputs = _plan_inputs(backfill, order, begun.by)
        order.estimate = planning.estimate(backfill, order, left_out)
        order.estimate.inputs = inputs
    elif kind in ("force-suspend", "cancel") and planned:
        stopping.stop_all(backfill, order, "cancel" if kind == "cancel" else "suspend", number)
    elif kind == "retry":
        adoption.adopt_finished(backfill, order)
        redrive.redrive(backfill, order, redrive.Redrive())


def _pin(backfill: Backfill, order: Order) -> str | None:
    if backfill.engine.runs_images:
        return backfill.engine.pin(order.terms.processor or order.product.job_definition)
    commands.check_can_run_here(order.product)
    return backfill.engine.pin(order.terms.processor)


def _plan_inputs(backfill: Backfill, order: Order, by: str) -> list[InputsFound]:
    supplier = suppliers.create(backfill, order, by)
    for kind in ("approve", "plan"):
        if supplier and supplier.state in MOVES[kind]:
            supplier = move(backfill.but(run_id=None), supplier.name, kind, by)
    return suppliers.inputs_found(supplier) if supplier else []


def _pass_on(backfill: Backfill, order: Order, begun: Move) -> None:
    """The supplier makes the same move, if its state allows."""
    details = {
        name: begun.details[name] for name in suppliers.TERMS_PASSED_ON & begun.details.keys()
    }
    with isolated(backfill, order.supplier or order.name):
        supplier = supplier_of(backfill, order)
        if supplier and supplier.state in MOVES[begun.move] and (details or begun.move != "steer"):
            move(backfill, supplier.name, begun.move, begun.by, details)


def _set_gate(store: Store, accepting: bool, number: int) -> None:
    def edit(tracker: Tracker) -> None:
        if number > tracker.gate_move:  # a slow process must not undo a later move
            tracker.accepting, tracker.gate_move = accepting, number
            if accepting:
                tracker.breaker, tracker.recent, tracker.refused_by_hour = None, [], {}
                outages.probe_at_once(tracker)

    change_tracker(store, edit)


def _wipe(backfill: Backfill, order: Order, begun: Move) -> None:
    store = backfill.store_of(order.name)
    current = Order.find(store, ORDER)
    if current is None or current.moving != begun:
        return  # someone else has finished this move, and the state may be a new plan's
    with isolated(backfill, order.supplier or order.name):
        if supplier := supplier_of(backfill, order):
            for kind in ("cancel", "delete")[supplier.state in MOVES["delete"] :]:
                move(backfill.but(run_id=None), supplier.name, kind, begun.by)
    _delete_files(store)
    if begun.move == "delete":
        inventory.delete_pages(store, REQUESTED)


def _delete_files(store: Store) -> None:
    """By name, in case an output was placed among them."""
    store.delete([TRACKER, inventory.INVENTORY, FOLLOWING, revisions.REVISED])
    inventory.delete_pages(store, inventory.INVENTORY)
    folders = "plans receipts retry failed logs ledger journal amendments batches"
    for folder in folders.split():
        store.delete(entry.key for entry in store.list(f"{folder}/"))


def _due_move(order: Order, tracker: Tracker) -> str | None:
    counts = tracker.summary()
    if tracker.breaker and order.state == "released":
        return "suspend"
    if counts["pending"] or counts["active"] or tracker.outdated or order.terms.follow:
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
    if order.moving or not (kind := _due_move(order, tracker)):
        return
    details = {"summary": tracker.breaker} if kind == "suspend" else {}
    if kind == "suspend":
        backfill.emit("breaker.tripped", order.name, details)
    with contextlib.suppress(Conflict, NotFound):
        _begin(backfill, order, kind, "breaker" if kind == "suspend" else "hlsvi", details)
        if kind in ("complete", "fail") and (tracker.total or not order.serves):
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
            if order.state in _UNRELEASED:
                move(backfill, order.name, "delete", by)
            elif order.state == "released":
                move(backfill, order.name, "suspend", by)


def _undo(backfill: Backfill, order: Order, begun: Move) -> Order:
    if begun.move == "plan" and "imported" not in begun.details:
        _wipe(backfill, order, begun)

    def strike(current: Order) -> None:
        if current.moving == begun:
            current.moving = None

    return Order.change(backfill.store_of(order.name), ORDER, strike)
