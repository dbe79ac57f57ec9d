"""larderfs, rclone and httpdirfs in one run, against nginx on loopback. Prints medians and ratios.

"4G" is a relay with a round trip of 40 ms and 50 Mbit/s. Every run starts with an empty cache."""

import argparse
import mmap
import os
import random
import shutil
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import ExitStack, closing
from statistics import median

from bench_rig import peak_mib, workshop
from contenders import COMMANDS, Contender
from harness import KIB, MIB
from harness.processes import environment, run
from harness.relay import Relay
from harness.servers import Server
from harness.trees import OLD, write_files

GIB = 1024 * MIB
LIMIT, BEST = "limit", "best peer"
# Each row, with its unit and its target: at most this factor of the limit or of the best peer.
ROWS = {
    "cold read of 1 GiB": ("s", 1.2, LIMIT),
    "again after a remount": ("s", 4, LIMIT),
    "again in the same mount": ("s", 1.5, LIMIT),
    "20,000 random 4 KiB reads after a remount": ("s", 0.7, BEST),
    "peak memory in the cold read": ("MiB", 1, LIMIT),
    "4G: ls -l of 1,000 files": ("s", 0.1, BEST),
    "4G: the same on Apache's rounded listing": ("s", 1, BEST),
    "4G: cat 200 files of 20 kB in order": ("s", 0.2, BEST),
    "4G: ffprobe 10 films": ("s", 1, BEST),
    "4G: bytes for those": ("MiB", 0.5, BEST),
    "4G: 10 seeks of 256 KiB": ("s", 1.5, LIMIT),
}
COLD, REMOUNT, SAME, RANDOM, MEMORY, LIST, APACHE, SMALL, PROBE, PROBE_BYTES, SEEKS = ROWS
PASSED, PASSED_RANDOM = "passthrough: 1 GiB after a remount", "passthrough: the random reads"
ROWS |= {PASSED: ("s", 1.3, LIMIT), PASSED_RANDOM: ("s", 1.3, LIMIT)}


def timed(action, *arguments):
    start = time.perf_counter()
    action(*arguments)
    return time.perf_counter() - start


def quietly(*command):
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL, env=environment())


def read_at(path, offsets, length):
    descriptor = os.open(path, os.O_RDONLY)
    for offset in offsets:
        assert len(os.pread(descriptor, length, offset)) == length
    os.close(descriptor)


def warm_memory():
    """A virtual machine may hand free pages back to its host, and pay dearly to touch them again.
    For a few seconds after this, enough of them are at hand."""
    mmap.mmap(-1, 3 * GIB, mmap.MAP_PRIVATE | mmap.MAP_POPULATE).close()


class Site:
    """The files, the servers, and the workloads. Each of those yields (row, figure); with no
    contender, it yields the limits."""

    def __init__(self, folder, stack, warms):
        self.warms = warms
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

    def _settle(self):
        os.sync()
        if self.warms:
            warm_memory()

    def large(self, contender):
        offsets = [4096 * n for n in random.Random(1).choices(range(GIB // 4096), k=20_000)]
        self._settle()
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
        self._settle()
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
        with contender.mounted(self.nginx.url, "-o", "passthrough") as at:
            if "Passthrough  on" not in run(os.environ["LARDERFS"], "status", at).stdout:
                return
            read_at(at / "large/file", [0], 1)
        with contender.mounted(self.nginx.url, "-o", "passthrough") as at:
            yield PASSED, timed(quietly, "cat", at / "large/file")
        with contender.mounted(self.nginx.url, "-o", "passthrough") as at:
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


def report(figures, names):
    """Returns whether a target was missed."""
    missed = False
    print(f"{'workload':<48}" + "".join(f"{name:>11}" for name in [LIMIT, *names]) + "  result")
    for row, (unit, factor, base) in ROWS.items():
        medians = {name: median(values) for name, values in figures[row].items()}
        peers = [value for name, value in medians.items() if name not in (LIMIT, "larderfs")]
        against = medians.get(LIMIT) if base == LIMIT else min(peers, default=None)
        cells = "".join(
            f"{medians[name]:>11.3g}" if name in medians else " " * 11 for name in [LIMIT, *names]
        )
        result = ""
        if against and "larderfs" in medians:
            ratio = medians["larderfs"] / against
            result = (
                f"  {ratio:.2f} x {base}; target {factor}: {'met' if ratio <= factor else 'MISSED'}"
            )
            missed |= ratio > factor
        if medians:
            print(f"{f'{row}, {unit}':<48}{cells}{result}")
    return missed


def main():
    workloads = ["large", "listing", "small", "films", "seeks"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", choices=[[], *workloads])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", action="append", choices=list(COMMANDS))
    parser.add_argument("--warm-memory", action="store_true", help="before each read of 1 GiB")
    arguments = parser.parse_args()
    names = arguments.only or list(COMMANDS)
    if missing := [name for name in names if name != "larderfs" and not shutil.which(name)]:
        return f"bench: install {' and '.join(missing)} first"
    figures = defaultdict(lambda: defaultdict(list))
    with workshop() as (folder, _), ExitStack() as stack:
        site = Site(folder, stack, arguments.warm_memory)
        for repeat in range(arguments.repeats):
            for workload in arguments.workloads or workloads:
                print(f"run {repeat + 1}: {workload}", file=sys.stderr, flush=True)
                for name in [LIMIT, *names]:
                    with ExitStack() as own:
                        contender = name != LIMIT and own.enter_context(
                            closing(Contender(name, folder))
                        )
                        for row, figure in getattr(site, workload)(contender):
                            figures[row][name].append(figure)
    return report(figures, names)


if __name__ == "__main__":
    sys.exit(main())
