"""What follows when a granule that an order has is revised under the same ID."""

from hlsvi.compute.documents import timestamp
from hlsvi.tasks.attempts import redrive, remaking
from hlsvi.tasks.attempts.submission import active_items
from hlsvi.tasks.granules import inventory, keys
from hlsvi.tasks.granules.sightings import Sightings
from hlsvi.tasks.orders import growth
from hlsvi.tasks.state.backfill import Backfill
from hlsvi.tasks.state.ledger import Ledger, with_ledger
from hlsvi.tasks.state.order import INPUTS, REQUESTED, Order, chain_of
from hlsvi.tasks.state.tracker import read_tracker

REVISED = "revised.txt"  # granules whose product is older than they are; it can be a new list


def act_on(backfill: Backfill, order: Order, changed: Sightings) -> int:
    """Returns how many of these granules changed after they were read."""
    chain = [order] if order.terms.follow == INPUTS else chain_of(backfill, order)
    reader = chain[-1]
    read_at, unmade = _when_read(backfill, order, reader, list(_by_unit(reader, changed)))
    units = dict(zip(changed, _units(reader, changed), strict=True))
    stale = {each: at for each, at in changed.items() if at > read_at.get(units[each], at)}

    # A month that has been made again for a late granule is no revision to decide about.
    if order.terms.remake_revised or keys.is_month(keys.encode(stale)).any():
        for each in reversed(chain):
            _make_again(backfill, each, stale)
        return len(stale)
    mended = {units[each] for each in stale} & unmade  # whatever the order says
    if mended:
        redrive.redrive(backfill, reader, redrive.Redrive(sorted(mended)))
    _note(backfill, order, {each for each in stale if units[each] not in unmade})
    return len(stale)


def _units(order: Order, changed: Sightings) -> list[str]:
    found = keys.encode(changed)
    return keys.decode(keys.months(found) if order.product.is_monthly else found).to_list()


def _by_unit(order: Order, changed: Sightings) -> Sightings:
    """Each unit's last change."""
    return dict(sorted(zip(_units(order, changed), changed.values(), strict=True)))


def _when_read(
    backfill: Backfill, order: Order, reader: Order, unit_ids: list[str]
) -> tuple[Sightings, set[str]]:
    """The earliest that each unit's inputs may have been read; and the units with no product.

    One that is still to be submitted is left out: it will read what is there now.
    """
    output, created = backfill.open(reader.output), order.history[0].at

    def look(ledger: Ledger) -> tuple[Sightings, set[str]]:
        tracker, latest = ledger.tracker, ledger.latest(unit_ids)
        read_at = {
            each: min(filter(None, [row.submitted_at, row.delivered_at]), default=created)
            for each, row in latest.items()
            if row.outcome or row.state in ("skipped", "failed")
        }
        for plan_id, _, item in active_items(ledger.store, tracker):
            read_at[item.granule_id] = tracker.open[plan_id].claimed_at
        for each in set(unit_ids) - inventory.rows_of(ledger.store, unit_ids).keys():
            if made := output.stat(reader.address(each).manifest_key):  # planning left it out
                read_at[each] = max(made.modified, created)
        unmade = {
            each for each, row in latest.items() if row.state == "failed" and not row.delivery
        }
        return read_at, unmade

    return with_ledger(backfill.store_of(reader.name), look)


def _make_again(backfill: Backfill, order: Order, stale: Sightings) -> None:
    store, outdated = backfill.store_of(order.name), _by_unit(order, stale)
    if before := read_tracker(store).months_before:
        outdated = {
            each: at for each, at in outdated.items() if order.address(each).unit.date < before
        }
    if outdated and order.takes_work:
        inventory.append(store, REQUESTED, keys.distinct(keys.encode(stale)))
        growth.extend_inventory(backfill, order, keys.distinct(keys.encode(outdated)))
        remaking.make_again(backfill, order, {each: timestamp(at) for each, at in outdated.items()})


def noted(backfill: Backfill, order: Order) -> set[str]:
    found = backfill.store_of(order.name).find(REVISED)
    return set(found[0].decode(errors="replace").split()) if found else set()


def _note(backfill: Backfill, order: Order, granule_ids: set[str]) -> None:
    store = backfill.store_of(order.name)
    while granule_ids:
        text, tag = store.find(REVISED) or (b"", None)
        granule_ids = granule_ids - set(text.decode(errors="replace").split())
        if granule_ids:
            store.swap(
                REVISED, text + "".join(f"{each}\n" for each in sorted(granule_ids)).encode(), tag
            )
