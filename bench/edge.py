"""Edge cohorts against ISA-L and nginx."""

import ctypes
import os
import re
import subprocess
import time
import urllib.request
from functools import partial
from pathlib import Path

from servers import CLIENT_CORE, DIRECT, Figures, Servers, Tidecache, built_in, pinned
from tables import medians, row, table, verdict

MIB = 1 << 20
DATA, PARITY, ROUNDS = 6, 3, 1000
OBJECTS = 256
NGINX = """
daemon off; master_process off; user root; pid pid; error_log stderr;
events {}
http {
  access_log off; keepalive_requests 1000000;
  sendfile %(sendfile)s; output_buffers 2 256k; tcp_nopush on;
  client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t;
  scgi_temp_path t; uwsgi_temp_path t;
  proxy_cache_path cache keys_zone=objects:16m use_temp_path=off;
  server {
    listen 127.0.0.1:%(port)d;
    location / { proxy_pass http://%(origin)s; proxy_cache objects; proxy_cache_valid 1h; }
  }
}
"""


def isal() -> Figures:
    """Its rate does not depend on the matrix, so rebuilding is the same call as encoding."""
    library = ctypes.CDLL("libisal.so.2")
    matrix = ctypes.create_string_buffer((DATA + PARITY) * DATA)
    tables = ctypes.create_string_buffer(32 * DATA * PARITY)
    library.gf_gen_cauchy1_matrix(matrix, DATA + PARITY, DATA)
    library.ec_init_tables(DATA, PARITY, ctypes.byref(matrix, DATA * DATA), tables)
    chunks = [ctypes.create_string_buffer(os.urandom(MIB + 64)) for _ in range(DATA + PARITY)]
    aligned = [-(-ctypes.addressof(chunk) // 64) * 64 for chunk in chunks]
    sources = (ctypes.c_void_p * DATA)(*aligned[:DATA])
    targets = (ctypes.c_void_p * PARITY)(*aligned[DATA:])
    started = time.monotonic()
    for _ in range(ROUNDS):
        library.ec_encode_data(MIB, DATA, PARITY, tables, sources, targets)
    return {"GBps": ROUNDS * DATA * MIB / (time.monotonic() - started) / 1e9}


def codec(runs: int) -> None:
    def ours() -> Figures:
        figures = built_in("codec", f"--rounds={ROUNDS}")
        return {way: figures[f"{way}GBps"] for way in ("encode", "rebuild")}

    got = medians({"ours": ours, "isal": isal}, runs)
    table("Coding 6 + 3 with 1 MiB chunks, in GB/s of data", "", "Tidecache", "ISA-L", "Ratio")
    peer = got["isal"]["GBps"]
    for way, rate in got["ours"].items():
        row(way, f"{rate:.1f}", f"{peer:.1f}", verdict(rate / peer, 0.9))


def decisions(runs: int) -> None:
    policies = ("aca", "acr", "lru", "lfu")
    got = medians({p: partial(built_in, "chunks", f"--policy={p}") for p in policies}, runs)
    table("A decision with a million cached chunks, in µs", "Policy", "Mean", "Median", "p99")
    for policy, figures in got.items():
        row(policy.upper(), *(f"{figures[f'{name}Us']:.1f}" for name in ("mean", "median", "p99")))


def cpu_seconds(pids: tuple[int, ...]) -> float:
    tasks = (task for pid in pids for task in Path(f"/proc/{pid}/task").iterdir())
    return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9


def download(address: str, pids: tuple[int, ...], script: Path) -> Figures:
    command = ["wrk", "-t1", "-c16", "-d3s", f"-s{script}", f"http://{address}"]
    before = cpu_seconds(pids)
    report = subprocess.check_output(pinned(CLIENT_CORE, command), text=True)
    found = re.search(r"(\d+) requests in.*Requests/sec: *([\d.]+)", report, re.DOTALL)
    assert found and "Non-2xx" not in report and "Socket errors" not in report, report
    return {"rate": float(found[2]), "cpu": int(found[1]) / (cpu_seconds(pids) - before)}


def objects(runs: int) -> None:
    with Servers() as servers:
        bucket = {"name": "media", "origins": [{"url": f"file://o{n}"} for n in range(9)]}
        ours = Tidecache(servers, "4Mi", edge={"cohorts": {"max": 1}, "buckets": [bucket]})
        s3, folder = ours.addresses["s3"], servers.folder()

        def nginx_line(sendfile: str, port: int) -> str:
            home = servers.folder()
            settings = {"port": port, "origin": s3, "sendfile": sendfile}
            (home / "nginx.conf").write_text(NGINX % settings)
            return f"nginx -p {home} -c nginx.conf -e stderr"

        peers = {way: servers.peer("http", partial(nginx_line, way)) for way in ("on", "off")}
        for n in range(OBJECTS):
            body = os.urandom(MIB)
            DIRECT.open(urllib.request.Request(f"http://{s3}/media/{n}", body, method="PUT"))
            for peer in peers.values():
                assert DIRECT.open(f"http://{peer.address}/media/{n}").read() == body
        os.sync()
        script = folder / "objects.lua"
        path = f'"/media/" .. math.random(0, {OBJECTS - 1})'
        script.write_text(f"request = function() return wrk.format(nil, {path}) end")
        targets = {"ours": (s3, ours.pids())} | {w: (p.address, p.pids) for w, p in peers.items()}
        got = medians({name: partial(download, *t, script) for name, t in targets.items()}, runs)
        assert all(cohort["misses"] == 0 for cohort in ours.cohorts())
        table("Cached 1 MiB objects", "", "Tidecache", "nginx", "Ratio")
        for title, figure in (("A second", "rate"), ("For each second of the server's CPU", "cpu")):
            mine, theirs = got["ours"][figure], max(got[way][figure] for way in peers)
            row(title, f"{mine:,.0f}", f"{theirs:,.0f}", verdict(mine / theirs, 0.8))
