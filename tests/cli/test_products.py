"""Classes, chains and orders that grow, as a user meets them."""

from pathlib import Path

import pystac

from hlsvi.deployments.synthetic import write_granule
from tests.support.commands import hlsvi, hlsvi_json
from tests.support.example import DRY, WET, assert_is_a_water_mask, copy_example
from tests.support.granules import make
from tests.support.products import assert_whole, product_folder


def test_the_example_runs_from_an_empty_output_grows_and_comes_home(tmp_path, monkeypatch):
    monkeypatch.setenv("HLSVI_CONFIG", str(copy_example(tmp_path / "elsewhere")))
    write_granule(tmp_path / "in", DRY, 64)
    command = ["run", "in", "--product", "water", "--output", "out"]
    first = hlsvi(*command)
    assert "Inputs of vi: 0 exist, 1 ordered as default-vi." in first.stderr
    assert "Skipped, 1: no water" in first.stdout

    write_granule(tmp_path / "in", WET, 64)
    done = hlsvi_json(*command)
    assert [done[key] for key in ("total", "succeeded", "skipped", "failed")] == [2, 1, 1, 0]
    assert [(each["name"], each["total"]) for each in done["orders"]] == [
        ("default", 2),
        ("default-vi", 2),
    ]
    mask, *others = hlsvi(
        "search", "--product", "water", "--bbox=-94,31,-91,34", "--format", "urls"
    ).stdout.split()
    assert others == []
    assert_is_a_water_mask(Path(mask).read_bytes())
    facts = hlsvi_json("provenance", WET, "--product", "water")
    assert (facts["command"], facts["inputs"][0]["uri"][-8:]) == ("python water.py", "NDWI.tif")
    hlsvi("search", "--export", "items.json")
    assert mask in [
        a.href
        for item in pystac.ItemCollection.from_file("items.json")
        for a in item.assets.values()
    ]
    page = Path(hlsvi_json("report")["files"][0]).read_text()
    assert all(
        words in page for words in ("A recent product: water v1", "no water", "4 of 4 products")
    )

    assert hlsvi_json("pull", "home", "--order", "default")["copied"] == 1
    assert Path(mask.replace("/out/", "/home/")).read_bytes() == Path(mask).read_bytes()
    Path(mask).write_bytes(b"")
    assert [fault["order"] for fault in hlsvi_json("verify", code=1)["faults"]] == ["default"]


def test_an_order_follows_a_folder_that_is_empty_at_first(tmp_path):
    (tmp_path / "in").mkdir()
    place = ["in", "--index", "ndvi", "--output", "out", "--state", "hlsvi-state"]
    created = hlsvi_json("order", "create", "standing", *place, "--follow")
    assert created["terms"]["follow"] == str(tmp_path / "in")
    write_granule(tmp_path / "in", WET, 16)
    done = hlsvi_json("run", *place, "--order", "standing")
    assert (done["succeeded"], done["orders"][0]["state"]) == (1, "released")
    write_granule(tmp_path / "in", DRY, 16)
    assert hlsvi_json("follow") == {"added": 1, "to_make": 1}
    assert hlsvi_json("order", "add", "standing", DRY)["already_in_the_order"] == 1
    write_granule(tmp_path / "in", WET, 32)
    done = hlsvi_json("run", *place, "--order", "standing", "--no-follow")
    assert Path("hlsvi-state/order=standing/revised.txt").read_text().split() == [WET]
    assert (done["succeeded"], done["orders"][0]["state"]) == (2, "completed")


def test_a_retry_makes_a_damaged_input_again_whoever_made_it(tmp_path, monkeypatch):
    monkeypatch.setenv("HLSVI_CONFIG", str(copy_example(tmp_path / "elsewhere")))
    monkeypatch.setenv("HLSVI_BACKOFF_SECONDS", "0")
    ids = [WET, DRY]
    for each in ids:
        write_granule(tmp_path / "in", each, 64)
    make("in", "out", *ids)
    flipped, lost = (next(product_folder(tmp_path / "out", each).glob("*NDWI.tif")) for each in ids)
    flipped.write_bytes(flipped.read_bytes()[::-1])
    lost.unlink()

    command = ["run", "in", "--product", "water", "--output", "out"]
    assert hlsvi_json(*command, code=1)["failed"] == 2
    causes = hlsvi_json("status", "--failures")["failures"]
    assert ["`hlsvi order retry`" in each["message"] for each in causes] == [True, True]
    hlsvi("order", "retry", "default")
    done = hlsvi_json(*command)
    assert [done[key] for key in ("succeeded", "skipped", "failed")] == [1, 1, 0]
    for each in ids:
        assert_whole(product_folder(tmp_path / "out", each))
