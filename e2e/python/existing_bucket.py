"""Unchanged clients of a bucket that is cached as it is, through each of the given cohorts."""

import hashlib
import io
import os
import random
import sys
from concurrent.futures import ThreadPoolExecutor

import boto3
import pyarrow.fs
import pyarrow.parquet
from botocore.exceptions import ClientError

ADDRESSES = sys.argv[2:]
CLIENTS = [boto3.client("s3", endpoint_url=f"http://{address}") for address in ADDRESSES]
MEDIA = {"Bucket": "media"}


def stored():
    return [line.split() for line in sys.stdin]


def download(client, line):
    file = io.BytesIO()
    client.download_fileobj("media", line[0].replace("%20", " "), file)
    assert hashlib.sha256(file.getvalue()).hexdigest() == line[2]


def read_table(address):
    keys = {
        name: os.environ[f"AWS_{part}"]
        for name, part in (("access_key", "ACCESS_KEY_ID"), ("secret_key", "SECRET_ACCESS_KEY"))
    }
    s3 = pyarrow.fs.S3FileSystem(endpoint_override=f"http://{address}", region="us-east-1", **keys)
    table = pyarrow.parquet.read_table("media/table", filesystem=s3).sort_by("id")
    assert table["id"].to_pylist() == list(range(30_000))
    assert all(
        table["blob"][n].as_py() == random.Random(n).randbytes(1000) for n in range(0, 30_000, 97)
    )


def parquet():
    with ThreadPoolExecutor(12) as pool:
        work = [pool.submit(download, client, line) for line in stored() for client in CLIENTS]
        work += [pool.submit(read_table, address) for address in ADDRESSES]
        for one in work:
            one.result()


def reused():
    """Each object is read four times, so three reads in four are of what has been read."""
    reads, chance = 4 * stored(), random.Random(1)
    chance.shuffle(reads)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(download, chance.choices(CLIENTS, k=len(reads)), reads))


def write():
    """Prints what the origin should then have."""
    (writer, reader), expected = CLIENTS, {}

    def add_policy(request, **_):
        request.headers["x-tidecache-write-policy"] = name

    writer.meta.events.register("before-sign.s3", add_policy)
    for name in ("around", "back", "through"):
        for key, size in (("empty", 0), ("odd <&>+%é?#", 100), ("parts", 20_000_000)):
            key, body = f"written/{name}/{key}", random.randbytes(size)
            about = {"ContentType": "a/b", "Metadata": {"by": "a b"}}
            writer.upload_fileobj(io.BytesIO(body), "media", key, ExtraArgs=about)
            got = reader.get_object(**MEDIA, Key=key)
            assert got["Body"].read() == body and about.items() <= got.items()
            expected[key] = body
        writer.copy_object(**MEDIA, Key=f"written/{name}/copy", CopySource=MEDIA | {"Key": key})
        writer.delete_object(**MEDIA, Key=key)
        expected[f"written/{name}/copy"] = expected.pop(key)
        try:
            writer.put_object(**MEDIA, Key=f"written/{name}/empty", Body=b"no", IfNoneMatch="*")
        except ClientError as error:
            assert error.response["Error"]["Code"] == "PreconditionFailed"
        pages = reader.get_paginator("list_objects_v2").paginate(
            **MEDIA, Prefix="written/", PaginationConfig={"PageSize": 2}
        )
        assert [entry["Key"] for entry in pages.search("Contents")] == sorted(expected)
    for key, body in sorted(expected.items()):
        print(key.replace(" ", "%20"), len(body), hashlib.sha256(body).hexdigest())


globals()[sys.argv[1]]()
