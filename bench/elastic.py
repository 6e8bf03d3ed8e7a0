"""Moves beside Valkey's, the longest wait in a large split, and a cohort that falls silent."""

import math
import mmap
import os
import signal
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from servers import Figures, Servers, Target, Tidecache, figures_of, free_port, until
from tables import medians, row, table, verdict

GIB = 1 << 30
# In seconds. Each question takes time from the core that is being measured.
ASK_EVERY = 0.025
# About what an entry takes beside its value.
ENTRY_BYTES = 50


@dataclass(frozen=True)
class Data:
    name: str
    value_size: int
    keys: int

    def flags(self) -> dict[str, object]:
        return {"value_size": self.value_size, "keys": self.keys}

    def fill(self, target: Target) -> None:
        pipeline = 64 if self.value_size <= 1024 else 1
        target.load(operation="fill", pipeline=pipeline, connections=8, **self.flags())


MOVED = (
    Data("100 B", 100, 1_000_000),
    Data("1 KiB", 1024, 1 << 20),
    Data("32 KiB", 32768, 1 << 15),
)


class AbortedError(Exception):
    """Valkey gives a move up when the writes that wait to follow it pass its buffer's limit."""


@dataclass(frozen=True)
class Move:
    """Each step returns once its part of the move is over."""

    prepare: Callable[[], None]
    hand_over: Callable[[], None]
    free: Callable[[], None]


def touch_memory(size: int) -> None:
    """A virtual machine's host backs free memory only once it is touched, at up to 5 s a GiB.

    Unless that has just been done, a move's time is mostly the host's, whichever server makes it.
    """
    mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | mmap.MAP_POPULATE).close()


def timed(source: Target, data: Data, is_loaded: bool, move: Move) -> Figures:
    data.fill(source)
    # A pause for the work that follows a fill or a move. Tidecache's huge pages can take longer.
    settling = 1 + 4 * data.keys * data.value_size / GIB
    time.sleep(settling)
    touch_memory(data.keys * (data.value_size + ENTRY_BYTES))
    clients = replace(source, protocol="resp-cluster")
    flags = {"operation": "mixed"} | data.flags()
    load = clients.start_load(duration="10m", **flags) if is_loaded else None
    time.sleep(0.5)
    move.prepare()
    if load:
        load.send_signal(signal.SIGUSR1)
    started = time.monotonic()
    try:
        move.hand_over()
    except AbortedError:
        if load:
            load.kill()
            load.communicate()
        return dict.fromkeys(("handedOver", "freed", "during", "after"), math.inf)
    handed_over = time.monotonic() - started
    move.free()
    figures = {"handedOver": handed_over, "freed": time.monotonic() - started}
    if load:
        load.send_signal(signal.SIGINT)
        during = figures_of(load)
        time.sleep(settling / 2)
        after = clients.load(duration="2s", **flags)
        assert during["misses"] + after["misses"] == 0, "keys were lost"
        figures |= {"during": during["p99Us"], "after": after["p99Us"]}
    return figures


def launch_second(ours: Tidecache) -> None:
    ours.resize(2)
    until(lambda: "launched bench-cohort-1" in ours.log.read_text())


def split_tidecache(data: Data, is_loaded: bool) -> Figures:
    with Servers() as servers:
        ours = Tidecache(servers, "2Gi")
        move = Move(
            prepare=lambda: launch_second(ours),
            hand_over=lambda: until(lambda: " moved " in ours.log.read_text()),
            free=lambda: until(lambda: ours.is_steady(2), ASK_EVERY),
        )
        return timed(ours.cohort("resp"), data, is_loaded, move)


def ask(node: Target, command: str) -> str:
    """The raw reply to an inline command, which must fit one read."""
    host, port = node.address.split(":")
    with socket.create_connection((host, int(port))) as connection:
        connection.sendall(f"{command}\r\n".encode())
        reply = connection.recv(1 << 16).decode()
    assert not reply.startswith("-"), reply
    if "\r\nfailed\r\n" in reply:
        raise AbortedError(reply)
    return reply


def split_valkey(data: Data, is_loaded: bool) -> Figures:
    with Servers() as servers:
        buses = [free_port(), free_port()]
        source, target = (
            servers.valkey(f"--cluster-enabled yes --cluster-port {b}") for b in buses
        )
        ask(source, "cluster addslotsrange 0 16383")
        ask(source, f"cluster meet {target.address.replace(':', ' ')} {buses[1]}")
        until(lambda: all("state:ok" in ask(node, "cluster info") for node in (source, target)))
        target_id = ask(target, "cluster myid").split()[1]

        def hand_over() -> None:
            ask(source, f"cluster migrateslots slotsrange 0 8191 node {target_id}")
            until(lambda: "\r\nsuccess\r\n" in ask(source, "cluster getslotmigrations"), ASK_EVERY)

        def free() -> None:
            until(lambda: "lazyfree_pending_objects:0" in ask(source, "info memory"), ASK_EVERY)

        return timed(source, data, is_loaded, Move(lambda: None, hand_over, free))


