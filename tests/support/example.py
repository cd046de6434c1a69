"""The class in examples/, and granules for it."""

import shutil
from pathlib import Path

import rasterio

WET, DRY = "HLS.S30.T15SWR.2023200T163901.v2.0", "HLS.L30.T15SXR.2023201T163901.v2.0"


def copy_example(folder):
    """Returns its settings file."""
    return shutil.copytree(Path(__file__).parents[2] / "examples", folder) / "hlsvi.toml"


def assert_is_a_water_mask(content):
    with rasterio.MemoryFile(content) as memory, memory.open() as file:
        assert {0, 1} <= set(file.read(1).flat) <= {0, 1, 255}
        assert (file.nodata, file.crs.to_epsg()) == (255, 32615)
