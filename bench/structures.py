"""Collections and a script beside Valkey, under redis-benchmark."""

import os
import subprocess
import time
from collections.abc import Iterable
from functools import partial
from pathlib import Path

from servers import CLIENT_CORE, RATE, Figures, Servers, Target, Tidecache, pinned
from tables import medians, row, table

MEMBERS = 1_000_000
REQUESTS = 400_000
LIMITER = (
    "local n = redis.call('incr', KEYS[1]) "
    "if n == 1 then redis.call('pexpire', KEYS[1], ARGV[1]) end return n"
)
# redis-benchmark puts twelve digits in the place of this word.
ANY = "__rand_int__"
ADDS = {"HSET": "HSET {} {} value", "SADD": "SADD {} {}", "ZADD": "ZADD {0} {1} {1}"}
ADDS["LPUSH"] = "LPUSH {} {}"


def options(target: Target) -> list[str]:
    return ["-u", f"redis://{target.address}"]


def send(target: Target, lines: Iterable[str]) -> None:
    text = "".join(f"{line}\r\n" for line in lines).encode()
    subprocess.check_output(["redis-cli", *options(target), "--pipe"], input=text)


def cpu_seconds(target: Target) -> float:
    stats = (Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2] for pid in target.pids)
    ticks = sum(int(field) for stat in stats for field in stat.split()[11:13])
    return ticks / os.sysconf("SC_CLK_TCK")


def measure(target: Target, spread: int, words: list[str]) -> Figures:
    flags = ["-q", "-P", "16", "-n", str(REQUESTS), "-r", str(spread)]
    before = cpu_seconds(target)
    subprocess.check_output(
        pinned(CLIENT_CORE, ["redis-benchmark", *options(target), *flags, *words]),
        stderr=subprocess.STDOUT,
    )
    return {RATE: REQUESTS / (cpu_seconds(target) - before)}


def compare(
    name: str, targets: dict[str, Target], spread: int, words: list[str], runs: int
) -> list[str]:
    measures = {who: partial(measure, target, spread, words) for who, target in targets.items()}
    ours, theirs = (figures[RATE] for figures in medians(measures, runs).values())
    return [name, f"{ours / 1000:,.0f}k", f"{theirs / 1000:,.0f}k", f"{ours / theirs:.2f}×"]


def start(servers: Servers) -> dict[str, Target]:
    return {"ours": Tidecache(servers, "1Gi").cohort("resp"), "theirs": servers.valkey()}


def collections(runs: int) -> None:
    """A million members, in one collection or in collections of ten."""
    columns = ("Tidecache", "Valkey", "Ratio", "Our bytes a member", "Valkey's")
    table("Collections, straight to a cohort, pipeline 16", "", *columns)
    for size in (10, MEMBERS):
        for verb, add in ADDS.items():
            with Servers() as servers:
                targets, used = start(servers), []
                for target in targets.values():
                    before = target.resident_bytes()
                    places = (divmod(n, size) for n in range(MEMBERS))
                    send(target, (add.format(f"{k:012}", f"{m:012}") for k, m in places))
                    time.sleep(1)
                    used.append(f"{(target.resident_bytes() - before) / MEMBERS:.1f}")
                key, member = (ANY, f"{3:012}") if size == 10 else (f"{0:012}", ANY)
                spread = max(size, MEMBERS // size)
                words = add.format(key, member).split()
                # A score that is drawn anew moves its member.
                words[2:3] = [ANY] if verb == "ZADD" else words[2:3]
                row(*compare(f"{verb}, {size:,} members", targets, spread, words, runs), *used)
                if verb == "HSET":
                    words = ["HGET", key, member]
                    row(*compare(f"HGET, {size:,} members", targets, spread, words, runs), "", "")
    with Servers() as servers:
        targets = start(servers)
        for target in targets.values():
            load = ["redis-cli", *options(target), "SCRIPT", "LOAD", LIMITER]
            sha = subprocess.check_output(load, text=True).strip()
        words = ["EVALSHA", sha, "1", ANY, "60000"]
        row(*compare("a rate-limiting script", targets, 100_000, words, runs), "", "")
