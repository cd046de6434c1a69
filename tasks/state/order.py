"""order.json: one campaign's settings, state and history."""

import dataclasses
import hashlib
import re
from datetime import date, datetime
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

from hlsvi.compute.errors import FormatError, UsageError
from hlsvi.compute.products import VI, Address, ProductClass
from hlsvi.compute.recipe import Recipe
from hlsvi.compute.storage import Store
from hlsvi.tasks.granules.search import Search
from hlsvi.tasks.granules.selection import Selection, parse_tiles
from hlsvi.tasks.granules.text import split_words
from hlsvi.tasks.settings import Location, Settings, SourceLocation, pyramid
from hlsvi.tasks.state.backfill import Backfill
from hlsvi.tasks.state.stored import Stored
from hlsvi.tasks.state.tracker import TRACKER, Tracker

ORDER, REQUESTED, DEFAULT_ORDER = "order.json", "requested.parquet", "default"
FOLLOWING = "following.json"
ORDER_COPY = "order.copy.json"  # nothing else holds an order's terms
CATALOGUE, INPUTS = "catalogue", "inputs"  # what an order may follow, besides a source
NAME_PATTERN = r"[a-z0-9][a-z0-9_-]{0,47}"

OrderState = Literal[
    "draft",
    "approved",
    "planned",
    "released",
    "suspended",
    "completed",
    "failed",
    "cancelled",
    "closed",
]
# Completed and failed orders still take redrives and redeliveries.
WORKING: tuple[OrderState, ...] = ("released", "completed", "failed")


class Terms(BaseModel):
    """What an operator chooses for an order."""

    model_config = ConfigDict(extra="forbid")

    source: SourceLocation
    output: Location
    product: str = VI.name
    indices: list[str] = []
    thumbnail_source: SourceLocation | None = None
    overviews: bool | None = None
    compression: Literal["fast", "small"] = "fast"
    start: date | None = None
    end: date | None = None
    platforms: list[Literal["L30", "S30"]] = []
    tiles: list[str] = []
    oldest_first: bool = False
    slice_by: Literal["day", "month", "year"] | None = None
    reprocess: bool = False
    overlap: bool = False  # keep granules that another open order covers
    priority: int = 0  # higher goes first
    earliest_start: datetime | None = None
    processor: str | None = None  # a job definition; None is the newest revision, when planned
    wait_for_inputs_hours: float = Field(0, ge=0, le=24 * 365)
    follow: str | None = None  # CATALOGUE, INPUTS, or the location of a source
    remake_revised: bool = False
    settle_days: float = Field(5, ge=0, le=365)  # after a month's end, for an order that follows

    @field_validator("platforms", "indices", mode="before")
    @classmethod
    def _upper(cls, values: list[str]) -> list[str]:
        return split_words(values)

    @field_validator("tiles")
    @classmethod
    def _tiles(cls, values: list[str]) -> list[str]:
        return parse_tiles(values)

    @property
    def selection(self) -> Selection:
        return Selection(self.start, self.end, self.platforms, self.tiles)

    def recipe(self, settings: Settings, product: ProductClass = VI) -> Recipe:
        return dataclasses.replace(
            settings.recipe(self.source, self.output, product),
            thumbnail_source=self.thumbnail_source,
            compression=self.compression,
            **pyramid(self.overviews),
            expects_all_files=bool(self.wait_for_inputs_hours),
        )


class InputsFound(BaseModel):
    """What planning found for one class further up a chain."""

    product: str
    order: str
    exist: int
    ordered: int
    in_other_orders: int
    only_at_the_archive: int = 0  # ingested, and gone from the output


class Estimate(BaseModel):
    granules: int
    not_selected: int = 0
    already_produced: int = 0
    in_other_orders: int = 0
    core_hours: float = 0
    bytes: int = 0
    finish: date | None = None
    dollars: dict[str, float] = {}  # compute, requests, storage_a_month
    inputs: list[InputsFound] = []
    is_a_guess: bool = False  # no product of its class has been made, and none was benchmarked


class Move(BaseModel):
    move: str
    by: str
    at: datetime
    to: OrderState | None  # None: the order is deleted
    details: dict[str, Any] = {}


