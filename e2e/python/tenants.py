"""Tenants with real clients. Takes a scene's name, then the gRPC, RESP and memcached addresses."""

import base64
import sys
import threading
import time

import grpc
import redis
from pymemcache.client.base import Client
from pymemcache.exceptions import MemcacheClientError, MemcacheServerError

scene, grpc_address, resp_address, memcached_address, *more = sys.argv[1:]


def refused(kind, call, *arguments, **others):
    try:
        call(*arguments, **others)
    except kind as error:
        return error
    raise AssertionError(f"{call} was not refused")


def over_resp(tenant, kind=redis.Redis, address=resp_address):
    return kind.from_url(f"redis://{tenant}:{tenant}@{address}")


def over_memcached(tenant):
    cache = Client(memcached_address, default_noreply=False)
    assert cache.set("auth", f"{tenant} {tenant}")
    return cache


def over_grpc(method, request, authorization):
    call = grpc.insecure_channel(grpc_address).unary_unary(f"/tidecache.v1.{method}")
    return call(request, metadata=[("authorization", authorization)])


def value_of(tenant, key):
    return f"{tenant}:{key}:".encode().ljust(1000, b".")


def isolation():
    """Every protocol, on coordinators and cohorts, keeps a tenant to its key space."""
    dedicated, cohort = more
    own, search, ads = (
        redis.Redis.from_url(f"redis://{resp_address}"),
        *map(over_resp, ("search", "ads")),
    )
    for name, cache, count in (("own", own, 30), ("search", search, 20), ("ads", ads, 10)):
        cache.mset({f"k{n}": name for n in range(count)})
    assert [cache.dbsize() for cache in (own, search, ads)] == [30, 20, 10]
    assert sorted(ads.scan_iter()) == [b"k%d" % n for n in range(10)]
    assert ads.mget("k9", "k10") == [b"ads", None] and ads.delete("k15") == 0
    assert over_resp("ads", redis.RedisCluster, cohort).get("k1") == b"ads"
    assert over_memcached("search").get("k1") == b"search"
    assert Client(dedicated).get("k1") == b"ads" and Client(memcached_address).get("k1") == b"own"
    basic = "Basic " + base64.b64encode(b"search:search").decode()
    assert b"ads" in over_grpc("Cache/Get", b"\x0a\x02k1", "Bearer ads")
    assert b"search" in over_grpc("Cache/Get", b"\x0a\x02k1", basic)

    switching = search.pipeline(transaction=False).get("k1")
    switching.execute_command("AUTH", "ads", "ads").get("k1").execute_command("AUTH", "search")
    assert switching.get("k1").execute() == [b"search", True, b"ads", True, b"search"]

    for method, authorization, code in (
        ("Cluster/Status", "Bearer ads", grpc.StatusCode.PERMISSION_DENIED),
        ("Objects/Delete", "Bearer ads", grpc.StatusCode.PERMISSION_DENIED),
        ("Cache/Get", "Bearer wrong", grpc.StatusCode.UNAUTHENTICATED),
    ):
        assert refused(grpc.RpcError, over_grpc, method, b"", authorization).code() == code
    refused(redis.AuthenticationError, search.execute_command, "AUTH", "ads", "search")
    refused(MemcacheClientError, Client(memcached_address).set, "a", "ads x", noreply=False)

    assert ads.flushall() and over_memcached("ads").flush_all()
    assert [cache.dbsize() for cache in (own, search, ads)] == [30, 20, 0]
    assert ads.info()["maxmemory"] == 2 << 20


def sharing():
    """The guarded tenant's first hit takes as long as a miss did."""
    filler, rider = over_resp("filler"), over_resp("rider")
    for n in range(8):
        assert filler.get(n) is None
        time.sleep(0.2)
        filler.set(n, value_of("filler", n))
    reads = (
        rider.get,
        over_memcached("rider").get,
        over_resp("rider", redis.RedisCluster, *more).get,
    )
    for n, read in enumerate(reads):
        started = time.monotonic()
        assert read(str(n)) == value_of("filler", n) and time.monotonic() - started >= 0.2

    limited, started = over_resp("limited").pipeline(transaction=False), time.monotonic()
    replies = [limited.get("key") for _ in range(1000)][0].execute(raise_on_error=False)
    assert 50 <= replies.count(None) <= 100 * (1 + time.monotonic() - started)
    assert "over its requestsPerSecond" in str(replies[-1])
    many = [f"{{key}}{n}" for n in range(500)]
    refused(MemcacheServerError, over_memcached("limited").get_many, many)


def flood():
    """One writes ten times its share and more, until its input ends. The other fills its own."""
    share_bytes, is_over = int(more[0]), threading.Event()

    def write():
        noisy, written = over_memcached("noisy"), 0
        while written * 1000 < 10 * share_bytes or not is_over.is_set():
            keys = [f"{written + n}" for n in range(200)]
            assert not noisy.set_many({key: value_of("noisy", key) for key in keys})
            written += len(keys)

    quiet, count = over_resp("quiet"), share_bytes * 9 // 10 // 1100

    def fill(keys):
        for start in range(0, len(keys), 50):
            quiet.mset({key: value_of("quiet", key) for key in keys[start : start + 50]})

    def check(keys):
        lost = [
            k for k, got in zip(keys, quiet.mget(keys), strict=True) if got != value_of("quiet", k)
        ]
        assert not lost, f"{len(lost)} of {len(keys)} entries are lost"

    fill(range(count // 2))
    writer = threading.Thread(target=write, daemon=True)
    writer.start()
    print("flooding", flush=True)
    sys.stdin.readline()
    fill(range(count // 2, count))
    sys.stdin.read()
    assert writer.is_alive()
    is_over.set()
    writer.join()
    check(range(count))


{"isolation": isolation, "sharing": sharing, "flood": flood}[scene]()
