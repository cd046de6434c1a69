"""The fault simulation, at a size and with a thoroughness that the tests have no time for."""

import logging

from benchmarks.measure import table
from tests.support.model_batch import Traits
from tests.support.simulation import STORM, check, simulate

GRANULES, SEEDS = 100_000, 30
_CALM = {"spot": 0.3, "dropped": 0.3, "doubled": 0.3}


def _small_run(crash_at):
    def prepare(world):
        world.crash_at, world.engine.traits = crash_at, Traits(bad=world.engine.traits.bad)

    return simulate(
        1, 8, _CALM, prepare, slice_size=10, active_limit=10, daily_cap=99, backoff_seconds=0
    )


def main(scratch, options):
    logging.getLogger("hlsvi").setLevel(logging.ERROR)  # it would report each injected fault
    # A monitor's batch makes thousands of calls, so each is less likely to be the one that crashes.
    world = simulate(
        0, GRANULES, STORM | {"crash": 3e-5, "rival": 3e-5}, granules_per_job=20, slice_size=5000
    )
    counts, doomed = check(world)["default"], world.engine.traits.bad | world.engine.traits.crashing
    rows = [
        ["Granules", counts["total"]],
        ["Jobs", world.engine.jobs_run],
        ["Jobs interrupted", f"{world.engine.jobs_interrupted / world.engine.jobs_run:.1%}"],
        ["Crashes of a flow", world.crashes],
        ["Succeeded", counts["succeeded"]],
        [f"In the failure queue ({len(doomed)} were made to fail)", counts["failed"]],
        ["Cancelled by the operator", counts["cancelled"]],
        ["Lost", counts["pending"] + counts["active"]],
        ["Delivered twice", sum(writes > 1 for writes in world.manifests.values())],
    ]
    crashes = sum(simulate(seed).crashes for seed in range(1000, 1000 + SEEDS))
    rows.append([f"Crashes in {SEEDS} more seeds of 60 granules, all invariants holding", crashes])
    calls = _small_run(None).calls
    assert all(_small_run(call).crashes == 1 for call in range(1, calls + 1))
    rows.append(["Runs of 8 granules, each crashed before or after a different call", calls])
    table("Faults", ["", ""], rows)
