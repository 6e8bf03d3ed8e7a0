"""A bucket that is cached as it is, against its disk and its origin, and volumes against theirs."""

import json
import os
import subprocess
import time
import urllib.request
from functools import partial
from pathlib import Path

from servers import CLIENT_CORE, DIRECT, Figures, Servers, Tidecache, free_port, pinned, until
from tables import medians, row, table, verdict

MIB = 1 << 20
OBJECT_MIB = 64
DELAY_MS = 10
LINK_MIB = 119


def put(url: str, body: bytes) -> bool:
    try:
        return bool(DIRECT.open(urllib.request.Request(url, body, method="PUT")))
    except OSError:
        return False


def seaweed(servers: Servers) -> str:
    """The address of an S3 server with the bucket `media`, which asks for no credentials."""
    ports = {
        f"{part}.{port}": free_port()
        for part in ("s3", "master", "volume", "filer")
        for port in ("port", "port.grpc")
    }
    # By default it listens on every address, and reports to its makers.
    flags = "-ip=127.0.0.1 -ip.bind=127.0.0.1 -master.telemetry=false -dir=. -s3 -volume.max=200"
    flags += " -master.volumeSizeLimitMB=1024 -volume.minFreeSpace=0 -s3.port.iceberg=0"
    flags += " -s3.port.lance=0 -filer.localSocket=filer.sock -s3.localSocket=s3.sock"
    command = ["weed", "server", *flags.split(), *(f"-{name}={n}" for name, n in ports.items())]
    servers.start(command, servers.folder() / "log", core=CLIENT_CORE)
    address = f"127.0.0.1:{ports['s3.port']}"
    until(lambda: put(f"http://{address}/media", b""))
    until(lambda: put(f"http://{address}/media/probe", os.urandom(MIB)))
    return address


def link(servers: Servers, origin: str) -> str:
    command = ["python3", str(Path(__file__).resolve().with_name("link.py")), origin]
    process = servers.start([*command, str(DELAY_MS), str(LINK_MIB)], core=CLIENT_CORE)
    assert process.stdout
    return process.stdout.readline().strip()


def cluster(
    servers: Servers, origin: str, cohorts: dict[str, object], **bucket: object
) -> Tidecache:
    url = {"url": "s3://media", "endpoint": f"http://{origin}"} if origin else {"url": "file://o"}
    edge = {
        "cohorts": {"max": 1} | cohorts,
        "buckets": [{"name": "media", "origins": [url]} | bucket],
    }
    return Tidecache(servers, "4Mi", edge=edge)


def curl(mebibytes: int, *words: str) -> Figures:
    started = time.monotonic()
    command = ["curl", "--no-progress-meter", "--fail", "--noproxy", "*", *words]
    subprocess.run(pinned(CLIENT_CORE, command), stdout=subprocess.DEVNULL, check=True)
    return {"rate": mebibytes / (time.monotonic() - started)}


def fio(*words: str) -> Figures:
    command = ["fio", "--name=bench", "--output-format=json", *words]
    report = subprocess.check_output(pinned(CLIENT_CORE, command), text=True)
    job = json.loads(report[report.index("{") :])["jobs"][0]
    way = max(job["read"], job["write"], key=lambda way: way["iops"])
    return {"rate": way["bw_bytes"] / MIB, "us": way["lat_ns"]["mean"] / 1000}


