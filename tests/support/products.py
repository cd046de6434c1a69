"""Reads products back through other people's software, and holds them against what is expected."""

import hashlib
import json
import re
from pathlib import Path

import jsonschema
import pystac
import rasterio
from lxml import etree
from rio_cogeo import cog_validate

_TIMES = ("InsertTime", "LastUpdate", "ProductionDateTime")


def digest(pixels):
    return hashlib.sha256(pixels.astype("<i2").tobytes()).hexdigest()


def read_pixels(path, **options):
    with rasterio.open(path, **options) as file:
        return file.read(1)


def pixel_digests(folder):
    return {path.name.split(".")[-2]: digest(read_pixels(path)) for path in folder.rglob("*.tif")}


def product_folder(output, granule_id):
    vi_id = granule_id.replace("HLS", "HLS-VI")
    return Path(output, f"{granule_id[4:7]}_VI", "data", granule_id[15:22], vi_id)


def manifests(output):
    """Each manifest's inode and content, which both change when it is written again."""
    found = Path(output).rglob("*.v2.0.json")
    return {path: (path.stat().st_ino, path.read_bytes()) for path in found}


def assert_whole(folder):
    """The folder holds a manifest and its twelve files, with the checksums that it lists."""
    manifest = json.loads((folder / f"{folder.name}.json").read_text())
    files = manifest["product"]["files"]
    assert len(files) == 12
    assert {path.name for path in folder.iterdir()} == {f["name"] for f in files} | {
        f"{folder.name}.json"
    }
    for file in files:
        data = (folder / file["name"]).read_bytes()
        assert (len(data), hashlib.sha512(data).hexdigest()) == (file["size"], file["checksum"])
        assert file["uri"].endswith(f"/{folder.name}/{file['name']}")
    return manifest


def _elements(path):
    found = etree.parse(path).iter()
    return [(e.tag, len(e), "" if e.tag in _TIMES else (e.text or "").strip()) for e in found]


def assert_as_expected(output, granule_id, data):
    folder, expected = product_folder(output, granule_id), data / "expected" / granule_id
    source, name = data / "granules" / granule_id, folder.name
    record = etree.parse(folder / f"{name}.cmr.xml")
    for index, wanted in json.loads((expected / "indices.json").read_text()).items():
        path = folder / f"{name}.{index}.tif"
        with rasterio.open(path) as file, rasterio.open(source / f"{granule_id}.B02.tif") as blue:
            tags = file.tags()
            made = tags.pop("HLS_VI_PROCESSING_TIME")
            assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{6}Z", made)
            assert made == record.findtext("DataGranule/ProductionDateTime")
            assert (digest(file.read(1)), tags) == (wanted["sha256"], wanted["tags"])
            assert (file.scales, file.offsets, file.nodata) == ((wanted["scale"],), (0,), -19999)
            assert (file.dtypes, file.compression.name) == (("int16",), "deflate")
            assert (file.crs.to_wkt(), file.transform) == (blue.crs.to_wkt(), blue.transform)
        assert cog_validate(path, strict=True, quiet=True) == (True, [], [])

    assert _elements(folder / f"{name}.cmr.xml") == _elements(expected / f"{name}.cmr.xml")
    etree.XMLSchema(etree.parse(data / "schemas/Granule.xsd")).assertValid(record)
    item = json.loads((folder / f"{name}_stac.json").read_text())
    assert item == json.loads((expected / f"{name}_stac.json").read_text())
    assert pystac.Item.from_dict(item).id == name
    assert (folder / f"{name}.jpg").read_bytes() == (source / f"{granule_id}.jpg").read_bytes()

    manifest = assert_whole(folder)
    jsonschema.validate(manifest, json.loads((data / "schemas/cnm-1.4.1.schema.json").read_text()))
    assert (manifest["version"], manifest["collection"]) == ("1.4", f"HLS{granule_id[4:7]}_VI")
    assert (
        manifest["duplicationid"]
        == manifest["product"]["name"]
        == manifest["product"]["id"]
        == name
    )
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ", manifest["submissionTime"])
    kinds = sorted(file["type"] for file in manifest["product"]["files"])
    assert kinds == ["browse"] + ["data"] * 9 + ["metadata"] * 2


def assert_composite_as_expected(folder, expected):
    for layer, wanted in json.loads(expected.read_text()).items():
        path = folder / f"{folder.name}.{layer}.tif"
        with rasterio.open(path) as file:
            assert hashlib.sha256(file.read(1).tobytes()).hexdigest() == wanted["sha256"], layer
            assert (file.dtypes[0], file.nodata) == (wanted["dtype"], wanted["nodata"])
            assert file.scales[0] == (0.0001 if wanted["nodata"] == -19999 else 1)
            assert (file.block_shapes, file.compression.name) == ([(256, 256)], "deflate")
            step, pixels = file.overviews(1)[0], file.read(1)
        assert (read_pixels(path, overview_level=0) == pixels[::step, ::step]).all()
        assert cog_validate(path, strict=True, quiet=True) == (True, [], [])
