"""A signed manifest against nginx: how its costs grow, what an update costs, and mirrors."""

import argparse
import os
import random
import shutil
import sys
import time
from contextlib import ExitStack, closing

from bench_rig import Table, peak_mib, quietly, timed, workshop
from harness import KIB, MIB
from harness.origin import Origin
from harness.relay import Relay
from harness.servers import Server
from harness.signing import FAULTS, NAME, UPDATES
from harness.trees import assert_reads, write_file

WORDS = "report scan draft photo track notes sample table figure chapter".split()


class Site:
    """A served folder and its key."""

    def __init__(self, folder, larderfs, nginx):
        self.larderfs, self.nginx, self.www, self.key = larderfs, nginx, nginx.root, folder / "key"
        larderfs.run("keygen", "manifest", self.key)

    def sign(self):
        quietly(self.larderfs.program, "manifest", self.www, "--key", self.key)

    def mount(self, url=None, **options):
        return self.larderfs.mount(url or self.nginx.url, manifest_key=f"{self.key}.pub", **options)


def discard(mount):
    mount.unmount()
    shutil.rmtree(mount.cache_dir)


def add_files(www, first, end):
    """200 to a folder, each with its own content, size and time. Returns the last one's name."""
    chance = random.Random(first)
    for number in range(first, end):
        folder = f"{number // 20_000}/{number // 200}"
        name = f"{folder}/{chance.choice(WORDS)}-{chance.randrange(10**9)}.dat"
        if number % 200 == 0:
            (www / name).parent.mkdir(parents=True)
        (www / name).write_bytes(chance.randbytes(chance.randrange(16, 4000)))
        os.utime(www / name, (1.6e9 + chance.randrange(10**8),) * 2)
    return name


def scale(table, site):
    memory, made = [], 0
    for count in (100_000, 1_000_000):
        name, made = add_files(site.www, made, count), count
        (site.www / NAME).unlink(missing_ok=True)
        table.row(f"{count:,} files: to write, s", timed(site.sign))
        table.row(f"{count:,} files: to write again, s", timed(site.sign))
        site.nginx.forget()
        start = time.perf_counter()
        mount = site.mount()
        assert_reads(mount / name, (site.www / name).read_bytes())
        table.row(f"{count:,} files: to the first byte, s", time.perf_counter() - start)
        sent = sum(request.body_bytes for request in site.nginx.traffic().to(f"/{NAME}"))
        table.row(f"{count:,} files: bytes to mount, for each", sent / count, most=40)
        memory.append(peak_mib(mount.pid))
        table.row(f"{count:,} files: peak memory, MiB", memory[-1])
        site.nginx.forget()
        table.row(f"{count:,} files: ls -lR, s", timed(quietly, "ls", "-lR", mount.path))
        table.row(f"{count:,} files: its requests", len(site.nginx.traffic()), most=0)
        table.row(f"{count:,} files: peak memory after it, MiB", peak_mib(mount.pid))
        discard(mount)
    table.row("ten times the files take this much more memory", memory[1] / memory[0], most=10)


def updates(table, site):
    for change in UPDATES:
        write_file(site.www / "dir/file", 64 * MIB)
        site.sign()
        mount = site.mount()
        site.larderfs.run("pin", mount / "dir")
        name = change(site.www)
        site.sign()
        site.nginx.forget()
        site.larderfs.run("pin", mount / "dir")
        assert_reads(mount / name, (site.www / name).read_bytes())
        sent = sum(request.body_bytes for request in site.nginx.traffic())
        label = change.__name__.replace("_", " ")
        table.row(f"64 MiB, {label}: % downloaded", 100 * sent / (64 * MIB), most=2)
        discard(mount)
        shutil.rmtree(site.www / "dir")


def read_through(site, links):
    """Returns the seconds for the whole file, and for the slowest read."""
    mount = site.mount(links[0].url, mirror=[link.url for link in links[1:]])
    with open(mount / "file", "rb", buffering=0) as file, open(site.www / "file", "rb") as real:
        waits = []
        while wanted := real.read(128 * KIB):
            start = time.perf_counter()
            assert file.read(len(wanted)) == wanted
            waits.append(time.perf_counter() - start)
    discard(mount)
    return sum(waits), max(waits)


def mirrors(table, site):
    """Each server has a link of its own: 40 ms and 50 Mbit/s."""
    write_file(site.www / "file", 64 * MIB)
    site.sign()
    with ExitStack() as stack:
        links = [stack.enter_context(closing(Relay(site.nginx, 0.04, 50))) for _ in range(3)]
        alone = read_through(site, links[:1])[0]
        table.row("64 MiB from one server, s", alone)
        table.row("two are this much faster", alone / read_through(site, links[:2])[0], least=1.7)
        table.row("three are this much faster", alone / read_through(site, links)[0])
        for name, spoil in FAULTS.items():
            with closing(Origin(site.www)) as bad:
                spoil(bad)
                total, longest = read_through(site, [links[0], bad])
            table.row(f"a mirror, {name}: s more in all", total - alone, most=5)
            table.row(f"a mirror, {name}: longest read, s", longest, most=5)


def main():
    parts = {part.__name__: part for part in (updates, mirrors, scale)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=[[], *parts])
    table = Table()
    for name in parser.parse_args().parts or parts:
        with workshop() as (folder, larderfs):
            (folder / "www").mkdir()
            with closing(Server("nginx-bare", folder / "www", folder / "nginx")) as nginx:
                nginx.start()
                parts[name](table, Site(folder, larderfs, nginx))
    return table.missed


if __name__ == "__main__":
    sys.exit(main())
