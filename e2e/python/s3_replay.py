"""Stores an object for each key on stdin, reads them in that order, and prints the mean latency."""

import http.client
import statistics
import sys
import time
from concurrent.futures import ThreadPoolExecutor

address, size, keys = sys.argv[1], int(sys.argv[2]), sys.stdin.read().split()


def milliseconds(method, key):
    body = (key.encode() * size)[:size]
    connection, started = http.client.HTTPConnection(address), time.monotonic()
    connection.request(method, f"/media/{key}", body if method == "PUT" else None)
    reply = connection.getresponse()
    assert (reply.status, reply.read()) == (200, body if method == "GET" else b"")
    return (time.monotonic() - started) * 1000


with ThreadPoolExecutor(48) as pool:
    list(pool.map(lambda key: milliseconds("PUT", key), set(keys)))
with ThreadPoolExecutor(24) as pool:
    print(statistics.mean(pool.map(lambda key: milliseconds("GET", key), keys)))
