"""Checked load on every kind of store, over TLS, until standard input ends. Prints the tallies.

Takes the authority, the read-through service's port, and the addresses for gRPC, Redis, memcached,
NBD and the console. Each key has one writer, so a read must give the last write that was
acknowledged, or one whose fate is unknown.
"""

import collections
import http.server
import json
import os
import random
import socket
import ssl
import struct
import sys
import threading
import time
import urllib.request

import boto3
import botocore.config
import grpc
import redis
from pymemcache.client.base import Client

authority, service_port, grpc_address, resp, memcached, nbd, admin = sys.argv[1:]
password = os.environ["AWS_SECRET_ACCESS_KEY"]
trust = ssl.create_default_context(cafile=authority)
stop, tallies = threading.Event(), collections.defaultdict(collections.Counter)
TIMEOUT = 60
PAGE = 4096

sys.path.append(os.path.join(os.path.dirname(__file__), "../../api/proto"))
cache_pb, cache_rpc = grpc.protos_and_services("tidecache/v1/cache.proto")
geo_pb, geo_rpc = grpc.protos_and_services("tidecache/v1/geo.proto")
with open(authority, "rb") as pem:
    channel = grpc.secure_channel(grpc_address, grpc.ssl_channel_credentials(pem.read()))
signed = {"metadata": [("authorization", f"Bearer {password}")], "timeout": TIMEOUT}


def value_of(key, version, sizes):
    draw = random.Random(f"{key} {version}")
    return draw.randbytes(draw.randint(*sizes))


def check(name, connect, keys, sizes, pause, is_cache=False):
    """`connect` gives a put and a get. A cache may lose a value, and nothing else may."""
    draw, tally, calls = random.Random(name), tallies[name], None
    acknowledged, in_doubt = {}, collections.defaultdict(list)
    for version in range(10**9):
        if stop.wait(pause):
            return
        key = draw.randrange(keys)
        is_write = key not in acknowledged or draw.random() < 0.3
        try:
            put, get = calls = calls or connect()
            if is_write:
                in_doubt[key].append(version)
                put(key, value_of(key, version, sizes))
                acknowledged[key] = in_doubt[key].pop()
                tally["writes"] += 1
                continue
            found = get(key)
        except Exception as error:
            tally["failed"] += 1
            print(name, repr(error)[:200], file=sys.stderr)
            calls = None
            stop.wait(0.5)
            continue
        if any(found == value_of(key, v, sizes) for v in [acknowledged[key], *in_doubt[key]]):
            tally["right"] += 1
        else:
            tally["evicted" if is_cache and found is None else "wrong"] += 1


def redis_as(user, password):
    url = f"rediss://{user}:{password}@{resp}"
    return redis.Redis.from_url(url, ssl_ca_certs=authority, socket_timeout=TIMEOUT, retry=None)


def over_resp():
    cache = redis_as("default", password)
    return cache.set, cache.get


def between_tenants():
    both = [redis_as(name, name) for name in ("search", "ads")]
    return lambda *entry: random.choice(both).set(*entry), lambda key: random.choice(both).get(key)


def over_memcached():
    cache = Client(memcached, tls_context=trust, default_noreply=False, timeout=TIMEOUT)
    cache.set("auth", f"default {password}")
    return lambda key, value: cache.set(f"m{key}", value), lambda key: cache.get(f"m{key}")


def over_grpc():
    cache = cache_rpc.CacheStub(channel)

    def put(key, value):
        cache.Put(cache_pb.PutRequest(key=b"g%d" % key, value=value), **signed)

    def get(key):
        reply = cache.Get(cache_pb.GetRequest(key=b"g%d" % key), **signed)
        filled = b"filled%d" % random.randrange(10**5)
        fetched = cache.Get(cache_pb.GetRequest(key=filled), **signed).value
        tallies["read-through"]["right" if fetched == filled[::-1] else "wrong"] += 1
        return reply.value if reply.found else None

    return put, get


