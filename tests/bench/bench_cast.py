"""The broadcast, between real processes in network namespaces. Needs root, and udpcast."""

import argparse
import itertools
import os
import random
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

from bench_rig import Table, peak_mib, timed, workshop
from harness import BLOCK, KIB, MIB
from harness.air import Air
from harness.lan import Lan
from harness.trees import assert_reads, assert_same_tree, write_file
from harness.waiting import wait_until

MB = 1_000_000
LARGE_MIB = int(os.environ.get("LARGE_MIB", 1024))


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


@contextmanager
def udpcast_running(air, archive, copy, host, megabits, repairs):
    """One-way like ours, with that many repair packets to 128. Yields the sender."""
    common = ["--interface", "eth0", "--nokbd", "--mcast-rdv-address", "239.255.76.2", "--file"]
    quiet = {"stdin": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with host:
        receiver = subprocess.Popen(["udp-receiver", "--nosync", *common, copy], **quiet)
    time.sleep(0.5)
    with air.station:
        flags = f"--async --max-bitrate {megabits}m --fec 8x{repairs}/128 --autostart 1"
        flags += " --rexmit-hello-interval 50"
        sender = subprocess.Popen(["udp-sender", *flags.split(), *common, archive], **quiet)
    try:
        yield sender
    finally:
        for process in (sender, receiver):
            process.kill()
            process.wait()


def udpcast(air, tree):
    """It sends the tree as one archive."""
    archive, copy = air.folder / "tree.tar", air.folder / "copy.tar"
    subprocess.run(["tar", "-cf", archive, "-C", tree, "."], check=True)
    with udpcast_running(air, archive, copy, air.lan.host(), 400, 19):
        wait_until(
            lambda: copy.exists() and copy.stat().st_size, "udpcast to start", interval=0.002
        )
        start = time.monotonic()
        wait_until(lambda: copy.stat().st_size == archive.stat().st_size, "udpcast", 120)
        return time.monotonic() - start


def udpcast_share(air, path, host, megabits, overhead):
    """The percentage of a file that one pass delivers. A second pass would start from nothing."""
    copy = air.folder / "copy"
    copy.write_bytes(b"")
    with udpcast_running(air, path, copy, host, megabits, round(1.28 * overhead)) as sender:
        sender.wait(300)
        time.sleep(1)
    with open(path, "rb") as sent, open(copy, "rb") as got:
        pieces = iter(lambda: got.read(KIB), b"")
        right = sum(len(piece) for piece in pieces if piece == sent.read(KIB))
    return 100 * right / path.stat().st_size


def cycles_until(air, receiver, condition):
    """From the first packet, in the sender's bytes, so that a busy machine does not count."""
    status = wait_until(lambda: condition(s := air.status(receiver)) and s, "a receiver", 900, 0.05)
    return air.station.sent() / (status["rate"] * status["cycle_s"])


def write_large(path, mebibytes):
    path.parent.mkdir()
    chance = random.Random(1)
    with open(path, "wb") as file:
        for _ in range(mebibytes):
            file.write(chance.randbytes(MIB))


def heavy_loss(table, air):
    """One programme, heard by two receivers at once."""
    path = air.folder / "tree/large"
    write_large(path, LARGE_MIB)
    targets = {20: 2.2, 40: 3.2}
    hosts = {percent: air.lan.host() for percent in targets}
    for percent, host in hosts.items():
        host.lose(percent)
    receivers = {percent: air.receive(host, cache_size="2G") for percent, host in hosts.items()}
    sender = air.cast(path.parent, rate="300mbit")
    for percent, receiver in receivers.items():
        label = f"{LARGE_MIB} MiB, {percent}% loss"
        table.row(f"{label}: cycles", cycles_until(air, receiver, is_whole), most=targets[percent])
        table.row(f"{label}: the limit, cycles", limit(percent / 100, 15))
        table.row(f"{label}: receiver's peak memory, MiB", peak_mib(receiver.pid), most=64)
    sender.stop()
    for percent, receiver in receivers.items():
        verify_and_remove(air, receiver, path.parent)
    os.truncate(path, 32 * MIB)
    for percent, host in hosts.items():
        share = udpcast_share(air, path, host, 300, 15)
        table.row(f"32 MiB, {percent}% loss: udpcast delivers, %", share)


def limit(loss, overhead):
    """No code does with less than 1 / (1 - loss) times the data, and a cycle has the overhead."""
    return 1 / (1 - loss) / (1 + overhead / 100)


def churn(table, air):
    """A 12 MB file at 20% loss, beside a 3-byte file that is still, and one that changes."""

    def tick():
        for number in itertools.count(100):
            if done.wait(1):
                return
            (tree / "clock").write_bytes(b"%d" % number)

    tree = air.folder / "tree"
    write_file(tree / "large", 12 * MB)
    write_file(tree / "clock", 3)
    cycles = {}
    for changes in (False, True):
        host, air.station, done = air.lan.host(), air.lan.host(), threading.Event()
        host.lose(20)
        receiver = air.receive(host)
        ticker = threading.Thread(target=tick if changes else None, daemon=True)
        ticker.start()
        sender = air.cast(tree, rate="40mbit")
        cycles[changes] = cycles_until(air, receiver, lambda s: s["cached_bytes"] >= 12 * MB)
        done.set()
        ticker.join()
        sender.stop()
        receiver.stop()
    table.row("12 MB, 20% loss: cycles", cycles[False], most=2.2)
    table.row("12 MB, 20% loss, a neighbour changes: cycles", cycles[True], most=2.2)
    table.row("12 MB, 20% loss: the limit, cycles", limit(0.2, 15))


@contextmanager
def gaps(host, seconds):
    """The bridge keeps multicast from the host for that long in each second."""

    def switch():
        start = time.monotonic() + random.random()
        for number in itertools.count():
            for offset, state in ((0, "off"), (seconds, "on")):
                if done.wait(max(start + number + offset - time.monotonic(), 0)):
                    return
                order = f"link set {host.port} type bridge_slave mcast_flood {state}"
                print(order, file=ip.stdin, flush=True)

    done = threading.Event()
    with subprocess.Popen(["ip", "-batch", "-"], stdin=subprocess.PIPE, text=True) as ip:
        thread = threading.Thread(target=switch)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()


def bursts(table, air):
    """At the default rate. A tenth of a cycle is allowed for the stripes that span its ends."""
    path = air.folder / "tree/large"
    write_large(path, 64)
    for milliseconds, overhead in ((50, 80), (200, 40)):
        label = f"{milliseconds} ms gaps, {overhead}% overhead"
        host, air.station = air.lan.host(), air.lan.host()
        receiver = air.receive(host)
        with gaps(host, milliseconds / 1000):
            sender = air.cast(path.parent, rate="100mbit", overhead=f"{overhead}%")
            table.row(f"{label}: cycles", cycles_until(air, receiver, is_whole), most=1.1)
            table.row(f"{label}: loss, %", 100 * air.status(receiver)["loss_ratio"])
            table.row(f"{label}: the limit, cycles", limit(milliseconds / 1000, overhead))
            sender.stop()
            share = udpcast_share(air, path, host, 100, overhead)
            table.row(f"{label}: udpcast delivers, %", share)
        verify_and_remove(air, receiver, path.parent)


def changes(table, air):
    """The last file is rewritten before its first turn, and then grows."""
    tree = air.folder / "tree"
    write_file(tree / "first", 12 * MB)
    write_file(tree / "last", 12 * MB)
    air.cast(tree, rate="100mbit")
    mount = air.mount(cache_size="40M")
    cycle = watch(air, mount, lambda s: s["live"])["cycle_s"]
    content = write_file(tree / "last", 12 * MB, version=1)
    table.row(
        "a file rewritten before its open: read in, cycles",
        timed(assert_reads, mount / "last", content) / cycle,
    )
    mount.unmount()
    receiver = air.receive()
    before = watch(air, receiver, is_whole)
    with open(tree / "last", "ab") as file:
        file.write(b"more")
    after = watch(air, receiver, lambda s: s["serial"] > before["serial"] and is_whole(s))
    table.row(
        "4 bytes appended to 12 MB: taken from the air, kB",
        (after["received_bytes"] - before["received_bytes"]) / 1000,
        most=BLOCK / 1000,
    )
    verify_and_remove(air, receiver, tree)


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
    every = (loss, goodput, heavy_loss, churn, bursts, changes, habits)
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=[[], *parts])
    table = Table()
    for name in parser.parse_args().parts or parts:
        with closing(Lan()) as lan, workshop() as (folder, larderfs):
            parts[name](table, Air(larderfs, lan, folder))
    return table.missed


if __name__ == "__main__":
    sys.exit(main())
