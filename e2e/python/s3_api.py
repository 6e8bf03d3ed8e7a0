"""Every S3 call that Tidecache has, through boto3 over TLS, where checksums are trailers."""

import base64
import hashlib
import os
import ssl
import urllib.error
import urllib.request
import zlib
from datetime import timedelta

import boto3
from botocore.config import Config
from botocore.exceptions import ClientError

s3 = boto3.client("s3")
MEDIA = {"Bucket": "media"}
PART = os.urandom(5 << 20)


def refused(code, call, **arguments):
    try:
        call(**(MEDIA | arguments))
    except ClientError as error:
        assert error.response["Error"]["Code"] == code, error
    else:
        raise AssertionError(f"{arguments} did not give {code}")


def get(key, **more):
    return s3.get_object(**MEDIA, Key=key, **more)["Body"].read()


def checksums():
    sent = []
    s3.meta.events.register("before-send.s3.PutObject", lambda request, **_: sent.append(request))
    for algorithm in ({}, {"ChecksumAlgorithm": "SHA1"}, {"ChecksumAlgorithm": "SHA256"}):
        for body in (b"", b"tide", PART):
            s3.put_object(**MEDIA, Key="summed", Body=body, **algorithm)
            assert "X-Amz-Trailer" in sent[-1].headers
            assert get("summed") == body
    digest = base64.b64encode(hashlib.sha256(PART).digest()).decode()
    head = s3.head_object(**MEDIA, Key="summed", ChecksumMode="ENABLED")
    assert head["ChecksumSHA256"] == digest
    assert "ContentEncoding" not in head
    refused("BadDigest", s3.put_object, Key="summed", Body=b"other", ChecksumSHA256=digest)
    assert get("summed") == PART


def metadata_ranges_and_conditions():
    key = "odd/<&>+ %é?#.txt"
    about = {"ContentType": "text/plain", "CacheControl": "no-store", "Metadata": {"a": "b  c"}}
    etag = s3.put_object(**MEDIA, Key=key, Body=b"0123456789", **about)["ETag"]
    assert etag == f'"{hashlib.md5(b"0123456789").hexdigest()}"'
    head = s3.head_object(**MEDIA, Key=key)
    assert about.items() <= head.items() and head["ContentLength"] == 10
    spans = [get(key, Range=f"bytes={span}") for span in ("2-4", "7-", "-2", "8-99")]
    assert spans == [b"234", b"789", b"89", b"89"]
    refused("InvalidRange", s3.get_object, Key=key, Range="bytes=10-")
    refused("304", s3.get_object, Key=key, IfNoneMatch=etag)
    refused("304", s3.get_object, Key=key, IfModifiedSince=head["LastModified"])
    earlier = head["LastModified"] - timedelta(seconds=1)
    refused("PreconditionFailed", s3.get_object, Key=key, IfUnmodifiedSince=earlier)
    refused("PreconditionFailed", s3.get_object, Key=key, IfMatch='"other"')
    refused("PreconditionFailed", s3.put_object, Key=key, IfNoneMatch="*")
    refused("PreconditionFailed", s3.put_object, Key=key, IfMatch='"other"')

    s3.copy_object(**MEDIA, Key="copy", CopySource=MEDIA | {"Key": key})
    assert about.items() <= s3.head_object(**MEDIA, Key="copy").items()
    replace = {"CopySource": "media/copy", "MetadataDirective": "REPLACE", "Metadata": {"d": "e"}}
    s3.copy_object(**MEDIA, Key="copy", **replace)
    assert s3.head_object(**MEDIA, Key="copy")["Metadata"] == {"d": "e"}
    assert [o["Key"] for o in s3.list_objects_v2(**MEDIA, Prefix="odd/")["Contents"]] == [key]
    s3.delete_object(**MEDIA, Key=key)
    s3.delete_object(**MEDIA, Key=key)
    refused("NoSuchKey", s3.get_object, Key=key)
    assert get("copy") == b"0123456789"


