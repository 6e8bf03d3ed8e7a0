"""This build beside the one that BENCH_BASELINE names."""

import os
from functools import partial

from servers import BINARY, RATE, Servers, Tidecache
from tables import medians, row, table


def baseline(runs: int) -> None:
    """Each has one cohort that a million entries overfill."""
    if not (other := os.environ.get("BENCH_BASELINE")):
        print("\nSKIPPED: BENCH_BASELINE names no other build to compare with")
        return
    with Servers() as servers:
        binaries = {"Baseline": other, "This build": BINARY}
        cohorts = {
            name: Tidecache(servers, "64Mi", binary=binary).cohort("resp")
            for name, binary in binaries.items()
        }
        for cohort in cohorts.values():
            cohort.load(operation="fill", pipeline=16)
        table("A full cohort, pipeline 16", "", *cohorts, "Ratio")
        for operation in ("mixed", "set", "get"):
            flags = {"operation": operation, "pipeline": 16, "duration": "1500ms"}
            loads = {name: partial(cohort.load, **flags) for name, cohort in cohorts.items()}
            old, new = (figures[RATE] for figures in medians(loads, runs).values())
            row(operation, f"{old / 1000:,.0f}k", f"{new / 1000:,.0f}k", f"{new / old:.2f}×")
