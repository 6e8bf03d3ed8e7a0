"""What mutual TLS and a second copy cost."""

import subprocess
from functools import partial
from pathlib import Path

from servers import RATE, Servers, Target, Tidecache, until
from tables import medians, row, table


def certificates(folder: Path) -> str:
    new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj"
    signed = "-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE"
    for line in (
        f"{new} /CN=authority -keyout ca.key -out ca.crt",
        f"{new} /CN=part -keyout tls.key -out tls.crt {signed}"
        " -addext subjectAltName=DNS:tidecache.internal",
    ):
        subprocess.run(line.split(), cwd=folder, check=True, capture_output=True)
    return f"--internal-tls={folder}"


def two_cohorts(servers: Servers, copies: int, *flags: str) -> Target:
    ours = Tidecache(servers, "1Gi", flags=flags)
    ours.resize(2, copies)
    until(lambda: sum(cohort["slots"] > 0 for cohort in ours.cohorts()) == 2)
    until(lambda: ours.status()["unprotectedSlots"] == 0)
    return ours.coordinator("resp")


def safety(runs: int) -> None:
    with Servers() as servers:
        tls = certificates(servers.folder())
        targets = {
            "Redis alone": servers.redis(),
            "Plain": two_cohorts(servers, 1),
            "Mutual TLS": two_cohorts(servers, 1, tls),
            "Mutual TLS, two copies": two_cohorts(servers, 2, tls),
        }
        for target in targets.values():
            target.load(operation="fill", pipeline=16)
        table("Through a coordinator to two cohorts, 100-byte values", "", *targets)
        for operation, pipeline in ((o, p) for p in (16, 1) for o in ("get", "set")):
            flags = {"operation": operation, "pipeline": pipeline, "duration": "1500ms"}
            got = medians({name: partial(t.load, **flags) for name, t in targets.items()}, runs)
            rates = [figures[RATE] for figures in got.values()]
            cells = (f"{rate / 1000:,.0f}k ({rate / rates[0]:.2f}×)" for rate in rates)
            row(f"{operation.upper()}, pipeline {pipeline}", *cells)