def multipart():
    whole = {"ChecksumAlgorithm": "CRC32", "ChecksumType": "FULL_OBJECT"}
    begun = s3.create_multipart_upload(**MEDIA, Key="parts", ContentType="a/b", **whole)
    upload = MEDIA | {"Key": "parts", "UploadId": begun["UploadId"]}
    etags = [
        s3.upload_part(**upload, PartNumber=n, Body=PART[: 6 << 10 * n])["ETag"] for n in (1, 2)
    ]
    source = {"CopySource": "media/copy", "CopySourceRange": "bytes=1-3"}
    etags.append(s3.upload_part_copy(**upload, PartNumber=3, **source)["CopyPartResult"]["ETag"])
    assert [part["Size"] for part in s3.list_parts(**upload)["Parts"]] == [6 << 10, 5 << 20, 3]
    assert [u["Key"] for u in s3.list_multipart_uploads(**MEDIA)["Uploads"]] == ["parts"]
    refused("404", s3.head_object, Key="parts")

    def parts(*numbers):
        chosen = [{"PartNumber": n, "ETag": etags[min(n, 3) - 1]} for n in numbers]
        return upload | {"MultipartUpload": {"Parts": chosen}}

    refused("EntityTooSmall", s3.complete_multipart_upload, **parts(1, 2))
    refused("InvalidPartOrder", s3.complete_multipart_upload, **parts(3, 2))
    refused("InvalidPart", s3.complete_multipart_upload, **parts(2, 4))
    done = s3.complete_multipart_upload(**parts(2, 3))
    digests = hashlib.md5(PART).digest() + hashlib.md5(b"123").digest()
    assert done["ETag"] == f'"{hashlib.md5(digests).hexdigest()}-2"'
    assert base64.b64decode(done["ChecksumCRC32"]) == zlib.crc32(PART + b"123").to_bytes(4, "big")
    assert (get("parts"), get("parts", PartNumber=2)) == (PART + b"123", b"123")
    assert s3.head_object(**MEDIA, Key="parts")["ContentType"] == "a/b"
    refused("NoSuchUpload", s3.upload_part, **upload, PartNumber=1)
    assert "Uploads" not in s3.list_multipart_uploads(**MEDIA)


def listings():
    keys = ["list/a", "list/b/1", "list/b/2", "list/c \n", "list/d/1"]
    for key in keys:
        s3.put_object(**MEDIA, Key=key, Body=b"x")
    calls = {"list_objects": "Contents", "list_objects_v2": "Contents"}
    for call, field in (calls | {"list_object_versions": "Versions"}).items():
        query = MEDIA | {"Prefix": "list/", "PaginationConfig": {"PageSize": 2}}
        flat = s3.get_paginator(call).paginate(**query).build_full_result()
        assert [entry["Key"] for entry in flat[field]] == keys
        folded = s3.get_paginator(call).paginate(**query, Delimiter="/").build_full_result()
        assert [entry["Key"] for entry in folded[field]] == ["list/a", "list/c \n"]
        assert [entry["Prefix"] for entry in folded["CommonPrefixes"]] == ["list/b/", "list/d/"]
    assert {(v["VersionId"], v["IsLatest"]) for v in flat["Versions"]} == {("null", True)}
    assert [bucket["Name"] for bucket in s3.list_buckets()["Buckets"]] == ["media"]
    batch = {"Objects": [{"Key": key} for key in [*keys, "never there"]]}
    assert len(s3.delete_objects(**MEDIA, Delete=batch)["Deleted"]) == 6
    assert s3.list_objects_v2(**MEDIA, Prefix="list/")["KeyCount"] == 0


def access():
    trust = ssl.create_default_context(cafile=os.environ["AWS_CA_BUNDLE"])

    def fetch(url, method="GET", body=None):
        try:
            request = urllib.request.Request(url, body, {"Content-Type": "a/b"} if body else {})
            request.method = method
            return urllib.request.urlopen(request, context=trust).read()
        except urllib.error.HTTPError as error:
            return error.code

    for signer in (s3, boto3.client("s3", config=Config(signature_version="s3v4"))):
        sign, named = signer.generate_presigned_url, MEDIA | {"Key": "shared/é +"}
        assert fetch(sign("put_object", named | {"ContentType": "a/b"}), "PUT", b"hello") == b""
        url = sign("get_object", named | {"ResponseContentDisposition": 'inline; filename="a b"'})
        assert fetch(url) == b"hello"
        assert b"<Key>shared" in fetch(sign("list_objects", dict(MEDIA)))
        changed = [url.replace("shared", "other"), url.replace("inline", "x"), url.split("?")[0]]
        assert [fetch(url, "DELETE"), *map(fetch, changed)] == [403] * 4
        assert fetch(sign("get_object", named, ExpiresIn=-5)) in (400, 403)
        assert fetch(sign("get_object", named, ExpiresIn=8 * 86400)) in (400, 403)
    for code, key_id in (("SignatureDoesNotMatch", "client"), ("InvalidAccessKeyId", "other")):
        stranger = boto3.client("s3", aws_access_key_id=key_id, aws_secret_access_key="wrong")
        refused(code, stranger.get_object, Key="copy")


def the_rest():
    refused("NoSuchBucket", s3.get_object, Bucket="absent", Key="key")
    refused("KeyTooLongError", s3.put_object, Key="k" * 1025)
    refused("NotImplemented", s3.get_bucket_policy)
    assert "Status" not in s3.get_bucket_versioning(**MEDIA)
    refused("NotImplemented", s3.put_object_tagging, Key="copy", Tagging={"TagSet": []})
    refused("NotImplemented", s3.put_object, Key="copy", ServerSideEncryption="AES256")
    assert get("copy") == b"0123456789"


for check in (checksums, metadata_ranges_and_conditions, multipart, listings, access, the_rest):
    check()
print("ok")
