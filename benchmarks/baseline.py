"""The plain way to make the nine files: whole masked arrays, then DEFLATE strips through GDAL."""

import json
import sys
from pathlib import Path

import rasterio

from hlsvi.compute.stopwatch import Stopwatch
from tests.support import oracle


def main(folder, output, granule_id):
    watch, layers = Stopwatch(), []
    with watch.stage("read"):
        for band in (*oracle.BANDS[granule_id[4:7]], "Fmask"):
            with rasterio.open(Path(folder, f"{granule_id}.{band}.tif")) as file:
                layers.append(file.read(1))
                profile = file.meta | {"dtype": "int16", "nodata": oracle.FILL}
    Path(output).mkdir(parents=True, exist_ok=True)
    indices = oracle.indices(layers[:6], layers[6])
    for _ in range(9):
        with watch.stage("indices"):
            name, pixels = next(indices)
        path = Path(output, f"{name}.tif")
        with watch.stage("encode"), rasterio.open(path, "w", **profile, compress="deflate") as file:
            file.write(pixels, 1)
    print(json.dumps(watch.seconds))


if __name__ == "__main__":
    main(*sys.argv[1:])
