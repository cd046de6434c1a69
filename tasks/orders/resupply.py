"""Before a unit is retried for want of an input, has its supplier make what is gone or damaged."""

from datetime import timedelta

from hlsvi.compute.documents import timestamp
from hlsvi.compute.frame import damage
from hlsvi.tasks.attempts import redrive, remaking
from hlsvi.tasks.granules import keys
from hlsvi.tasks.granules.inventory import INVENTORY
from hlsvi.tasks.granules.keys import Keys
from hlsvi.tasks.orders import growth, planning
from hlsvi.tasks.state import members
from hlsvi.tasks.state.backfill import Backfill
from hlsvi.tasks.state.order import Order, supplier_of


def order_inputs(
    backfill: Backfill, order: Order, request: redrive.Redrive, limit: int | None = None
) -> None:
    """An input that planning found, or left to another order, may be gone since."""
    if order.supplier:
        chosen = redrive.choose(backfill, order, request, limit)
        given_up = chosen.filter(failure_class=redrive.UPSTREAM).sort("granule_key")
        _order_inputs_of(backfill, order, given_up["granule_key"].to_numpy())
        # What never had a job has found no damage.
        suspects = given_up if request.reprocess else given_up.drop_nulls("outcome")
        _remake_inputs_of(backfill, order, suspects["granule_key"].to_numpy(), request.reprocess)


def _order_inputs_of(backfill: Backfill, order: Order, units: Keys) -> None:
    supplier = supplier_of(backfill, order)
    if not (supplier and supplier.takes_work and len(units)):
        return
    granules = growth.needed_for(backfill, order, units)
    growth.add(backfill, supplier, granules)
    needed = members.units_of(supplier, granules)
    left_out = keys.without(needed, growth.listed_among(backfill, supplier, needed, INVENTORY))
    missing = planning.still_wanted(backfill, supplier, left_out)[0]
    _order_inputs_of(backfill, supplier, missing)
    growth.extend_inventory(backfill, supplier, missing)


def _remake_inputs_of(backfill: Backfill, order: Order, units: Keys, if_missing: bool) -> None:
    """The damaged ones, whoever made them. The missing may be ingested, so only if asked."""
    supplier, output = supplier_of(backfill, order), backfill.open(order.output)
    if not (supplier and supplier.takes_work and len(units)):
        return

    def outdated_at(unit_id: str) -> str | None:
        """Dated by the damaged product, so that two orders which take it ask for the same."""
        address = supplier.address(unit_id)
        written = output.stat(address.manifest_key)
        if written and damage.file_faults(output, address, checksums=True):
            return timestamp(written.modified + timedelta(seconds=1))
        return timestamp(backfill.clock()) if if_missing and not written else None

    needed = keys.decode(members.units_of(supplier, growth.needed_for(backfill, order, units)))
    found = zip(needed, output.map(outdated_at, needed), strict=True)
    outdated = {each: at for each, at in found if at}
    if outdated:
        damaged = keys.distinct(keys.encode(outdated))
        _order_inputs_of(backfill, supplier, damaged)
        if if_missing:
            _remake_inputs_of(backfill, supplier, damaged, if_missing)
        growth.extend_inventory(backfill, supplier, damaged)
        remaking.make_again(backfill, supplier, outdated)
