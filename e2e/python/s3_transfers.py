"""Moves files with boto3, the AWS CLI and rclone at once, each with its default settings.

`make SIZE...` writes a file of each size into the working folder. `upload SIZE...` sends them, and
`download SIZE...` fetches them and compares.
"""

import filecmp
import os
import random
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import boto3

RCLONE = {
    "RCLONE_CONFIG": "/dev/null",
    "RCLONE_CONFIG_TIDE_TYPE": "s3",
    "RCLONE_CONFIG_TIDE_PROVIDER": "Other",
    "RCLONE_CONFIG_TIDE_ENDPOINT": os.environ["AWS_ENDPOINT_URL"],
    "RCLONE_CONFIG_TIDE_ACCESS_KEY_ID": os.environ["AWS_ACCESS_KEY_ID"],
    "RCLONE_CONFIG_TIDE_SECRET_ACCESS_KEY": os.environ["AWS_SECRET_ACCESS_KEY"],
}
s3 = boto3.client("s3")


def run(*command):
    subprocess.run(command, check=True, env=os.environ | RCLONE, stdout=subprocess.DEVNULL)


UPLOADS = {
    "boto3": lambda file, key: s3.upload_file(file, "media", key),
    "aws": lambda file, key: run("aws", "s3", "cp", file, f"s3://media/{key}"),
    "rclone": lambda file, key: run("rclone", "copyto", file, f"tide:media/{key}"),
}
DOWNLOADS = {
    "boto3": lambda key, file: s3.download_file("media", key, file),
    "aws": lambda key, file: run("aws", "s3", "cp", f"s3://media/{key}", file),
    "rclone": lambda key, file: run("rclone", "copyto", f"tide:media/{key}", file),
}


def make(size):
    numbers = random.Random(size)
    with open(size, "wb") as file:
        for start in range(0, int(size), 1 << 20):
            file.write(numbers.randbytes(min(1 << 20, int(size) - start)))


def transfer(action, client, size):
    started, key, copy = time.monotonic(), f"{client}/{size}", f"{size}.{client}"
    if action == "upload":
        UPLOADS[client](size, key)
    else:
        DOWNLOADS[client](key, copy)
        assert filecmp.cmp(size, copy, shallow=False), f"{key} differs"
        os.remove(copy)
    return f"{key} in {time.monotonic() - started:.0f} s"


action, *sizes = sys.argv[1:]
with ThreadPoolExecutor(6) as pool:
    if action == "make":
        list(pool.map(make, sizes))
    else:
        work = [pool.submit(transfer, action, c, size) for size in sizes[::-1] for c in UPLOADS]
        print(action, *[done.result() for done in work][:3], sep=", ")
