"""Copies orders' products from their output to another location.

The destination is the only record: a product is there when its manifest is, and that goes last.
"""

import functools
import logging
from collections import Counter

import polars as pl

from hlsvi.compute.errors import BrokenProduct, NotFound, UsageError
from hlsvi.compute.frame import damage, manifest
from hlsvi.compute.frame.manifest import Manifest
from hlsvi.compute.frame.publish import Sums, sums_of
from hlsvi.compute.products import Address
from hlsvi.compute.storage import Arena, Store, check_writable, is_inside, normalise
from hlsvi.tasks.granules import keys
from hlsvi.tasks.granules.selection import Selection
from hlsvi.tasks.orders import places
from hlsvi.tasks.state.backfill import Backfill, step
from hlsvi.tasks.state.ledger import Ledger, with_ledger
from hlsvi.tasks.state.order import Order
from hlsvi.tasks.state.walk import isolated, known_orders

DAMAGED, GONE = "damaged in the output", "gone from the output"


def pull(
    backfill: Backfill,
    location: str,
    name: str | None,
    selection: Selection,
    checksums: bool = False,
) -> Counter[str]:
    """Counts products by what became of them, and the files and bytes that were copied."""
    location, orders = normalise(location), known_orders(backfill, name)
    check_writable(location)
    places.check_apart(backfill.state.location, location)
    for order, _ in orders:
        _check_apart(order, location)
    done: Counter[str] = Counter()
    for order, _ in orders:
        with isolated(backfill, order.name):
            _pull_order(backfill, order, backfill.open(location), selection, checksums, done)
    return +done


def _check_apart(order: Order, location: str) -> None:
    if is_inside(location, order.output):
        raise UsageError(f"{location} is, or lies in, the output of order {order.name}")
    same_bucket = (
        location.startswith("s3://") and location.split("/")[2] == order.output.split("/")[2]
    )
    if same_bucket and order.product.is_for_the_archive:
        raise UsageError(f"{location} is in the output's bucket, where a manifest starts an ingest")


@step("copy an order's products")
def _pull_order(
    backfill: Backfill,
    order: Order,
    home: Store,
    selection: Selection,
    checksums: bool,
    done: Counter[str],
) -> None:
    def made(ledger: Ledger) -> pl.Series:
        condition = pl.col("latest") & (pl.col("outcome") == "SUCCESS") & selection.condition
        return ledger.select(condition, ["granule_key"], selection.where)["granule_key"].sort()

    output = backfill.open(order.output)
    selection = selection.in_whole_months() if order.product.is_monthly else selection
    for unit_id in keys.decode(with_ledger(backfill.store_of(order.name), made).to_numpy()):
        address = order.address(unit_id)
        try:
            _pull_product(output, home, address, _whole_at(home, address, checksums), done)
        except (BrokenProduct, NotFound) as error:
            logging.getLogger("hlsvi").warning("%s is not copied: %s", address.id, error)
            done[GONE if isinstance(error, NotFound) else DAMAGED] += 1


def _whole_at(home: Store, address: Address, checksums: bool) -> Manifest | None:
    faults = damage.file_faults(home, address, checksums=checksums)
    return None if faults else manifest.read(home, address)


def _pull_product(
    output: Store, home: Store, address: Address, ours: Manifest | None, done: Counter[str]
) -> None:
    theirs = output.find(address.manifest_key)
    wanted = theirs and manifest.parse(address, *theirs)
    # A redelivery changes a manifest, and none of its files.
    if ours and (not wanted or ours.files == wanted.files):
        done["already there"] += 1
        return
    if not (theirs and wanted):
        raise NotFound(f"{output.uri(address.manifest_key)} does not exist")

    home.delete([address.manifest_key])  # or it would stand for files that are being replaced
    sums = {file["name"]: (file["size"], file["checksum"]) for file in wanted.files}
    copy = functools.partial(_copy, output, home)
    copied = output.map(lambda name: copy(address.folder + name, sums[name]), sums)
    home.sync(address.folder + name for name in sums)
    home.delete(
        address.folder + f["name"] for f in (ours.files if ours else ()) if f["name"] not in sums
    )
    home.put(address.manifest_key, theirs[0])
    home.tidy(address.folder)
    sizes = [
        size for (size, _), was_copied in zip(sums.values(), copied, strict=True) if was_copied
    ]
    done.update({"copied": 1, "files": len(sizes), "bytes": sum(sizes)})


def _copy(output: Store, home: Store, key: str, sums: Sums) -> bool:
    """False if an earlier pull has."""
    with Arena() as arena:
        there = home.stat(key)
        if there and there.size == sums[0] and sums_of(home.fetch(key, arena)[0]) == sums:
            return False
        file = output.fetch(key, arena)[0]
        if sums_of(file) != sums:
            raise BrokenProduct(f"{output.uri(key)} does not match its checksum")
        home.put(key, file.on_disk(arena))
    return True
