"""Round-trips an object of the given size in MiB, with boto3's own retries off."""

import io
import random
import sys

import boto3
from boto3.s3.transfer import TransferConfig
from botocore.config import Config

s3 = boto3.client("s3", config=Config(retries={"total_max_attempts": 1}, read_timeout=600))
ONE_ATTEMPT = TransferConfig(num_download_attempts=1, max_concurrency=4)
chance = random.Random(1)
body = b"".join(chance.randbytes(1 << 20) for _ in range(int(sys.argv[1])))

for bucket in ("media", "coded"):
    s3.upload_fileobj(io.BytesIO(body), bucket, "flaky/parts", Config=ONE_ATTEMPT)
    s3.put_object(Bucket=bucket, Key="flaky/whole", Body=body)
    ranges = io.BytesIO()
    s3.download_fileobj(bucket, "flaky/parts", ranges, Config=ONE_ATTEMPT)
    assert ranges.getvalue() == body
    assert s3.get_object(Bucket=bucket, Key="flaky/whole")["Body"].read() == body

    for n in range(20):
        s3.put_object(Bucket=bucket, Key="flaky/small", Body=b"%d" % n)
        assert s3.get_object(Bucket=bucket, Key="flaky/small")["Body"].read() == b"%d" % n
        if n % 4 == 3:
            s3.delete_object(Bucket=bucket, Key="flaky/small")
    listed = s3.list_objects_v2(Bucket=bucket, Prefix="flaky/")["Contents"]
    assert [entry["Key"] for entry in listed] == ["flaky/parts", "flaky/whole"]