def across_sites():
    geo = geo_rpc.GeoStub(channel)
    return (
        lambda key, value: geo.Put(geo_pb.GeoPutRequest(key=b"%d" % key, value=value), **signed),
        lambda key: geo.Get(geo_pb.GeoKey(key=b"%d" % key), **signed).value,
    )


def in_bucket(name):
    config = botocore.config.Config(retries={"total_max_attempts": 1}, read_timeout=TIMEOUT)
    s3 = boto3.Session().client("s3", verify=authority, config=config)

    def get(key):
        try:
            return s3.get_object(Bucket=name, Key=f"o{key}")["Body"].read()
        except s3.exceptions.NoSuchKey:
            return None

    return lambda: (lambda key, value: s3.put_object(Bucket=name, Key=f"o{key}", Body=value), get)


def on_volume():
    plain = socket.create_connection(nbd.split(":"), TIMEOUT)
    plain.recv(18, socket.MSG_WAITALL)
    start_tls, export_name = 5, 1
    plain.sendall(struct.pack(">I8sII", 3, b"IHAVEOPT", start_tls, 0))
    plain.makefile("rb").read(20)
    stream = trust.wrap_socket(plain, server_hostname="127.0.0.1")
    replies, export = stream.makefile("rb"), f"media/disk:{password}".encode()
    stream.sendall(struct.pack(">8sII", b"IHAVEOPT", export_name, len(export)) + export)
    replies.read(10)

    def call(key, data=b""):
        forced_write = 0x0001_0001 if data else 0
        stream.sendall(
            struct.pack(">IIQQI", 0x25609513, forced_write, 0, key * 17 * PAGE, PAGE) + data
        )
        _, error, _ = struct.unpack(">IIQ", replies.read(16))
        if error:
            raise OSError(error, os.strerror(error))
        return data or struct.unpack(f"{PAGE}s", replies.read(PAGE))[0]

    return call, call


def attend(name, act, pause):
    while not stop.wait(pause):
        try:
            act()
            tallies[name]["right"] += 1
        except Exception:
            tallies[name]["failed"] += 1


def flood(cache):
    """For one minute in two, writes more than the cohorts hold, so that they scale and evict."""
    batch = cache.pipeline(transaction=False)
    for _ in range(100 if time.monotonic() % 120 < 60 else 0):
        batch.set(random.getrandbits(40), b"x" * 4000, ex=30)
    batch.execute()


def look_at_console():
    request = urllib.request.Request(
        f"https://{admin}/api/console", headers=dict(signed["metadata"])
    )
    json.load(urllib.request.urlopen(request, context=trust, timeout=TIMEOUT))["samples"]


class Service(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200 if self.path.startswith("/filled") else 404)
        self.send_header("content-length", len(self.path) - 1)
        self.end_headers()
        self.wfile.write(self.path[:0:-1].encode())

    def log_message(self, *_):
        pass


service = http.server.ThreadingHTTPServer(("127.0.0.1", int(service_port)), Service)
service.handle_error = lambda *_: None  # The cache may hang up on a fetch.
threading.Thread(target=service.serve_forever, daemon=True).start()
flooder = redis_as("batch", "batch")
work = [
    (check, "redis", over_resp, 1000, (1, 3000), 0.01, True),
    (check, "tenants", between_tenants, 1000, (1, 3000), 0.01, True),
    (check, "memcached", over_memcached, 1000, (1, 3000), 0.02, True),
    (check, "grpc", over_grpc, 300, (1, 20_000), 0.04, True),
    (check, "geo", across_sites, 20, (1, 5000), 0.05),
    (check, "erasure", in_bucket("coded"), 15, (1, 5_000_000), 0.2),
    (check, "write-back", in_bucket("media"), 30, (1, 6_000_000), 0.3),
    (check, "volume", on_volume, 300, (PAGE, PAGE), 0.02),
    (attend, "flood", lambda: flood(flooder), 0.1),
    (attend, "console", look_at_console, 1),
]
threads = [threading.Thread(target=target, args=arguments) for target, *arguments in work]
for thread in threads:
    thread.start()
sys.stdin.read()
stop.set()
for thread in threads:
    thread.join()
print(json.dumps(tallies))
