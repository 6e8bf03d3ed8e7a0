"""Uses one client library with its default settings, checking each reply, until stdin closes."""

import os
import sys
import threading

import redis
from pymemcache.client.base import Client

KIND = sys.argv[1]
LASTING = {f"py-{KIND}:lasting:{n}": str(n).encode() for n in range(200)}


def address(name):
    host, port = os.environ[name].split(":")
    return host, int(port)


def redis_round(cache, n):
    key, tag = f"py-{KIND}:{n % 50}", f"{{py-{KIND}{n % 50}}}"
    value = os.urandom(n % 300)
    assert cache.set(key, value, ex=100)
    assert cache.set(key, "other", nx=True) is None
    assert cache.get(key) == value
    assert 90 < cache.ttl(key) <= 100
    assert cache.append(key, "!") == len(value) + 1
    assert cache.getdel(key) == value + b"!"
    assert cache.exists(key) == 0
    assert cache.incr(f"py-{KIND}:rounds") == n + 1
    assert cache.mset({f"{tag}a": n, f"{tag}b": -n})
    with cache.pipeline(transaction=True) as transaction:
        assert transaction.incr(f"{tag}a").decr(f"{tag}b").execute() == [n + 1, -n - 1]
    with cache.pipeline(transaction=False) as pipeline:
        for lasting in LASTING:
            pipeline.get(lasting)
        assert pipeline.execute() == list(LASTING.values())
    if KIND == "redis":
        assert cache.mget(list(LASTING)) == list(LASTING.values())
        assert {k.decode() for k in cache.scan_iter("py-redis:lasting:*", 500)} == set(LASTING)


def memcache_round(cache, n):
    key, value = f"py-{KIND}:{n % 50}", os.urandom(n % 300)
    cache.set(key, value, expire=100)
    assert not cache.add(key, "other", noreply=False)
    read, version = cache.gets(key)
    assert read == value
    assert [cache.cas(key, "1", version), cache.cas(key, "2", version)] == [True, False]
    assert cache.incr(key, n) == n + 1
    assert cache.touch(key, 50, noreply=False)
    assert cache.get_many(list(LASTING)) == LASTING
    cache.delete(key)
    assert cache.get(key) is None


if KIND == "memcache":
    client, play = Client(address("MEMCACHED_ADDRESS")), memcache_round
    assert client.version()
    assert client.stats()[b"curr_connections"] > 0
else:
    assert redis.__version__.startswith("8.")
    kind = redis.RedisCluster if KIND == "cluster" else redis.Redis
    client, play = kind(*address("RESP_ADDRESS")), redis_round
    assert client.ping()
for name, content in LASTING.items():
    client.set(name, content)

closed = threading.Thread(target=sys.stdin.read, daemon=True)
closed.start()
print("started", flush=True)
rounds = 0
while closed.is_alive():
    play(client, rounds)
    rounds += 1
assert rounds > 10
print(f"Python {KIND}: {rounds} rounds")
