"""Uses every kind of call through grpcio."""

import os

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)
from tidecache.v1 import cache_pb2 as pb
from tidecache.v1 import cache_pb2_grpc, cluster_pb2, cluster_pb2_grpc

channel = grpc.insecure_channel(
    os.environ["TIDECACHE_ADDRESS"], [("grpc.max_receive_message_length", 65 << 20)]
)
cache = cache_pb2_grpc.CacheStub(channel)
cluster = cluster_pb2_grpc.ClusterStub(channel)

health = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest())
assert health.status == health_pb2.HealthCheckResponse.SERVING
services = set(ProtoReflectionDescriptorDatabase(channel).get_services())
assert {"tidecache.v1.Cache", "tidecache.v1.Cluster"} <= services
assert cluster.Status(cluster_pb2.StatusRequest()).ready
assert next(cluster.WatchRing(cluster_pb2.WatchRingRequest())).ranges[-1].last_slot == 16383

large = os.urandom(64 << 20)
version = cache.Put(pb.PutRequest(key=b"k", value=large)).version
assert cache.Get(pb.GetRequest(key=b"k")).value == large
assert cache.CompareAndSet(pb.CompareAndSetRequest(key=b"k", expected_version=version)).stored
assert cache.Delete(pb.DeleteRequest(key=b"k")).found

batches = [
    pb.BatchRequest(
        operations=[
            pb.Operation(put=pb.PutRequest(key=b"k", value=bytes([n]))),
            pb.Operation(get=pb.GetRequest(key=b"k")),
        ]
    )
    for n in range(100)
]
assert cache.Batch(batches[7]).outcomes[1].get.value == b"\7"
assert [r.outcomes[1].get.value[0] for r in cache.Pipeline(iter(batches))] == list(range(100))

for value in (large + b"!", large * 2):
    refusal = cache.Put.future(pb.PutRequest(key=b"k", value=value)).exception()
    assert refusal.code() == grpc.StatusCode.INVALID_ARGUMENT, refusal
    assert "64 MiB" in refusal.details()
print("ok")
