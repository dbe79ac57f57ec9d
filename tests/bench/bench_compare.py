"""larderfs, rclone and httpdirfs in one run, against nginx on loopback. Prints medians and ratios.

"4G" is a relay with a round trip of 40 ms and 50 Mbit/s. Every run starts with an empty cache."""

import argparse
import math
import os
import random
import shutil
import sys
from collections import defaultdict
from contextlib import ExitStack, closing
from statistics import median

import bench_tree
from bench_rig import peak_mib, quietly, timed, workshop
from contenders import COMMANDS, PATIENCE, Contender
from harness import KIB, MIB
from harness.processes import run
from harness.relay import Relay
from harness.servers import Server
from harness.trees import OLD, write_files

GIB = 1024 * MIB
LIMIT, BEST = "limit", "best peer"
COLD = "cold read of 1 GiB, s"
REMOUNT = "again after a remount, s"
SAME = "again in the same mount, s"
RANDOM = "20,000 random 4 KiB reads after a remount, s"
PASSED = "passthrough: 1 GiB after a remount, s"
PASSED_RANDOM = "passthrough: the random reads, s"
MEMORY = "peak memory in the cold read, MiB"
LIST = "4G: ls -l of 1,000 files, s"
APACHE = "4G: the same on Apache's rounded listing, s"
SMALL = "4G: cat 200 files of 20 kB in order, s"
PROBE = "4G: ffprobe 10 films, s"
PROBE_BYTES = "4G: bytes for those, MiB"
SEEKS = "4G: 10 seeks of 256 KiB, s"
# A row's target is at most this factor of the limit or of the best peer.
TARGETS = {
    COLD: (1.2, LIMIT),
    REMOUNT: (4, LIMIT),
    SAME: (1.5, LIMIT),
    RANDOM: (0.7, BEST),
    PASSED: (1.3, LIMIT),
    PASSED_RANDOM: (1.3, LIMIT),
    MEMORY: (1, LIMIT),
    LIST: (0.1, BEST),
    APACHE: (1, BEST),
    SMALL: (0.2, BEST),
    PROBE: (1, BEST),
    PROBE_BYTES: (0.5, BEST),
    SEEKS: (1.5, LIMIT),
} | {row: (factor, LIMIT) for row, factor in bench_tree.TARGETS.items()}


def read_at(path, offsets, length):
    descriptor = os.open(path, os.O_RDONLY)
    for offset in offsets:
        assert len(os.pread(descriptor, length, offset)) == length
    os.close(descriptor)


