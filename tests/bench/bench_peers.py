"""What peers save the origin, with real processes in network namespaces. Needs root."""

import argparse
import random
import shutil
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from bench_rig import Table, peak_mib, quietly, timed, workshop
from harness import KIB
from harness.group import Group
from harness.lan import Lan, limit_uplink
from harness.processes import run
from harness.servers import Server
from harness.trees import write_file, write_files

MB = 1_000_000
PEERS = 8


def disband(mounts):
    for mount in mounts:
        mount.unmount()
        shutil.rmtree(mount.cache_dir)


def sharing(table, group, origin):
    """200 MB: a film, some large files and many small ones, which diff reads and checks."""
    write_file(origin.root / "film.mp4", 120 * MB)
    for number, size in enumerate([4 * MB] * 15 + [50_000] * 400):
        write_file(origin.root / f"folder{number % 7}/file{number}", size)
    for label, readers, most in (("in turn", 1, 1.05), ("at once", PEERS, 1.3)):
        mounts = group.gather(PEERS)
        origin.forget()
        start = time.monotonic()
        with ThreadPoolExecutor(readers) as pool:
            list(pool.map(lambda mount: run("diff", "-r", mount.path, origin.root), mounts))
        seconds = time.monotonic() - start
        table.row(
            f"{PEERS} peers {label}: copies from the origin",
            origin.traffic().downloaded() / (200 * MB),
            most=most,
        )
        table.row(f"{PEERS} peers {label}: seconds in all", seconds)
        table.row(
            f"{PEERS} peers {label}: highest peak memory, MiB", max(peak_mib(m.pid) for m in mounts)
        )
        disband(mounts)


def cooperation(table, group, origin):
    """Random peers read files of 64 to 448 KiB, whose popularity is Zipf's with the paper's 0.8."""
    count, reads = 200, 4000
    sizes = [random.Random(number).randint(64 * KIB, 448 * KIB) for number in range(count)]
    for number, size in enumerate(sizes):
        write_file(origin.root / str(number), size)
    for seed in (1, 2, 3):
        downloaded = {}
        for policy in ("lru", "coop"):
            chance = random.Random(seed)
            ranks = chance.sample(range(count), count)
            mounts = group.gather(PEERS, policy=policy, cache_size=sum(sizes) // 5)
            origin.forget()
            for number in chance.choices(
                ranks, [(rank + 1) ** -0.8 for rank in range(count)], k=reads
            ):
                (chance.choice(mounts) / str(number)).read_bytes()
            downloaded[policy] = origin.traffic().downloaded()
            table.row(f"seed {seed}: MB from the origin under {policy}", downloaded[policy] / MB)
            disband(mounts)
        table.row(
            f"seed {seed}: coop's bytes over lru's",
            downloaded["coop"] / downloaded["lru"],
            most=0.7,
        )


def compare(mount, origin):
    quietly("diff", "-r", mount.path, origin.root)


def alone(group, origin):
    """The seconds that a host with no peers takes to read everything."""
    mount = group.mount(peer_key=None, iface=None)
    seconds = timed(compare, mount, origin)
    disband([mount])
    return seconds


def slow(table, group, origin):
    """A peer with an uplink of 1 Mbit/s holds 30 files of 200 kB, and the origin is fast."""
    write_files(origin.root, 30, 200_000)
    best = alone(group, origin)
    holder = group.mount()
    compare(holder, origin)
    holder.host.limit_uplink(1)
    reader = group.mount()
    group.wait_for_reach([holder, reader], 1)
    table.row("a slow peer: seconds from the origin alone", best)
    table.row("a slow peer: seconds", timed(compare, reader, origin), most=1.5 * best + 2)


def crowd(table, group, origin):
    """Twelve peers read one file at once. Each has an uplink of 20 Mbit/s."""
    size, count, megabits = 30 * MB, 12, 20
    write_file(origin.root / "file", size)
    for label, options, origin_is_slow in (
        ("fast origin", {}, False),
        ("5 Mbit/s each to origin", {"max_rate": "5mbit"}, False),
        (f"{megabits} Mbit/s origin", {}, True),
    ):
        mounts = group.gather(count, **options)
        for mount in mounts:
            mount.host.limit_uplink(megabits)
        if origin_is_slow:
            limit_uplink("br0", megabits)
        origin.forget()
        with ThreadPoolExecutor(count) as pool:
            seconds = timed(lambda: list(pool.map(lambda mount: compare(mount, origin), mounts)))
        label = f"{count} peers, {label}"
        table.row(f"{label}: copies from it", origin.traffic().downloaded() / size, most=1.15)
        copy = size * 8 / megabits / MB
        table.row(f"{label}: time over one copy's", seconds / copy, most=None if options else 2)
        served = [group.status(mount)["served_bytes"] / size for mount in mounts]
        table.row(f"{label}: most copies from one peer", max(served))
        fetchers = sum(group.larderfs.peek(mount)["downloaded_bytes"] > 0 for mount in mounts)
        table.row(f"{label}: peers that used it", fetchers)
        disband(mounts)


def confirmed(table, group, origin):
    """A peer has just read 200 files, and another reads them."""
    write_files(origin.root, 200, 20_000)
    holder, reader = group.gather(2)
    compare(holder, origin)
    origin.forget()
    compare(reader, origin)
    table.row("200 files just confirmed: requests to the origin", len(origin.traffic()), most=5)


def idle(table, group, origin):
    """Whole Ethernet frames, in both directions, over one minute."""
    hosts = [mount.host for mount in group.gather(24)]
    time.sleep(5)
    before = [host.sent() + host.received() for host in hosts]
    time.sleep(60)
    carried = [host.sent() + host.received() - earlier for host, earlier in zip(hosts, before)]
    table.row("24 idle peers: kB a minute at the busiest", max(carried) / 1000, most=100)


def main():
    parts = {part.__name__: part for part in (sharing, cooperation, slow, crowd, confirmed, idle)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=[[], *parts])
    table = Table()
    for name in parser.parse_args().parts or parts:
        with closing(Lan()) as lan, workshop() as (folder, larderfs):
            (folder / "www").mkdir()
            with closing(
                Server("nginx-lan", folder / "www", folder / "nginx", addresses=[lan.address])
            ) as origin:
                origin.start()
                parts[name](
                    table,
                    Group(larderfs, lan, folder, f"http://{lan.address}:{origin.port}/"),
                    origin,
                )
    return table.missed


if __name__ == "__main__":
    sys.exit(main())
