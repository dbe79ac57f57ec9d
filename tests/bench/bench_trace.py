"""The speed and memory of `larderfs sim trace` with one LRU run. Run by `make bench-trace`.

Prints each figure beside its target, and fails if one is missed."""

import argparse
import itertools
import os
import random
import shutil
import statistics
import struct
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

ZIPF = 0.8
# The long trace is the short one this many times over, so both have the same objects.
LAPS = 4
RUNS = 3
# Millions of requests a second.
TARGETS = {"binary": 10, "csv": 4, "log": None}
MOST_GROWTH = 1.05
LOG_LINE = (
    b'192.0.2.7 - - [01/Jul/2024:12:00:00 +0000] "GET /files/%d.html HTTP/1.1" 200 %d '
    b'"https://example.org/index.html" "Mozilla/5.0 (X11; Linux x86_64) Firefox/128.0"\n'
)


def write_traces(folder, objects, requests):
    """Returns how many of the objects were drawn."""
    draw = random.Random(1)
    catalog = [(draw.getrandbits(32), 1 + int(draw.lognormvariate(9, 1.2))) for _ in range(objects)]
    weights = list(itertools.accumulate(rank**-ZIPF for rank in range(1, objects + 1)))
    drawn = draw.choices(catalog, cum_weights=weights, k=requests)
    record = struct.Struct("<IQIq")
    encoders = {
        "binary": lambda time, item: record.pack(time, *item, -1),
        "csv": lambda time, item: b"%d,%d,%d\n" % (time, *item),
        "log": lambda time, item: LOG_LINE % item,
    }
    for name, encode in encoders.items():
        with open(folder / name, "wb") as out:
            out.writelines(encode(1700000000 + i // 1000, item) for i, item in enumerate(drawn))
    return len(set(drawn))


def lengthen(path):
    long = path.with_suffix(".long")
    with open(long, "wb") as out:
        for _ in range(LAPS):
            with open(path, "rb") as lap:
                shutil.copyfileobj(lap, out)
    return long


def replay(path, requests, policy="lru"):
    """The whole command's CPU seconds, user and system, and its peak memory in MiB."""
    command = [os.environ["LARDERFS"], "sim", "trace", path, "--policy", policy, "--jobs", "1"]
    command += ["--cache-size", "10%", "--format", "csv", "--columns", "requests"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status != 0 or output.split() != ["requests", str(requests)]:
        sys.exit(f"{command} failed: {output}")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def report(name, figure, target, met):
    verdict = f"{target:<22}{'met' if met else 'MISSED'}" if target else ""
    print(f"{name:<44}{figure:<28}{verdict}", flush=True)
    return met


def measure_speed(name, path, requests):
    rate = requests / 1e6 / statistics.median(replay(path, requests)[0] for _ in range(RUNS))
    target = TARGETS[name]
    return report(
        f"{name}, {requests:,} requests",
        f"{rate:.1f} million a second",
        target and f"at least {target}",
        rate >= (target or 0),
    )


def measure_memory(short, long, requests, policy):
    before, after = replay(short, requests, policy)[1], replay(long, LAPS * requests, policy)[1]
    return report(
        f"peak memory, {policy}, short and long",
        f"{before:.1f} and {after:.1f} MiB",
        f"grows under {MOST_GROWTH - 1:.0%}",
        after < MOST_GROWTH * before,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--objects", type=int, default=1_000_000)
    parser.add_argument("--requests", type=int, default=4_000_000, help="of the short trace")
    options = parser.parse_args()
    requests, met = options.requests, []
    with tempfile.TemporaryDirectory(prefix="larderfs-bench-") as name:
        folder = Path(name)
        # In another process, since a child's peak memory starts from its parent's.
        with ProcessPoolExecutor(1) as pool:
            objects = pool.submit(write_traces, folder, options.objects, requests).result()
        print(f"{objects:,} objects, Zipf {ZIPF}, a cache of 10%; median of {RUNS} runs")
        met += [measure_speed(kind, folder / kind, requests) for kind in TARGETS]
        long = {kind: lengthen(folder / kind) for kind in ("binary", "csv")}
        met += [measure_speed(kind, path, LAPS * requests) for kind, path in long.items()]
        for policy in ("lru", "belady"):
            met.append(measure_memory(folder / "csv", long["csv"], requests, policy))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