class Site:
    """The files, the servers, and the workloads. Each of those yields (row, figure); with no
    contender, it yields the limits."""

    def __init__(self, folder, stack):
        self.folder, self.www = folder, folder / "www"
        self.www.mkdir()
        self.nginx, self.apache = (
            stack.enter_context(closing(Server(kind, self.www, folder / kind)))
            for kind in ("nginx", "apache-fancy")
        )
        for server in (self.nginx, self.apache):
            server.start()
        self.slow, self.slow_apache = (
            stack.enter_context(closing(Relay(server))) for server in (self.nginx, self.apache)
        )
        self.large_file = self.www / "large/file"
        self.large_file.parent.mkdir()
        with open(self.large_file, "wb") as file:
            for number in range(64):
                file.write(random.Random(number).randbytes(GIB // 64))
        os.utime(self.large_file, (OLD, OLD))
        write_files(self.www / "many", 1000, 2000)
        write_files(self.www / "small", 200, 20_000)
        self._make_films()

    def _make_films(self):
        films = self.www / "films"
        films.mkdir()
        source = (
            "-f lavfi -i testsrc2=size=1280x720:rate=25 -f lavfi -i sine -t 12 -c:v mpeg4 -q:v 2"
        )
        run("ffmpeg", "-v", "error", *source.split(), "-movflags", "faststart", films / "0.mp4")
        for number in range(1, 10):
            shutil.copy(films / "0.mp4", films / f"{number}.mp4")
        for film in films.iterdir():
            os.utime(film, (OLD, OLD))

    def large(self, contender):
        offsets = [4096 * n for n in random.Random(1).choices(range(GIB // 4096), k=20_000)]
        os.sync()
        if not contender:
            copy = self.folder / "copy"
            yield COLD, timed(quietly, "curl", "-sf", "-o", copy, self.nginx.url + "large/file")
            os.sync()
            yield REMOUNT, timed(quietly, "cat", copy)
            yield SAME, timed(quietly, "cat", copy)
            yield RANDOM, timed(read_at, copy, offsets, 4096)
            yield PASSED, timed(quietly, "cat", copy)
            yield PASSED_RANDOM, timed(read_at, copy, offsets, 4096)
            copy.unlink()
            yield MEMORY, 32
            return
        with contender.mounted(self.nginx.url) as at:
            yield COLD, timed(quietly, "cat", at / "large/file")
            yield MEMORY, peak_mib(contender.pid)
        os.sync()
        with contender.mounted(self.nginx.url) as at:
            yield REMOUNT, timed(quietly, "cat", at / "large/file")
            yield SAME, timed(quietly, "cat", at / "large/file")
        with contender.mounted(self.nginx.url) as at:
            yield RANDOM, timed(read_at, at / "large/file", offsets, 4096)
            if contender.name == "larderfs":
                quietly("cmp", at / "large/file", self.large_file)
        if contender.name == "larderfs":
            yield from self._passthrough(contender, offsets)

    def _passthrough(self, contender, offsets):
        """Yields nothing without the privilege or the kernel. The first mount seals the file."""
        with contender.mounted(self.nginx.url, options="passthrough") as at:
            if "Passthrough  on" not in run(os.environ["LARDERFS"], "status", at).stdout:
                return
            read_at(at / "large/file", [0], 1)
        with contender.mounted(self.nginx.url, options="passthrough") as at:
            yield PASSED, timed(quietly, "cat", at / "large/file")
        with contender.mounted(self.nginx.url, options="passthrough") as at:
            yield PASSED_RANDOM, timed(read_at, at / "large/file", offsets, 4096)

    def listing(self, contender):
        for row, relay in ((LIST, self.slow), (APACHE, self.slow_apache)):
            if not contender:
                yield row, timed(quietly, "curl", "-sf", relay.url + "many/")
                continue
            with contender.mounted(relay.url) as at:
                yield row, timed(quietly, "ls", "-l", at / "many")
            contender.forget()

    def small(self, contender):
        if not contender:
            yield SMALL, 200 * 20_000 / self.slow.rate + 2 * self.slow.round_trip
            return
        with contender.mounted(self.slow.url) as at:
            yield SMALL, timed(quietly, "sh", "-c", 'cat "$0"/*', at / "small")

    def films(self, contender):
        def probe(root):
            for number in range(10):
                quietly("ffprobe", "-v", "error", root / f"films/{number}.mp4")

        if not contender:
            yield PROBE, timed(probe, self.www)
            return
        with contender.mounted(self.slow.url) as at:
            before = self.slow.carried()
            yield PROBE, timed(probe, at)
        yield PROBE_BYTES, (self.slow.carried() - before) / MIB

    def seeks(self, contender):
        offsets = random.Random(2).sample(range(0, GIB - MIB, 4096), 10)
        if not contender:
            yield SEEKS, 10 * (self.slow.round_trip + 256 * KIB / self.slow.rate)
            return
        with contender.mounted(self.slow.url) as at:
            os.stat(at / "large/file")
            yield SEEKS, timed(read_at, at / "large/file", offsets, 256 * KIB)


def cell(figure):
    text = "" if figure is None else f"over {PATIENCE}" if math.isinf(figure) else f"{figure:.3g}"
    return f"{text:>11}"


def report(figures, names):
    """Returns whether a target was missed."""
    missed = False
    print(f"{'workload':<48}" + "".join(f"{name:>11}" for name in [LIMIT, *names]) + "  result")
    for row in sorted(figures, key=lambda row: "4G" in row or "600 ms" in row):
        medians = {name: median(values) for name, values in figures[row].items()}
        peers = [value for name, value in medians.items() if name not in (LIMIT, "larderfs")]
        factor, base = TARGETS.get(row, (None, LIMIT))
        against = medians.get(LIMIT) if base == LIMIT else min(peers, default=None)
        result = ""
        if against and "larderfs" in medians:
            ratio = medians["larderfs"] / against
            result = f"  {ratio:.2f} x {base}"
            if factor:
                result += f"; target {factor:.3g}: {'met' if ratio <= factor else 'MISSED'}"
                missed |= ratio > factor
        print(f"{row:<48}{''.join(cell(medians.get(name)) for name in [LIMIT, *names])}{result}")
    return missed


def measure(site, workload, names, folder, figures):
    for name in [LIMIT, *names]:
        with ExitStack() as own:
            contender = name != LIMIT and own.enter_context(closing(Contender(name, folder)))
            for row, figure in getattr(site, workload)(contender):
                figures[row][name].append(figure)


def main():
    repeated = ["large", "listing", "small", "films", "seeks"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", choices=[[], *repeated, *bench_tree.WORKLOADS])
    parser.add_argument("--repeats", type=int, default=3, help="of the first five workloads")
    parser.add_argument("--only", action="append", choices=list(COMMANDS))
    arguments = parser.parse_args()
    names = arguments.only or list(COMMANDS)
    if missing := [name for name in names if name != "larderfs" and not shutil.which(name)]:
        return f"bench: install {' and '.join(missing)} first"
    figures = defaultdict(lambda: defaultdict(list))
    with workshop() as (folder, _):
        # The second kind depends on round trips alone, so one run tells.
        for kind, workloads, repeats in (
            (Site, repeated, arguments.repeats),
            (bench_tree.Trees, bench_tree.WORKLOADS, 1),
        ):
            chosen = [name for name in workloads if name in (arguments.workloads or workloads)]
            with ExitStack() as stack:
                site = kind(folder, stack) if chosen else None
                for workload in chosen * repeats:
                    print(f"running {workload}", file=sys.stderr, flush=True)
                    measure(site, workload, names, folder, figures)
    return report(figures, names)


if __name__ == "__main__":
    sys.exit(main())
