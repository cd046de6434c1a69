"""Finds products in the ledger, counts them by facet, and exports their STAC items."""

import contextlib
import functools
import json
import logging
import re
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from hlsvi.compute.errors import BrokenProduct, NotFound, UsageError
from hlsvi.compute.frame import items, manifest
from hlsvi.compute.granule import MANIFEST_SUFFIX, Granule
from hlsvi.compute.products import Address
from hlsvi.compute.storage import check_writable, open_file
from hlsvi.compute.vi import stac
from hlsvi.tasks.granules import keys, parquet
from hlsvi.tasks.granules.area import Box
from hlsvi.tasks.granules.selection import Selection
from hlsvi.tasks.state.backfill import Backfill
from hlsvi.tasks.state.ledger import Ledger, with_ledger
from hlsvi.tasks.state.order import Order, read_order
from hlsvi.tasks.state.walk import isolated, known_orders, list_orders

COLUMNS = (
    "granule_id",
    "acquisition_date",
    "platform",
    "tile",
    "cloud_cover",
    "order",
    "delivery",
    "bytes",
    "manifest",
    "product",
)
_STORED = ["platform", "tile", "acquisition_date", "cloud_cover", "delivery", "bytes"]
_SMALL = pl.col("platform", "tile", "delivery", "order", "place", "product").cast(pl.Categorical)
# Earlier releases stored the -9999 that a record gives for an absent value.
_KNOWN_CLOUD = pl.when(pl.col("cloud_cover") >= 0).then("cloud_cover")
_CHUNK = 100_000
_A_GRANULE, _A_MONTH = "HLS.S30.T15SXR.2021250T163901.v2.0", "HLS.M30.T15SXR.2021244.2021273.v2.0"


@dataclass(frozen=True)
class Query:
    selection: Selection = field(default_factory=Selection)
    box: Box | None = None
    max_cloud: float | None = None
    order: str | None = None
    delivery: str | None = None
    product: str | None = None

    @property
    def condition(self) -> pl.Expr:
        condition = pl.col("latest") & (pl.col("outcome") == "SUCCESS") & self.selection.condition
        if self.box:
            condition &= _intersects(self.box)
        if self.max_cloud is not None:
            condition &= pl.col("cloud_cover").is_between(0, self.max_cloud)
        if self.delivery:
            condition &= pl.col("delivery") == self.delivery
        return condition


def _intersects(box: Box) -> pl.Expr:
    """A box whose west is greater than its east lies across the antimeridian."""
    west, south, east, north = box
    reaches, starts = pl.col("east") >= west, pl.col("west") <= east
    wraps = pl.col("west") > pl.col("east")
    if west > east:
        across = wraps | reaches | starts
    else:
        across = pl.when(wraps).then(reaches | starts).otherwise(reaches & starts)
    return across & (pl.col("north") >= south) & (pl.col("south") <= north)


def search(backfill: Backfill, query: Query) -> pl.DataFrame:
    """The matching products, newest first, in a compact form that `pages` spells out."""
    frames = []
    for order, _ in known_orders(backfill, query.order):
        texts = {"order": order.name, "product": order.product.name}
        texts["place"] = f"{order.output}/{order.product.root}"
        named = {name: pl.lit(text) for name, text in texts.items()}

        def find(ledger: Ledger, named: dict[str, pl.Expr] = named) -> list[pl.DataFrame]:
            condition = query.condition
            parts = ledger.parts([*_STORED, *condition.meta.root_names()], query.selection.where)
            return [
                part.filter(condition)
                .select("granule_key", *_STORED, **named)
                .with_columns(_SMALL, _KNOWN_CLOUD)
                for part in parts
            ]

        with isolated(backfill, order.name):
            frames += with_ledger(backfill.store_of(order.name), find)
    if not frames:
        raise UsageError("no order has been planned yet, so there are no products")
    found = pl.concat(frames).sort("granule_key", descending=True, maintain_order=True)
    if query.product:
        found = found.filter(product=query.product)
    # Two orders that cover one granule in one output have made one product.
    return found.unique(["granule_key", "place"], keep="first", maintain_order=True)


def facets(found: pl.DataFrame) -> dict[str, dict[str, int]]:
    """Counts by facet, the commonest value first."""
    found = found.with_columns(year=pl.col("acquisition_date").dt.year())
    return {
        name: {
            "unknown" if value is None else str(value): count
            for value, count in found[name].value_counts(sort=True).iter_rows()
        }
        for name in ("platform", "year", "order", "product", "delivery", "tile")
    }


def pages(backfill: Backfill, found: pl.DataFrame) -> Iterator[pl.DataFrame]:
    """The products with their IDs and manifests, in COLUMNS. There is always a first page."""
    orders = {order.name: order for order in list_orders(backfill)}
    for start in range(0, max(1, found.height), _CHUNK):
        page = found.slice(start, _CHUNK).with_columns(pl.col(pl.Categorical).cast(pl.String))
        page = page.with_columns(keys.decode(page["granule_key"].to_numpy()))
        uri = pl.lit(None, pl.String)
        for name in page["order"].unique():
            uri = pl.when(order=name).then(_manifest_in(orders[name])).otherwise(uri)
        yield page.with_columns(manifest=uri).select(COLUMNS)


