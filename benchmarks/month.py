"""What a month's composite costs, beside the clear granule's indices made the other way."""

import os
import shlex
import shutil
import subprocess
import sys
from collections import defaultdict
from statistics import median

from benchmarks.granule import GRANULE
from benchmarks.measure import HLSVI, measure, table
from tests.support.granules import build_month
from tests.support.loopback import SHARED
from tests.support.products import assert_composite_as_expected

MONTH, FIRST_DAY, BUSY = "HLS.M30.T15SXR.2021244.2021273.v2.0", 2021244, 30


def _busy_month(granules, folder):
    """A granule on each day, as hard links to the twelve."""
    for day in range(BUSY):
        original = granules[day % len(granules)]
        name = f"{original.name[:15]}{FIRST_DAY + day}{original.name[22:]}"
        (folder / name).mkdir(parents=True)
        for path in original.iterdir():
            os.link(path, folder / name / path.name.replace(original.name, name))


def main(scratch, options):
    output, tool = scratch / "output", SHARED / "tools/full_size_granule.py"
    _busy_month(build_month("full", scratch / "12"), scratch / str(BUSY))
    subprocess.run([sys.executable, tool, "clear", scratch], check=True, capture_output=True)
    places = {"input": scratch / GRANULE, "output": output, "id": GRANULE}
    if options.peer:
        other, command = "peer", [word.format(**places) for word in shlex.split(options.peer)]
    else:
        other, command = "baseline", [sys.executable, "-m", "benchmarks.baseline", *places.values()]
    commands = {f"The {other}'s indices of the clear granule": command}
    for count in (12, BUSY):
        process = [*HLSVI, "process", scratch / str(count), "--product", "composite"]
        commands[f"A month of {count} granules"] = [*process, "--output", output]

    runs = defaultdict(list)
    for repeat in range(options.repeats):  # in turn, so that a busy minute slows them all
        for name, command in commands.items():
            shutil.rmtree(output, ignore_errors=True)
            used = measure(command, 1)
            written = sum(path.stat().st_size for path in output.rglob("*.tif")) / 1e6
            runs[name].append((used.cpu, used.wall, used.megabytes, written))
            if not repeat and " 12 " in name:
                expected = SHARED / "data/expected/composite/full.json"
                assert_composite_as_expected(output / "composite" / MONTH, expected)
    rows = [[name, *map(median, zip(*found, strict=True))] for name, found in runs.items()]
    header = ["", "CPU s", "Wall s", "Peak MB", "Written MB", f"CPU / {other}"]
    table("A month (pixels as expected)", header, [[*row, row[1] / rows[0][1]] for row in rows])
