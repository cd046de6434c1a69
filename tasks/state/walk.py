"""The one way to go through the orders: one order's trouble is noted, and stops no other.

An order that is asked for by name is not isolated. Its trouble is the caller's.
"""

import contextlib
import logging
import re
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from hlsvi.compute.errors import FormatError, NewerFormat, NotFound, StateMissing, message
from hlsvi.tasks.state.backfill import Backfill
from hlsvi.tasks.state.order import (
    NAME_PATTERN,
    Order,
    chain_of,
    find_order,
    order_names,
    read_order,
    tracker_of,
)
from hlsvi.tasks.state.tracker import Tracker

T = TypeVar("T")
Tracked = tuple[Order, Tracker]

DEPLOYED = "deployed.json"  # lets a flow tell a state that has no orders yet from none at all


@contextlib.contextmanager
def isolated(backfill: Backfill, name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        # Work on one order of a chain may come upon a damaged file of another.
        name = damaged_order(error, backfill.state.location) or name
        if name not in backfill.troubles:
            backfill.troubles[name] = error
            logging.getLogger("hlsvi").warning("%s", describe_trouble(name, error))


def is_damage(error: Exception) -> bool:
    return isinstance(error, FormatError | NotFound) and not isinstance(error, NewerFormat)


def damaged_order(error: Exception, state: str = "") -> str | None:
    """The order, if any, of whose damaged file this error speaks."""
    found = re.search(rf"{re.escape(state)}/order=({NAME_PATTERN})/", str(error))
    return found[1] if found and is_damage(error) else None


def how_to_mend(name: str) -> str:
    return f". To mend it: hlsvi verify --order {name} --rebuild-ledger --repair"


def describe_trouble(name: str, error: Exception) -> str:
    return f"order {name} is left out: {message(error)}" + how_to_mend(name) * is_damage(error)


def _orders(backfill: Backfill, name: str | None) -> list[tuple[Order, Tracker | None]]:
    """Highest priority first, and the older first among equals."""

    def read(each: str) -> tuple[Order, Tracker | None] | None:
        with isolated(backfill, each):
            order = find_order(backfill, each)
            return (order, tracker_of(backfill, order)) if order else None
        return None

    if name:
        order = read_order(backfill, name)
        return [(order, tracker_of(backfill, order))]
    found = filter(None, backfill.state.map(read, order_names(backfill)))
    return sorted(found, key=lambda each: each[0].rank)


def list_orders(backfill: Backfill) -> list[Order]:
    return [order for order, _ in _orders(backfill, None)]


def tracked_orders(backfill: Backfill, name: str | None = None) -> list[Tracked]:
    """The named order, or all orders, that have been planned, each with its tracker."""
    return [(order, tracker) for order, tracker in _orders(backfill, name) if tracker]


def tracked_chain(backfill: Backfill, name: str | None) -> list[Tracked]:
    """As tracked_orders, but a named order comes with those that make its inputs."""
    if not name:
        return tracked_orders(backfill)
    chain = chain_of(backfill, read_order(backfill, name))
    return [(order, tracker) for order in chain if (tracker := tracker_of(backfill, order))]


def archive_orders(backfill: Backfill) -> list[Tracked]:
    """The planned orders whose products the archive takes."""
    return [each for each in tracked_orders(backfill) if each[0].product.is_for_the_archive]


def known_orders(backfill: Backfill, name: str | None) -> list[Tracked]:
    """As tracked_orders, but a mistyped location is an error and not a row of zeros."""
    if not name:
        check_has_orders(backfill)
    return tracked_orders(backfill, name)


def check_has_orders(backfill: Backfill) -> None:
    if not order_names(backfill):
        raise StateMissing(f"{backfill.state.location} holds no orders")


def for_each_order(
    backfill: Backfill, visit: Callable[[Order, Tracker], T], among: Sequence[Tracked] | None = None
) -> list[T]:
    """What `visit` gives for each planned order that it does not fail on."""
    results = []
    for order, tracker in tracked_orders(backfill) if among is None else among:
        with isolated(backfill, order.name):
            results.append(visit(order, tracker))
    return results