def _manifest_in(order: Order) -> pl.Expr:
    """What `order.address` gives, for millions of IDs at once: its answer for one, as a pattern."""
    example = _A_MONTH if order.product.is_monthly else _A_GRANULE
    unit_id = pl.col("granule_id")
    parts = {example[3:]: unit_id.str.slice(3), example[15:22]: unit_id.str.slice(15, 7)}
    parts["S30_VI"] = pl.col("platform") + "_VI"
    root = order.product.root
    key = order.address(example).manifest_key.removeprefix(root)
    pieces = re.split(f"({'|'.join(map(re.escape, parts))})", key)
    return pl.concat_str(
        pl.lit(f"{order.output}/{root}"), *(parts.get(p, pl.lit(p)) for p in pieces)
    )


def _file_names(backfill: Backfill, order: Order, address: Address) -> list[str]:
    if order.product.is_for_the_archive:
        return [address.id + suffix for suffix in manifest.FILE_TYPES]
    found = manifest.read(backfill.open(order.output), address)
    if found is None:
        raise NotFound(f"{order.output}/{address.manifest_key} does not exist")
    return [file["name"] for file in found.files]


@contextlib.contextmanager
def _left_out_if_gone(unit_id: str) -> Iterator[None]:
    try:
        yield
    except (NotFound, BrokenProduct) as error:
        logging.getLogger("hlsvi").warning("%s is left out: %s", unit_id, error)


def urls(backfill: Backfill, page: pl.DataFrame) -> Iterator[str]:
    """Of every file of these products."""
    orders = {name: read_order(backfill, name) for name in page["order"].unique()}
    for unit_id, name in page.select("granule_id", "order").iter_rows():
        order, address = orders[name], orders[name].address(unit_id)
        with _left_out_if_gone(unit_id):
            for file in _file_names(backfill, order, address):
                yield f"{order.output}/{address.folder}{file}"


def _items(backfill: Backfill, page: pl.DataFrame, at_output: bool) -> Iterator[dict[str, Any]]:
    for (name,), own in page.group_by("order", maintain_order=True):
        order, ids = read_order(backfill, str(name)), own["granule_id"].to_list()
        read = functools.partial(
            Ledger.of_granules, granule_ids=ids, columns=["granule_id", "stac"]
        )
        rows = with_ledger(backfill.store_of(order.name), read)
        cores = dict(rows.filter("latest").select("granule_id", "stac").iter_rows())
        for unit_id in ids:
            with _left_out_if_gone(unit_id):
                yield _item(backfill, order, order.address(unit_id), cores.get(unit_id), at_output)


def _item(
    backfill: Backfill, order: Order, address: Address, core: str | None, at_output: bool
) -> dict[str, Any]:
    if not order.product.is_for_the_archive:
        names, stored = _file_names(backfill, order, address), json.loads(core or "{}")
        return items.item(
            address, {"properties": items.times(address.unit)} | stored, names, order.output
        )
    # Of an imported product, only its own item knows.
    stored = json.loads(
        core or backfill.open(order.output).get(f"{address.folder}{address.id}_stac.json")
    )
    known = stac.without_absent({key: stored[key] for key in stac.CORE_KEYS})
    return stac.item(Granule.parse(address.unit.id), known, order.output if at_output else None)


def export(
    backfill: Backfill, found: pl.DataFrame, location: str, *, at_output: bool = False
) -> None:
    """Write the products' STAC items: as stac-geoparquet, or to a .json file as a collection."""
    if found.is_empty():
        raise UsageError("no product matches, so there is nothing to export")
    as_json = location.lower().endswith((".json", ".geojson"))
    if location.endswith(MANIFEST_SUFFIX):
        raise UsageError(f"a name that ends in {MANIFEST_SUFFIX} could start an ingest")
    store, key = open_file(location) if as_json else parquet.open_target(location)
    check_writable(store.location)
    every = (item for page in pages(backfill, found) for item in _items(backfill, page, at_output))
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "catalogue")
        (_write_collection if as_json else _write_geoparquet)(every, path)
        store.put(key, path)


def _write_collection(features: Iterator[dict[str, Any]], path: Path) -> None:
    with path.open("w") as file:
        file.write('{"type": "FeatureCollection", "features": [\n')
        for number, item in enumerate(features):
            file.write(",\n" * bool(number) + json.dumps(item))
        file.write("\n]}\n")


def _write_geoparquet(features: Iterator[dict[str, Any]], path: Path) -> None:
    from stac_geoparquet.arrow import parse_stac_items_to_parquet

    parse_stac_items_to_parquet(
        features, output_path=path, schema="ChunksToDisk", chunk_size=10_000, tmpdir=path.parent
    )
