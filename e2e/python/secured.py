"""Real clients over TLS. Takes the authority, the password, and two servers' three addresses."""

import ssl
import sys

import grpc
import redis
from pymemcache.client.base import Client
from pymemcache.exceptions import MemcacheClientError

authority, password, *addresses = sys.argv[1:]
LARGE = b"x" * (5 << 20)


def refused(kind, call, *arguments, **more):
    try:
        call(*arguments, **more)
    except kind as error:
        return error
    raise AssertionError(f"{call} was not refused")


def over_grpc(address):
    with open(authority, "rb") as pem:
        channel = grpc.secure_channel(address, grpc.ssl_channel_credentials(pem.read()))
    batch = channel.unary_unary("/tidecache.v1.Cache/Batch")
    batch(b"", metadata=[("authorization", f"Bearer {password}")])
    for metadata in ([], [("authorization", "Bearer wrong")], [("authorization", "Basic !")]):
        error = refused(grpc.RpcError, batch, b"", metadata=metadata)
        assert error.code() == grpc.StatusCode.UNAUTHENTICATED


def over_resp(address, kind):
    url, trust = f"rediss://{address}", {"ssl_ca_certs": authority}
    for user in ({}, {"username": "shop"}, {"username": "shop", "protocol": 2}):
        cache = kind.from_url(url, password=password, **user, **trust)
        assert cache.set("large", LARGE) and cache.get("large") == LARGE
    for wrong in ({}, {"password": "wrong"}, {"username": "other", "password": password}):
        stranger = redis.Redis.from_url(url, retry=None, **wrong, **trust)
        refused(redis.AuthenticationError, stranger.get, "large")


def over_memcached(address):
    def connect():
        trust = ssl.create_default_context(cafile=authority)
        return Client(address, tls_context=trust, default_noreply=False)

    refused(MemcacheClientError, connect().get, "large")
    refused(MemcacheClientError, connect().set, "auth", "shop wrong")
    cache = connect()
    assert cache.set("auth", f"shop {password}") and cache.version()


for first, kind in ((0, redis.Redis), (3, redis.RedisCluster)):
    over_grpc(addresses[first])
    over_resp(addresses[first + 1], kind)
    over_memcached(addresses[first + 2])
