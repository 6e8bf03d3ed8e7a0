"""Uses the Objects service through generated stubs."""

import base64
import hashlib
import os

import grpc
from tidecache.v1 import objects_pb2 as pb
from tidecache.v1.objects_pb2_grpc import ObjectsStub

objects = ObjectsStub(grpc.insecure_channel(os.environ["TIDECACHE_ADDRESS"]))
SIGNED_IN = [("authorization", "Basic " + base64.b64encode(b"client:the-clients-secret").decode())]
NAME = pb.ObjectName(bucket="media", key="films/tide")
DATA = os.urandom(9_000_001)


def put(data, last=True, md5="", **header):
    messages = [pb.PutObjectRequest(header=pb.PutObjectHeader(name=NAME, **header))]
    messages += [pb.PutObjectRequest(data=data[n : n + 10**6]) for n in range(0, len(data), 10**6)]
    return objects.Put(iter([*messages, pb.PutObjectRequest(last=last, md5=md5)]), None, SIGNED_IN)


def get(**request):
    replies = objects.Get(pb.GetObjectRequest(name=NAME, **request), metadata=SIGNED_IN)
    return b"".join(reply.data for reply in replies)


def refused(code, call):
    try:
        call()
    except grpc.RpcError as error:
        assert error.code().name == code, error
    else:
        raise AssertionError(f"there was no {code}")


info = put(DATA, headers={"content-type": "video/mp4"}, md5=hashlib.md5(DATA).hexdigest())
assert (info.size, info.etag) == (len(DATA), hashlib.md5(DATA).hexdigest())
assert objects.Head(NAME, metadata=SIGNED_IN).headers == {"content-type": "video/mp4"}
assert get(offset=2_000_000, length=5, if_match=info.etag) == DATA[2_000_000:2_000_005]
refused("UNAUTHENTICATED", lambda: objects.Head(NAME))
refused("OUT_OF_RANGE", lambda: get(offset=len(DATA) + 1))
refused("FAILED_PRECONDITION", lambda: get(if_match="other"))
refused("FAILED_PRECONDITION", lambda: put(b"new", if_absent=True))
refused("INVALID_ARGUMENT", lambda: put(b"new", last=False))
refused("INVALID_ARGUMENT", lambda: put(b"new", size=4))
refused("INVALID_ARGUMENT", lambda: put(b"new", md5=info.etag))
assert get() == DATA

page = objects.List(pb.ListObjectsRequest(bucket="media", delimiter="/"), metadata=SIGNED_IN)
assert (page.prefixes, len(page.objects), page.next) == (["films/"], 0, "")
objects.Delete(NAME, metadata=SIGNED_IN)
refused("NOT_FOUND", get)
print("ok")