class Order(Stored):
    FORMAT = 3

    name: str
    terms: Terms
    list_digest: str
    search: Search | None = None  # what gave the list, if NASA's catalogue did
    product: ProductClass = VI  # as it was defined when the order was planned
    serves: str | None = None  # the order whose inputs this one makes
    state: OrderState = "draft"
    history: list[Move] = []
    moving: Move | None = None  # begun and not finished
    job_definition: str | None = None  # fixed by planning
    replace_before: str | None = None  # fixed by planning, for a reprocessing
    estimate: Estimate | None = None

    @property
    def output(self) -> str:
        return self.terms.output

    @property
    def rank(self) -> tuple[int, datetime, str]:
        return -self.terms.priority, self.history[0].at, self.name

    @property
    def planned_at(self) -> datetime:
        """Or created, if its plan is not in its history."""
        return max(move.at for move in self.history if move.move in ("create", "plan"))

    @property
    def takes_work(self) -> bool:
        """False once nothing more can ever be queued for it."""
        return self.state not in ("cancelled", "closed")

    def has_moves_by(self, run_id: str | None, kind: str) -> bool:
        """Whether this flow run has made such a move already, in an earlier try."""
        return any(run_id and run_id in each.by and each.move == kind for each in self.history)

    def is_feeding(self, now: datetime) -> bool:
        return self.state == "released" and (self.terms.earliest_start or now) <= now

    def recipe(self, settings: Settings) -> Recipe:
        return self.terms.recipe(settings, self.product)

    def address(self, unit_id: str) -> Address:
        return self.product.address(unit_id)

    def makes(self, product: ProductClass, output: str) -> bool:
        return (self.product.root, self.output) == (product.root, output)

    @property
    def supplier(self) -> str | None:
        """The name of the order that makes this one's inputs."""
        return fitted(f"{self.name}-{self.product.inputs.name}") if self.product.inputs else None


def fitted(name: str) -> str:
    if re.fullmatch(NAME_PATTERN, name):
        return name
    plain = re.sub(r"[^a-z0-9_-]", "-", name.lower())
    return f"{plain[:39]}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def check_name(name: str) -> str:
    if not re.fullmatch(NAME_PATTERN, name):
        raise UsageError(
            f"{name!r} cannot name an order: use up to 48 lower-case letters, digits, - and _"
        )
    return name


def find_order(backfill: Backfill, name: str) -> Order | None:
    store = backfill.store_of(check_name(name))
    order = Order.find(store, ORDER)
    # An order's tracker is written after it and deleted before it, so this is no move under way.
    if order is None and store.stat(TRACKER) and not store.stat(ORDER):
        raise FormatError(f"{store.uri(ORDER)} is missing")
    return order


def read_order(backfill: Backfill, name: str) -> Order:
    order = find_order(backfill, name)
    if order is None:
        others = ", ".join(order_names(backfill)) or "none"
        raise UsageError(f"{backfill.state.location} has no order {name!r}; it has: {others}")
    return order


def supplier_of(backfill: Backfill, order: Order) -> Order | None:
    supplier = find_order(backfill, order.supplier) if order.supplier else None
    return supplier if supplier and supplier.serves == order.name else None


def chain_of(backfill: Backfill, order: Order) -> list[Order]:
    """The order, its supplier, that one's supplier, and so on."""
    supplier = supplier_of(backfill, order)
    return [order, *(chain_of(backfill, supplier) if supplier else [])]


def keep_copy(store: Store, order: Order) -> None:
    found = store.find(ORDER_COPY)
    if not order.moving and (not found or found[0] != order.encode()):
        store.put(ORDER_COPY, order.encode())


def order_names(backfill: Backfill) -> list[str]:
    folders = backfill.state.folders()
    return [name[6:] for name in folders if re.fullmatch(f"order={NAME_PATTERN}", name)]


def tracker_of(backfill: Backfill, order: Order) -> Tracker | None:
    """None until the order is planned."""
    store = backfill.store_of(order.name)
    tracker = Tracker.find(store, TRACKER)
    # Read again: it may have been reset or deleted since.
    if (
        tracker is None
        and order.estimate
        and not order.moving
        and Order.find(store, ORDER) == order
    ):
        raise FormatError(f"{store.uri(TRACKER)} is missing")
    return tracker
