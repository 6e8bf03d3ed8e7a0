"""Prints the tables of docs/performance.md. Run it through bench/run."""

import argparse
import time
from collections.abc import Callable
from functools import partial

import baseline
import blocks
import edge
import elastic
import safety
import structures
import tenants
from servers import KEYS, RATE, Figures, Servers, Target, Tidecache, built_in
from tables import medians, row, table, verdict


def speed(figures: Figures) -> str:
    return f"{figures[RATE] / 1000:,.0f}k ({figures['p50Us']:.0f} / {figures['p99Us']:.0f})"


def requests(value_size: int, runs: int) -> None:
    with Servers() as servers:
        ours, idle = Tidecache(servers, "6Gi" if value_size > 100 else "1Gi"), servers.idle_grpc()
        direct = {
            "redis": servers.redis(),
            "memcached": servers.memcached(),
            "cohort": ours.cohort("resp"),
        }
        for target in direct.values():
            target.load(operation="fill", value_size=value_size, pipeline=16)
        # Background work that follows a fill is over by then, in all three.
        time.sleep(2 + value_size / 200)

        def measure(target: Target, operation: str, pipeline: int) -> Figures:
            flags = {"operation": operation, "pipeline": pipeline, "value_size": value_size}
            figures = target.load(duration="1500ms", **flags)
            assert figures["misses"] == 0 or target == idle, f"{target} lost keys"
            return figures

        table(f"Values of {value_size:,} bytes", "Path", "Tidecache", "Peer", "Ratio")
        for operation, pipeline in ((o, p) for p in (16, 1) for o in ("get", "set")):
            through = ("resp", "grpc-stream") if pipeline > 1 else ("grpc",)
            targets = direct | {protocol: ours.coordinator(protocol) for protocol in through}
            targets |= {} if pipeline > 1 else {"idle": idle}
            got = medians(
                {name: partial(measure, t, operation, pipeline) for name, t in targets.items()},
                runs,
            )
            best = max(("redis", "memcached"), key=lambda name: got[name][RATE])  # noqa: B023
            paths = {
                "cohort": ("cohort, RESP", best, 1.5 if pipeline > 1 else 1.0),
                "resp": ("coordinator, RESP", "redis", 0.5),
                "grpc-stream": ("coordinator, gRPC stream", "redis", 0.5),
                "grpc": ("coordinator, unary gRPC", "idle", 0.6),
            }
            names = {"redis": "Redis", "memcached": "memcached", "idle": "idle tonic"}
            for name in ("cohort", *through):
                path, peer, target_ratio = paths[name]
                row(
                    f"{operation.upper()}, pipeline {pipeline}, {path}",
                    speed(got[name]),
                    f"{names[peer]} {speed(got[peer])}",
                    verdict(got[name][RATE] / got[peer][RATE], target_ratio),
                )


def memory(runs: int) -> None:
    def overhead(start: Callable[[Servers], Target], value_size: int) -> Figures:
        with Servers() as servers:
            target = start(servers)
            before = target.resident_bytes()
            target.load(operation="fill", value_size=value_size, pipeline=16)
            time.sleep(1)
            return {"bytes": (target.resident_bytes() - before) / KEYS - 16 - value_size}

    starts: dict[str, Callable[[Servers], Target]] = {
        "Tidecache": lambda servers: Tidecache(servers, "6Gi").cohort("resp"),
        "Redis": Servers.redis,
        "memcached": Servers.memcached,
    }
    table("Resident bytes for each entry, beyond its key and value", "Value", *starts)
    for size, count in ((100, runs), (4096, 1)):
        got = medians({name: partial(overhead, s, size) for name, s in starts.items()}, count)
        row(f"{size:,} bytes", *(f"{figures['bytes']:.1f}" for figures in got.values()))


def millions(rate: float) -> str:
    return f"{rate / 1e6:.2f}M"


def threads(runs: int) -> None:
    got = medians({n: partial(built_in, "store", f"--threads={n}") for n in ("1", "2")}, runs)
    table("The store alone", "Operation", "One thread", "Two threads", "Ratio")
    for operation in ("reads", "overwrites"):
        one, two = (figures[f"{operation}PerSecond"] for figures in got.values())
        row(operation, millions(one), millions(two), verdict(two / one, 1.8))


def indexes(runs: int) -> None:
    rates = ("reads", "overwrites", "inserts", "moves")
    columns = (*(f"{rate.title()}/s" for rate in rates), "Overhead, bytes", "Longest insert, µs")
    table("The indexes", "Entries", "Index", *columns)
    for entries, more in ((100_000, ()), (KEYS, ()), (KEYS, ("--one-slot",)), (10 * KEYS, ())):
        flags = (f"--entries={entries}", "--duration=500ms", *more)
        names = ("ExtendibleHash", "BPlusTree", "CountingBloom")
        got = medians(
            {name: partial(built_in, "store", f"--index={name}", *flags) for name in names}, runs
        )
        for name, figures in got.items():
            row(
                f"{entries:,}" + (", one slot" if more else ""),
                name,
                *(millions(figures[f"{rate}PerSecond"]) for rate in rates),
                f"{figures['overheadBytesPerEntry']:.1f}",
                f"{figures['longestInsertUs']:.0f}",
            )


PARTS: dict[str, Callable[[int], None]] = {
    "small": partial(requests, 100),
    "large": partial(requests, 4096),
    "collections": structures.collections,
    "safety": safety.safety,
    "tenants": tenants.tenants,
    "baseline": baseline.baseline,
    "memory": memory,
    "migration": elastic.migration,
    "holds": elastic.holds,
    "silence": elastic.silence,
    "threads": threads,
    "indexes": indexes,
    "codec": edge.codec,
    "decisions": edge.decisions,
    "objects": edge.objects,
    "disk": blocks.disk,
    "overhead": blocks.overhead,
    "volumes": blocks.volumes,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="bench/run", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--runs", type=int, default=5, help="how many to take the median of")
    arguments = parser.parse_args()
    for part in arguments.only:
        PARTS[part](arguments.runs)
