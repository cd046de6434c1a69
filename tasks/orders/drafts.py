"""Makes a draft order: its terms, its list, and its first files."""

import hashlib
from typing import Any

import numpy as np
from pydantic import ValidationError

from hlsvi.compute.errors import UsageError
from hlsvi.compute.products import ProductClass
from hlsvi.compute.storage.urls import without_secrets
from hlsvi.tasks.granules import inventory, keys
from hlsvi.tasks.granules.keys import Keys
from hlsvi.tasks.granules.search import Search
from hlsvi.tasks.granules.selection import Selection
from hlsvi.tasks.orders import places, watching
from hlsvi.tasks.settings import Settings
from hlsvi.tasks.state.backfill import Backfill
from hlsvi.tasks.state.order import (
    ORDER,
    REQUESTED,
    Move,
    Order,
    Terms,
    check_name,
    find_order,
    keep_copy,
    read_order,
)


def terms_from(settings: Settings, chosen: dict[str, Any]) -> Terms:
    """A new order's terms: what is chosen, over the settings."""
    given = {name: chosen.get(name) or settings.need(name) for name in ("source", "output")}
    defaults = settings.model_dump(include={"thumbnail_source", "overviews", "compression"})
    return checked_terms(defaults | chosen | given)


def checked_terms(fields: dict[str, Any]) -> Terms:
    try:
        terms = Terms(**fields)
    except ValidationError as error:
        fault = error.errors()[0]
        shown, cause = without_secrets(str(fault["input"])), fault["msg"]
        raise UsageError(f"{fault['loc'][0]} cannot be {shown!r}: {cause}") from None
    Selection(terms.start, terms.end)
    return terms


def digest(granules: Keys) -> str:
    return hashlib.sha256(granules.tobytes()).hexdigest()


def check_free(backfill: Backfill, name: str) -> None:
    if find_order(backfill, name):
        raise UsageError(f"there is already an order named {name}")


def product_of(settings: Settings, terms: Terms, known: ProductClass | None = None) -> ProductClass:
    """As the settings define it now; or as it is `known`, if they no longer do."""
    if known and known.command and known.name == terms.product not in settings.products:
        return known
    return settings.product(terms.product, terms.indices)


def check_fit(product: ProductClass, granules: Keys) -> None:
    if not product.is_monthly and len(months := granules[keys.is_month(granules)]):
        said = f"{keys.decode(months[:1])[0]} is a month, and {product} is made for each granule"
        raise UsageError(f"{said}; choose a monthly class with --product")


def create(
    backfill: Backfill,
    name: str,
    granules: Keys,
    terms: Terms,
    by: str,
    search: Search | None = None,
    *,
    product: ProductClass | None = None,
    serves: str | None = None,
) -> Order:
    """A draft order over these distinct, ascending keys."""
    store = backfill.store_of(check_name(name))
    product = product or product_of(backfill.settings, terms)
    check_fit(product, granules)
    places.check_apart(backfill.state.location, terms.output)
    first = Move(move="create", by=by, at=backfill.clock(), to="draft")
    order = Order(
        name=name,
        terms=terms,
        list_digest=digest(granules),
        search=search,
        product=product,
        serves=serves,
        history=[first],
    )
    earlier = find_order(backfill, name)
    if earlier and earlier.has_moves_by(backfill.run_id, "create"):
        return earlier
    if not earlier:
        inventory.write(store, REQUESTED, granules)
        order.create(store, ORDER)
    if find_order(backfill, name) != order:
        raise UsageError(f"there is already an order named {name}")
    keep_copy(store, order)
    return order


def copy(backfill: Backfill, name: str, new_name: str, changes: dict[str, Any], by: str) -> Order:
    original = read_order(backfill, name)
    terms = checked_terms(original.terms.model_dump() | changes)
    places.check_changed(backfill, terms, changes)
    product = product_of(backfill.settings, terms, original.product)
    terms = watching.settled(terms, product, original.search)
    granules = np.sort(inventory.read_keys(backfill.store_of(name), REQUESTED))
    granules = granules if product.is_monthly else granules[~keys.is_month(granules)]
    return create(backfill, new_name, granules, terms, by, original.search, product=product)
