"""A bucket on Swift through the 4G relay, beside rclone mount. Figures are medians of three."""

import random
import sys
from contextlib import closing
from statistics import median

from bench_rig import Table, quietly, timed, workshop
from contenders import Contender
from harness import KIB, MIB
from harness.relay import Relay
from harness.swift import KEY, Swift

FILM_BYTES = 64 * MIB


def make_objects():
    chance = random.Random(1)
    objects = {f"tree/{n // 100}/{n // 10}/{n}": b"1" for n in range(1000)}
    objects |= {f"small/{n:03}": chance.randbytes(20 * KIB) for n in range(100)}
    return objects | {"film.bin": chance.randbytes(FILM_BYTES)}


def find(at, objects):
    quietly("find", at / "tree")


def small_files(at, objects):
    for path in sorted((at / "small").iterdir()):
        assert path.read_bytes() == objects[f"small/{path.name}"]


def large_read(at, objects):
    assert (at / "film.bin").read_bytes() == objects["film.bin"]


def seeks(at, objects):
    with open(at / "film.bin", "rb", buffering=0) as file:
        for offset in random.Random(2).sample(range(0, FILM_BYTES, MIB), 20):
            file.seek(offset)
            assert file.read(64 * KIB) == objects["film.bin"][offset : offset + 64 * KIB]


WORKLOADS = {
    "find, 110 folders": find,
    "100 files of 20 KiB in order": small_files,
    "64 MiB": large_read,
    "20 seeks": seeks,
}


def measure(name, folder, endpoint, workload, objects):
    variables = KEY | {"AWS_ENDPOINT_URL": endpoint, "RCLONE_S3_ENDPOINT": endpoint}
    variables |= {"AWS_EC2_METADATA_DISABLED": "true", "AWS_REGION": "us-east-1"}
    with closing(Contender(name, folder)) as contender:
        with contender.mounted("s3://shelf", variables=variables) as at:
            return timed(workload, at, objects)


def main():
    table, objects = Table(), make_objects()
    with workshop() as (folder, _), closing(Swift(folder / "swift")) as swift:
        swift.make_bucket("shelf", objects)
        with closing(Relay(swift)) as link:
            for label, workload in WORKLOADS.items():
                ours, theirs = (
                    median(measure(name, folder, link.url, workload, objects) for _ in range(3))
                    for name in ("larderfs", "rclone")
                )
                table.row(f"{label}: larderfs, s", ours)
                table.row(f"{label}: rclone, s", theirs)
                table.row(f"{label}: larderfs is this much faster", theirs / ours, least=1)
    return table.missed


if __name__ == "__main__":
    sys.exit(main())
