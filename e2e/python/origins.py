"""Works on the origins' buckets directly, as docs/storage.md describes them."""

import hashlib
import io
import json
import random
import struct
import sys

import boto3
import pyarrow
import pyarrow.parquet
import zfec

BUCKETS = [f"origin-{n}" for n in range(18)]
ROOT = "tidecache-v1/media/"
s3 = boto3.client("s3")


def make_buckets():
    known = {bucket["Name"] for bucket in s3.list_buckets()["Buckets"]}
    for bucket in BUCKETS:
        if bucket not in known:
            s3.create_bucket(Bucket=bucket)
        s3.put_object(Bucket=bucket, Key="probe", Body=b"x" * 100_000)


def crc32c(data):
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0x82F63B78 * (crc & 1)
    return crc ^ 0xFFFFFFFF


def read(bucket, name):
    return s3.get_object(Bucket=bucket, Key=name)["Body"].read()


def stripes(piece):
    """Decodes each from its last K chunks, so that all of the parity is used."""
    data, count = piece["data"], piece["data"] + piece["parity"]
    for number, start in enumerate(range(0, piece["size"], piece["stripeBytes"])):
        size = min(piece["stripeBytes"], piece["size"] - start)
        places = [places for first, places in piece["runs"] if first <= number][-1]
        assert len({position for _, position in places}) == count
        blocks = []
        for index, (_, position) in enumerate(places):
            name = f"{ROOT}c/{piece['id']}!{number:08x}.{index:02}-{count:02}"
            chunk = read(BUCKETS[position], name)
            header = (b"TCK1", data, count, index, 0, size, number, bytes.fromhex(piece["id"]))
            assert struct.unpack(">4s4BII16s", chunk[:32]) == header
            blocks.append(chunk[32 + 4 * -(-size // (data << 16)) :])
        assert crc32c(blocks[-1][: 1 << 16]) == int.from_bytes(chunk[32:36], "big")
        assert zfec.Encoder(data, count).encode(blocks[:data]) == blocks
        decoded = zfec.Decoder(data, count).decode(blocks[-data:], list(range(count))[-data:])
        yield b"".join(decoded)[:size]


def decode(key):
    """Prints the SHA-256 of an object."""
    listing = s3.list_objects_v2(Bucket=BUCKETS[0], Prefix=f"{ROOT}m/{key.encode().hex()}!")
    line, text = read(BUCKETS[0], listing["Contents"][0]["Key"]).split(b"\n", 1)
    assert line.decode() == f"TCM1 {crc32c(text):08x}"
    whole = b"".join(stripe for piece in json.loads(text)["pieces"] for stripe in stripes(piece))
    print(hashlib.sha256(whole).hexdigest())


def describe(prefix):
    """Prints the key, size and SHA-256 of each object."""
    for entry in s3.list_objects_v2(Bucket=BUCKETS[0], Prefix=prefix).get("Contents", []):
        # Those of one byte are too many to read each time.
        data = read(BUCKETS[0], entry["Key"]) if entry["Size"] > 1 else b"x"[: entry["Size"]]
        print(entry["Key"].replace(" ", "%20"), len(data), hashlib.sha256(data).hexdigest())


def put_parquet():
    for part in range(3):
        rows, file = range(10_000 * part, 10_000 * (part + 1)), io.BytesIO()
        table = pyarrow.table(
            {"id": rows, "blob": [random.Random(n).randbytes(1000) for n in rows]}
        )
        pyarrow.parquet.write_table(table, file, row_group_size=1000)
        s3.put_object(Bucket=BUCKETS[0], Key=f"table/part {part}.parquet", Body=file.getvalue())
    describe("table/")


def put_logs():
    """SeaweedFS lists the last two after the others, although they sort before them."""
    for key in [*(f"logs/{n:04}" for n in range(1100)), "logs.txt", "logs-2025/a"]:
        s3.put_object(Bucket=BUCKETS[0], Key=f"tree/{key}", Body=b"")


def put_reused():
    for n in range(16):
        s3.put_object(
            Bucket=BUCKETS[0], Key=f"reused/{n}", Body=random.Random(n).randbytes(5_000_000)
        )
    describe("reused/")


globals()[sys.argv[1].replace("-", "_")](*sys.argv[2:])