def disk(runs: int) -> None:
    with Servers() as servers:
        ours = cluster(servers, "", {"capacity": "16Mi", "disk": {}}, writePolicy="WriteAround")
        base, count = f"http://{ours.addresses['s3']}/media", 16
        assert all(put(f"{base}/{n}", os.urandom(OBJECT_MIB * MIB)) for n in range(count))
        read = partial(curl, count * OBJECT_MIB, f"{base}/[0-{count - 1}]")
        read()
        os.sync()
        files = f"--opendir={ours.manifest.parent}/disks/bench-edge-0/blocks"
        direct = partial(
            fio,
            files,
            "--rw=read",
            "--bs=4m",
            "--direct=1",
            "--readonly",
            "--file_service_type=sequential",
        )
        table("Hits from disk, in MiB/s", "Readers", "Tidecache", "fio", "Ratio")
        for readers in (1, 4):
            at_once = ("--parallel", "--parallel-immediate", "--parallel-max", str(readers))
            depth = ("--ioengine=libaio", f"--iodepth={readers}")
            got = medians({"ours": partial(read, *at_once), "fio": partial(direct, *depth)}, runs)
            mine, theirs = got["ours"]["rate"], got["fio"]["rate"]
            row(readers, f"{mine:,.0f}", f"{theirs:,.0f}", verdict(mine / theirs, 0.8))
        assert ours.cohorts()[1]["edge"]["blocks"]["originBytes"] == count * OBJECT_MIB * MIB


def overhead(runs: int) -> None:
    with Servers() as servers:
        near, file = seaweed(servers), servers.folder() / "object"
        table("Against the origin alone, in ms", "", "Origin", "Tidecache", "Cost")
        for where, origin in (("1 Gbit/s, 10 ms", link(servers, near)), ("loopback", near)):
            ours = cluster(servers, origin, {"disk": {}}).addresses["s3"]
            for size, count in ((OBJECT_MIB * MIB, 2), (64 << 10, 50)):
                file.write_bytes(os.urandom(size))

                def both(address: str, count: int = count) -> Figures:
                    keys = f"media/{os.urandom(8).hex()}[1-{count}]"
                    curl(1, "-T", str(file), f"http://{near}/{keys}")
                    miss = curl(count, f"http://{address}/{keys}")
                    write = curl(
                        count, "-H", "expect:", "-T", str(file), f"http://{address}/{keys}.new"
                    )
                    return {"miss": 1000 / miss["rate"], "write-through": 1000 / write["rate"]}

                got = medians({"origin": partial(both, origin), "ours": partial(both, ours)}, runs)
                for kind, most in (("miss", 0.15), ("write-through", 0.1)):
                    theirs, mine = got["origin"][kind], got["ours"][kind]
                    cost = f"{mine / theirs - 1:+.0%}" + (
                        f", **over {most:.0%}**" if mine / theirs - 1 > most else ""
                    )
                    row(
                        f"{kind}, {size >> 10:,} KiB, {where}", f"{theirs:.1f}", f"{mine:.1f}", cost
                    )


def volumes(runs: int) -> None:
    with Servers() as servers:
        origin = link(servers, seaweed(servers))
        ours = cluster(
            servers,
            origin,
            {"disk": {"size": "40Gi"}},
            volumes={"cache": "9Gi"},
            writeBack={"flushAfter": "24h"},
        )
        ours.command("volume", "create", "media/disk", "--size=4Gi")
        on_volume = partial(
            fio, "--ioengine=nbd", f"--uri=nbd://{ours.addresses['nbd']}/media/disk"
        )
        on_volume("--rw=write", "--bs=1m", "--iodepth=4", "--size=4g")
        page = servers.folder() / "page"
        page.write_bytes(os.urandom(4096))
        url = f"http://{origin}/media/page[1-50]"
        alone = {
            "write": partial(curl, 50, "-H", "expect:", "-T", str(page), url),
            "read": partial(curl, 50, url),
        }
        table("Random 4 KiB I/O over NBD, in µs", "", "Pages", "Tidecache", "Origin", "Ratio")
        for way, direct in alone.items():
            timed = (f"--rw=rand{way}", "--bs=4k", "--time_based", "--runtime=1", "--norandommap")
            sizes = {
                f"{n:,}": partial(on_volume, *timed, f"--size={4096 * n}")
                for n in (1 << 10, 1 << 15, 1 << 20)
            }
            got = medians({"origin": direct, **sizes}, runs)
            theirs = 1e6 / got["origin"]["rate"]
            for pages in sizes:
                row(
                    way,
                    pages,
                    f"{got[pages]['us']:.1f}",
                    f"{theirs:,.0f}",
                    verdict(theirs / got[pages]["us"], 50),
                )
