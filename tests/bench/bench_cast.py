"""The broadcast, between real processes in network namespaces. Needs root, and udpcast."""

import argparse
import random
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from bench_rig import Table, peak_mib, workshop
from harness import KIB
from harness.air import Air
from harness.lan import Lan
from harness.trees import assert_same_tree, write_file
from harness.waiting import wait_until

MB = 1_000_000


def make_tree(root):
    """200 MB: a few large files, and many small ones."""
    for number, size in enumerate([40 * MB] * 3 + [4 * MB] * 15 + [50_000] * 400):
        write_file(root / f"folder{number % 7}/file{number}", size)
    return 200 * MB


def watch(air, receiver, condition):
    return wait_until(lambda: condition(s := air.status(receiver)) and s, "a receiver", 300, 0.02)


def is_whole(status):
    return status["serial"] and status["cached_files"] == status["files"]


def verify_and_remove(air, receiver, tree):
    receiver.stop()
    mount = air.larderfs.mount(air.url, cache_dir=receiver.cache_dir, offline=True)
    assert_same_tree(mount.path, tree)
    mount.unmount()
    shutil.rmtree(receiver.cache_dir)


def loss(table, air):
    """Each receiver's cycles count from when it began to hear the sender."""
    tree = air.folder / "tree"
    size = make_tree(tree)
    hosts = [air.lan.host() for _ in range(3)]
    for host in hosts:
        host.lose(5)
    receivers = [air.receive(host) for host in hosts[:2]]
    sender = air.cast(tree, rate="200mbit", overhead="15%", cycles=3)
    cycle = watch(air, receivers[0], lambda s: s["serial"])["cycle_s"]
    joined = [time.monotonic()] * 2
    time.sleep(0.4 * cycle)
    receivers.append(air.receive(hosts[2]))
    joined.append(time.monotonic())
    watch(air, receivers[2], lambda s: s["serial"])
    table.row("late joiner has the catalogue, s", time.monotonic() - joined[2], most=3)
    for turns, least in ((1, 99), (2, 100)):
        shares = []
        for receiver, start in zip(receivers, joined):
            time.sleep(max(start + turns * cycle - time.monotonic(), 0))
            shares.append(100 * air.status(receiver)["cached_bytes"] / size)
        table.row(f"5% loss: worst receiver after {turns} cycle(s), %", min(shares), least=least)
    table.row("5% loss: measured by a receiver, %", 100 * air.status(receivers[0])["loss_ratio"])
    sender.wait()
    with_three = air.station.sent()
    for receiver in receivers:
        verify_and_remove(air, receiver, tree)
    air.cast(tree, rate="200mbit", overhead="15%", cycles=3).wait(60)
    table.row(
        "bytes sent to three receivers over to none",
        with_three / (air.station.sent() - with_three),
        least=0.99,
        most=1.01,
    )


def udpcast(air, tree):
    """One-way like ours, with 19 repair packets to 128. It sends the tree as one archive."""
    archive, copy = air.folder / "tree.tar", air.folder / "copy.tar"
    subprocess.run(["tar", "-cf", archive, "-C", tree, "."], check=True)
    common = ["--interface", "eth0", "--nokbd", "--mcast-rdv-address", "239.255.76.2", "--file"]
    quiet = {"stdin": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with air.lan.host():
        receiver = subprocess.Popen(["udp-receiver", "--nosync", *common, copy], **quiet)
    time.sleep(0.5)
    with air.station:
        flags = "--async --max-bitrate 400m --fec 8x19/128 --autostart 1 --rexmit-hello-interval 50"
        sender = subprocess.Popen(["udp-sender", *flags.split(), *common, archive], **quiet)
    try:
        wait_until(
            lambda: copy.exists() and copy.stat().st_size, "udpcast to start", interval=0.002
        )
        start = time.monotonic()
        wait_until(lambda: copy.stat().st_size == archive.stat().st_size, "udpcast", 120)
        return time.monotonic() - start
    finally:
        for process in (sender, receiver):
            process.kill()
            process.wait()


def goodput(table, air):
    tree = air.folder / "tree"
    size = make_tree(tree)
    receiver = air.receive()
    sender = air.cast(tree, rate="400mbit", overhead="15%")
    watch(air, receiver, lambda s: s["packets"])
    start, sent = time.monotonic(), air.station.sent()
    watch(air, receiver, is_whole)
    seconds = time.monotonic() - start
    table.row("400 Mbit/s: sent, Mbit/s", (air.station.sent() - sent) * 8 / MB / seconds, most=404)
    table.row("400 Mbit/s: goodput, Mbit/s", size * 8 / MB / seconds, least=0.85 * 400 / 1.15)
    table.row("400 Mbit/s: sender's peak memory, MiB", peak_mib(sender.pid), most=64)
    table.row("400 Mbit/s: receiver's peak memory, MiB", peak_mib(receiver.pid), most=64)
    sender.stop()
    verify_and_remove(air, receiver, tree)
    theirs = udpcast(air, tree)
    table.row("400 Mbit/s: udpcast's goodput, Mbit/s", size * 8 / MB / theirs)
    table.row("400 Mbit/s: goodput over udpcast's", theirs / seconds)


def habits(table, air):
    """A reader for each policy, side by side, with the same seed. Each file has two usual
    successors, and one request in ten is for any file."""
    count, size, opens = 50, 256 * KIB, 400
    tree = air.folder / "habits"
    for number in range(count):
        write_file(tree / str(number), size)
    air.cast(tree, rate="200mbit")
    policies = ["pix", "pt", "cb-pt", "rib-pt", "rib-pt2"]
    mounts = [air.mount(cache_size=count * size // 5, receive_policy=p) for p in policies]
    cycle = watch(air, mounts[-1], lambda s: s["serial"])["cycle_s"]

    def read(mount):
        chance = random.Random(1)
        first, second = (chance.sample(range(count), count) for _ in range(2))
        number, waits = 0, []
        for _ in range(opens):
            start = time.monotonic()
            (mount / str(number)).read_bytes()
            waits.append(time.monotonic() - start)
            time.sleep(cycle * chance.triangular(0.2, 0.6))
            number = chance.choices(
                [first[number], second[number], chance.randrange(count)], [7, 2, 1]
            )[0]
        return sum(waits[opens // 2 :]) / (opens // 2) / cycle

    with ThreadPoolExecutor(len(mounts)) as pool:
        waits = dict(zip(policies, pool.map(read, mounts)))
    for policy, wait in waits.items():
        table.row(f"habits: mean wait under {policy}, cycles", wait)
    table.row("habits: rib-pt's wait over pt's", waits["rib-pt"] / waits["pt"], most=0.7)


def main():
    parts = {part.__name__: part for part in (loss, goodput, habits)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=[[], *parts])
    table = Table()
    for name in parser.parse_args().parts or parts:
        with closing(Lan()) as lan, workshop() as (folder, larderfs):
            parts[name](table, Air(larderfs, lan, folder))
    return table.missed


if __name__ == "__main__":
    sys.exit(main())
