"""A service that keeps its slow results in Tidecache."""

import os
import time

import grpc
from tidecache.v1 import cache_pb2, cache_pb2_grpc

channel = grpc.insecure_channel(os.environ.get("TIDECACHE_ADDRESS", "127.0.0.1:7400"))
cache = cache_pb2_grpc.CacheStub(channel)
auth = [("authorization", "Bearer " + os.environ.get("TIDECACHE_PASSWORD", "none"))]


def shoreline(place: str) -> bytes:
    key = f"shoreline:{place}".encode()
    cached: cache_pb2.GetResponse = cache.Get(cache_pb2.GetRequest(key=key), metadata=auth)
    if cached.found:
        return cached.value
    time.sleep(1)  # the slow part
    value = f"the shoreline of {place}".encode()
    cache.Put(cache_pb2.PutRequest(key=key, value=value, ttl_ms=60_000), metadata=auth)
    return value


if __name__ == "__main__":
    for _ in range(2):
        started = time.monotonic()
        print(shoreline("Erie").decode(), f"in {time.monotonic() - started:.3f} s")
