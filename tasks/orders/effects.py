"""What each move does. Every effect can be repeated, so anyone can finish one under way."""

import contextlib
from collections.abc import Callable

from hlsvi.compute.documents import timestamp
from hlsvi.compute.errors import UsageError
from hlsvi.compute.frame import commands
from hlsvi.compute.storage import Store
from hlsvi.tasks.attempts import adoption, outages, redrive, stopping
from hlsvi.tasks.granules import inventory
from hlsvi.tasks.orders import (
    estimates,
    planning,
    resupply,
    revisions,
    suppliers,
)
from hlsvi.tasks.orders.drafts import checked_terms, product_of
from hlsvi.tasks.orders.moves import MOVES
from hlsvi.tasks.state.backfill import Backfill
from hlsvi.tasks.state.order import (
    FOLLOWING,
    ORDER,
    REQUESTED,
    InputsFound,
    Move,
    Order,
    supplier_of,
)
from hlsvi.tasks.state.tracker import TRACKER, Tracker, change_tracker
from hlsvi.tasks.state.walk import isolated

MakeMove = Callable[..., Order | None]  # lifecycle.move, for an order's supplier

_GATES = {"release": True, "resume": True} | dict.fromkeys(
    ("suspend", "force-suspend", "cancel", "close"), False
)


def carry_out(backfill: Backfill, order: Order, begun: Move, move: MakeMove) -> None:
    store, kind, number = backfill.store_of(order.name), begun.move, len(order.history)
    planned = store.stat(TRACKER) is not None
    if kind in _GATES and planned:
        _set_gate(store, _GATES[kind], number)
    if kind in suppliers.MOVES_PASSED_ON:
        _pass_on(backfill, order, begun, move)
    if kind in ("edit", "reset", "delete"):
        wipe(backfill, order, begun, move)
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
        inputs = _plan_inputs(backfill, order, begun.by, move)
        order.estimate = estimates.estimate(backfill, order, left_out)
        order.estimate.inputs = inputs
    elif kind in ("force-suspend", "cancel") and planned:
        stopping.stop_all(backfill, order, "cancel" if kind == "cancel" else "suspend", number)
    elif kind == "retry":
        adoption.adopt_finished(backfill, order)
        resupply.order_inputs(backfill, order, redrive.Redrive())
        redrive.redrive(backfill, order, redrive.Redrive())


def _pin(backfill: Backfill, order: Order) -> str | None:
    if backfill.engine.runs_images:
        return backfill.engine.pin(order.terms.processor or order.product.job_definition)
    commands.check_can_run_here(order.product)
    return backfill.engine.pin(order.terms.processor)


def _plan_inputs(backfill: Backfill, order: Order, by: str, move: MakeMove) -> list[InputsFound]:
    supplier = suppliers.create(backfill, order, by)
    for kind in ("approve", "plan"):
        if supplier and supplier.state in MOVES[kind]:
            supplier = move(backfill.but(run_id=None), supplier.name, kind, by)
    return suppliers.inputs_found(backfill, supplier) if supplier else []


def _pass_on(backfill: Backfill, order: Order, begun: Move, move: MakeMove) -> None:
    """The supplier makes the same move, if its state allows."""
    details = {
        name: begun.details[name] for name in suppliers.TERMS_PASSED_ON & begun.details.keys()
    }
    with isolated(backfill, order.supplier or order.name):
        supplier = supplier_of(backfill, order)
        if supplier and supplier.state in MOVES[begun.move] and (details or begun.move != "steer"):
            with contextlib.suppress(UsageError):  # a rival has moved it since
                move(backfill, supplier.name, begun.move, begun.by, details)


def _set_gate(store: Store, accepting: bool, number: int) -> None:
    def edit(tracker: Tracker) -> None:
        if number > tracker.gate_move:  # a slow process must not undo a later move
            tracker.accepting, tracker.gate_move = accepting, number
            if accepting:
                tracker.breaker, tracker.recent, tracker.refused_by_hour = None, [], {}
                outages.probe_at_once(tracker)

    change_tracker(store, edit)


def wipe(backfill: Backfill, order: Order, begun: Move, move: MakeMove) -> None:
    store = backfill.store_of(order.name)
    current = Order.find(store, ORDER)
    if current is None or current.moving != begun:
        return  # someone else has finished this move, and the state may be a new plan's
    with isolated(backfill, order.supplier or order.name):
        if supplier := supplier_of(backfill, order):
            for kind in ("cancel", "delete")[supplier.state in MOVES["delete"] :]:
                move(backfill.but(run_id=None), supplier.name, kind, begun.by)
    delete_files(store)
    if begun.move == "delete":
        inventory.delete_pages(store, REQUESTED)


def delete_files(store: Store) -> None:
    """By name, in case an output was placed among them."""
    store.delete([TRACKER, inventory.INVENTORY, FOLLOWING, revisions.REVISED])
    inventory.delete_pages(store, inventory.INVENTORY)
    folders = "plans receipts retry failed logs ledger journal amendments batches"
    for folder in folders.split():
        store.delete(entry.key for entry in store.list(f"{folder}/"))
