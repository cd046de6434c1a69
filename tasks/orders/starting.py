"""Takes an order from nothing to released, so that doing it again changes nothing."""

import functools
import hashlib
import re
from collections.abc import Collection

from hlsvi.compute.errors import UsageError
from hlsvi.compute.inputs.places import can_be_listed
from hlsvi.compute.products import ProductClass
from hlsvi.tasks.granules import inventory, keys
from hlsvi.tasks.granules.keys import Keys
from hlsvi.tasks.granules.search import Search
from hlsvi.tasks.orders import drafts, growth, lifecycle
from hlsvi.tasks.state.backfill import Backfill, Step
from hlsvi.tasks.state.order import DEFAULT_ORDER, REQUESTED, Order, Terms, find_order, read_order
from hlsvi.tasks.state.walk import list_orders

_NEXT_MOVE = {"draft": "approve", "approved": "plan", "planned": "release"}


def name_for(
    backfill: Backfill,
    terms: Terms,
    product: ProductClass,
    asked: Search | Keys,
    *,
    by_list: bool = True,
) -> str:
    """That of an earlier run of this request, or of a shorter list; or else one that is free.

    The default name comes first. Without `by_list`, it does for any list of the same product.
    """
    what = asked.model_dump_json() if isinstance(asked, Search) else drafts.digest(asked)
    what = f"{what if by_list else ''} {terms.output} {product.root}".strip()
    stem = "run" if product.is_for_the_archive else product.name
    own = f"{stem}-{hashlib.sha256(what.encode()).hexdigest()[:8]}"
    if find_order(backfill, own):
        return own
    default = find_order(backfill, DEFAULT_ORDER)
    if default and not by_list:
        return DEFAULT_ORDER if default.product.root == product.root else own
    for order in list_orders(backfill) if by_list else ():
        is_a_run = re.fullmatch(rf"{DEFAULT_ORDER}|{stem}-[0-9a-f]{{8}}", order.name)
        if (
            is_a_run
            and order.makes(product, terms.output)
            and _goes_on(backfill, order, terms, asked)
        ):
            return order.name
    return own if default else DEFAULT_ORDER


def _goes_on(backfill: Backfill, order: Order, terms: Terms, asked: Search | Keys) -> bool:
    if isinstance(asked, Search):
        return order.search == asked
    if order.list_digest == drafts.digest(asked):
        return True
    is_alike = (order.terms.source, order.terms.selection) == (terms.source, terms.selection)
    if not (is_alike and order.takes_work and order.search is None):
        return False
    if terms.follow and terms.follow == order.terms.follow:
        return True
    first = inventory.read_first(backfill.store_of(order.name), REQUESTED)
    return len(first) > 0 and bool(keys.among(first, asked).all())


def check_same(backfill: Backfill, order: Order, terms: Terms, given: Collection[str]) -> None:
    """Refuses to go on with an order whose terms are not the ones that were given."""
    if drafts.product_of(backfill.settings, terms, order.product).root != order.product.root:
        raise _differs(backfill, order, f"product ({order.product})")
    for name in ("source", "output", *given):
        if getattr(order.terms, name) != getattr(terms, name):
            raise _differs(backfill, order, f"{name} ({getattr(order.terms, name)})")


def _differs(backfill: Backfill, order: Order, what: str) -> UsageError:
    return UsageError(
        f"order {order.name} in {backfill.state.location} has a different {what}; "
        f"give this run a name of its own with --order, or `hlsvi order delete {order.name}`"
    )


def prepare(
    backfill: Backfill,
    name: str,
    granules: Keys,
    terms: Terms,
    by: str,
    until: str = "released",
    search: Search | None = None,
) -> Order:
    """Create the order, or find the one that an earlier run made and add what its list lacked."""
    earlier = find_order(backfill, name)
    order = earlier or drafts.create(backfill, name, granules, terms, by, search)
    check_same(backfill, order, terms, ())
    if not _is_its_list(backfill, order, granules):
        raise _differs(backfill, order, f"list of granules (`hlsvi order add {name}` adds to it)")
    may_have_grown = not search or (order.product.is_monthly and can_be_listed(terms.source))
    if earlier and may_have_grown and order.takes_work:
        growth.add(backfill, order, granules)
        lifecycle.advance_all(backfill)
    return take_to(backfill, name, until, by)


def _is_its_list(backfill: Backfill, order: Order, granules: Keys) -> bool:
    """As it was, or grown. A part of it, or a list with nothing of it, is taken for a mistake."""
    if order.terms.follow or order.list_digest == drafts.digest(granules):
        return True
    first = inventory.read_first(backfill.store_of(order.name), REQUESTED)
    is_a_part = keys.among(granules, first).all()
    return not is_a_part and len(growth.listed_among(backfill, order, granules)) > 0


def take_to(backfill: Backfill, name: str, state: str, by: str) -> Order:
    """Approve, plan and release an order, as far as `state`."""
    if (order := read_order(backfill, name)).moving:
        lifecycle.finish(backfill, order)
    steps = list(_NEXT_MOVE)
    before = steps[: steps.index(state)] if state in steps else steps
    while (order := read_order(backfill, name)).state in before:
        kind = _NEXT_MOVE[order.state]
        if order.has_moves_by(backfill.run_id, kind):
            break  # in an earlier try, and someone has taken the order back since
        move = functools.partial(lifecycle.move, backfill, name, kind, by)
        backfill.run_step(Step(f"{kind} the order", repeatable=True), move)
    return order