def migration(runs: int) -> None:
    columns = ("Tidecache, s", "Valkey, s", "Ratio", "Tidecache p99, µs", "Valkey p99, µs")
    table("Moving half of the keys", "Values", "Load", *columns)
    for data, is_loaded in ((data, loaded) for data in MOVED for loaded in (False, True)):
        splits = {"ours": split_tidecache, "theirs": split_valkey}
        both = medians({n: partial(s, data, is_loaded) for n, s in splits.items()}, runs).values()
        ours, theirs = both
        labels = (data.name, "mixed" if is_loaded else "idle")
        if math.isinf(theirs["freed"]):
            row(*labels, seconds(ours), "gives up", "", rise(ours) if is_loaded else "", "")
            continue
        row(
            *labels,
            *(seconds(it) for it in both),
            " / ".join(verdict(theirs[end] / ours[end], 2) for end in ("handedOver", "freed")),
            *(rise(it) if is_loaded else "" for it in both),
        )


def seconds(figures: Figures) -> str:
    return f"{figures['handedOver']:.2f} / {figures['freed']:.2f}"


def rise(figures: Figures) -> str:
    during, after = figures["during"], figures["after"]
    return f"{during:,.0f} / {after:,.0f} ({during / after:.1f}×)"


def holds(_runs: int) -> None:
    """Any request that fails ends the benchmark."""
    table("Splitting 4 GiB while it is overwritten", "Values", "Seconds", "Writes/s", "Longest, ms")
    sizes = {"100 B": 100, "1 KiB": 1024, "32 KiB": 32 << 10, "1 MiB": 1 << 20}
    for name, size in sizes.items():
        data = Data(name, size, 4 * GIB // (size + ENTRY_BYTES))
        with Servers() as servers:
            ours = Tidecache(servers, "6Gi")
            data.fill(ours.cohort("resp"))
            flags = {"connections": 8, "pipeline": 16 if size <= 1024 else 1} | data.flags()
            load = ours.coordinator("resp").start_load(operation="set", duration="10m", **flags)
            time.sleep(0.5)
            load.send_signal(signal.SIGUSR1)
            launch_second(ours)
            until(partial(ours.is_steady, 2), ASK_EVERY)
            load.send_signal(signal.SIGINT)
            got = figures_of(load)
            assert sum(cohort["entries"] for cohort in ours.cohorts()) == data.keys
        longest = got["longestUs"] / 1000
        row(name, f"{got['seconds']:.1f}", f"{got['requestsPerSecond']:,.0f}", f"{longest:.0f}")


def stop_one(copies: int) -> Figures:
    with Servers() as servers:
        ours = Tidecache(servers, "256Mi")
        ours.resize(4, copies)
        until(lambda: ours.is_steady(4))
        data, coordinator = Data("", 100, 100_000), ours.coordinator("resp")
        data.fill(coordinator)
        until(lambda: ours.is_steady(4))
        flags = {"connections": 16, "count_errors": True} | data.flags()
        before = coordinator.load(duration="1s", **flags)
        load = coordinator.start_load(duration="10m", **flags)
        victim = ours.cohorts()[0]
        time.sleep(0.5)
        os.kill(victim["pid"], signal.SIGSTOP)
        try:
            time.sleep(0.75)
            load.send_signal(signal.SIGUSR1)
            time.sleep(0.25)
            load.send_signal(signal.SIGINT)
            after, metrics = figures_of(load), ours.metrics()
        finally:
            os.kill(victim["pid"], signal.SIGCONT)
    assert copies == 1 or after["misses"] == 0, "a false miss"
    replies = before["requestsPerSecond"] * after["seconds"]
    return {
        "replies": after["requests"] / replies,
        "hits": (after["requests"] - after["misses"] - after["errors"]) / replies,
        "misses": metrics["tidecache_silent_misses_total"],
        "failures": metrics["tidecache_silent_failures_total"],
        "seconds": metrics['tidecache_wait_seconds_total{cause="silent"}'],
    }


def silence(runs: int) -> None:
    columns = ("Replies", "Hits", "Silent misses", "Silent failures", "Waited for silence, s")
    table("Readers' rate from 0.75 s to 1 s after one cohort of four stops", "Copies", *columns)
    for copies, got in medians({str(n): partial(stop_one, n) for n in (1, 2)}, runs).items():
        shares = (f"{got[name]:.0%}" for name in ("replies", "hits"))
        row(
            copies,
            *shares,
            f"{got['misses']:,.0f}",
            f"{got['failures']:,.0f}",
            f"{got['seconds']:.1f}",
        )
