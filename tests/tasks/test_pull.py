"""Copying products from the output to another location."""

import pytest

from hlsvi.compute.errors import UsageError
from hlsvi.compute.products import VI
from hlsvi.tasks.granules.selection import Selection
from hlsvi.tasks.pull import pull
from tests.support.standing import CLASSES
from tests.support.world import OUTPUT, World, granule_ids

IDS, HOME = granule_ids(3), "s3://home/copy"


@pytest.fixture
def world():
    world = World(products=CLASSES)
    world.order(IDS, product="water")
    world.finish()
    world.copied = []
    written = world.memory.written

    def note(uri, data):
        return world.copied.append(uri) if uri.startswith(HOME) else written(uri, data)

    world.memory.written = note
    return world


def files(world, root):
    found = world.memory.files.items()
    return {uri.removeprefix(root): file[0] for uri, file in found if uri.startswith(root)}


def pulled(world, name=None):
    return pull(world.backfill, HOME, name, Selection())


def test_a_pull_that_keeps_crashing_copies_each_file_once_and_each_manifest_last(world):
    for _ in range(200):
        world.crash_at, crashes = world.calls + 40 + 11 * world.crashes, world.crashes
        world.as_process(lambda backfill: pull(backfill, HOME, None, Selection()))
        if world.crashes == crashes:
            break
    assert world.crashes > 5
    assert files(world, HOME) == files(world, OUTPUT)
    assert len(world.copied) == len(set(world.copied))
    last_in_folder = {uri.rpartition("/")[0]: uri for uri in world.copied}
    assert all(uri.endswith((".v2.0.json", ".manifest.json")) for uri in last_in_folder.values())
    assert pulled(world) == {"already there": 6}


def test_a_damaged_or_vanished_product_is_named_and_the_rest_are_copied(world, caplog):
    output, damaged = world.memory.open(OUTPUT), VI.address(IDS[0])
    output.put(f"{damaged.folder}{damaged.id}.EVI.tif", b"pixelz")
    output.delete([VI.address(IDS[1]).manifest_key])
    done = pulled(world, "default-vi")
    assert (done["copied"], done["damaged in the output"], done["gone from the output"]) == (
        1,
        1,
        1,
    )
    assert "EVI.tif does not match its checksum" in caplog.text
    assert [key for key in files(world, HOME) if key.endswith(".v2.0.json")] == [
        f"/{VI.address(IDS[2]).manifest_key}"
    ]


def test_only_what_is_new_or_has_been_lost_at_home_is_copied_again(world):
    pulled(world)
    address = VI.address(IDS[0])
    world.memory.open(HOME).delete([f"{address.folder}{address.id}.jpg"])
    world.memory.open(OUTPUT).delete([VI.address(IDS[1]).manifest_key])  # the output has let it go
    assert pulled(world) == {"copied": 1, "files": 1, "bytes": 6, "already there": 5}
    world.memory.open(HOME).put(f"{address.folder}{address.id}.jpg", b"pixelz")
    assert pull(world.backfill, HOME, None, Selection(), checksums=True)["files"] == 1


@pytest.mark.parametrize("home", [f"{OUTPUT}/copy", "s3://world/elsewhere"])
def test_a_copy_that_would_start_an_ingest_is_refused(world, home):
    with pytest.raises(UsageError, match="output"):
        pull(world.backfill, home, None, Selection())
