"""A sender and its receivers, in namespaces: what arrives, through loss and interference."""

import itertools
import os
import random
import socket
import struct
from collections import Counter

import pytest

from harness import BLOCK, KIB, MIB
from harness.air import (
    GROUP,
    HEADER,
    PORT,
    Air,
    assert_cache_has,
    is_data,
    one_cycle,
    record,
    replay,
    tap,
)
from harness.processes import run
from harness.trees import (
    OLD,
    assert_reads,
    assert_same_tree,
    make_awkward_tree,
    make_plain_tree,
    write_file,
    write_files,
)
from harness.waiting import wait_until


@pytest.fixture
def air(larderfs, lan, scratch):
    return Air(larderfs, lan, scratch)


@pytest.mark.parametrize("group", [f"{GROUP}:{PORT}", "[ff12::76]:7600"])
def test_a_mount_with_no_route_to_the_origin_shows_the_tree(larderfs, lan, scratch, www, group):
    make_awkward_tree(www)
    write_file(www / ".hidden", 5)
    air = Air(larderfs, lan, scratch, group)
    air.cast(www)
    mount = air.mount()
    assert_same_tree(mount.path, www)
    assert (mount / "size-1").stat().st_mtime == OLD
    assert larderfs.peek(mount)["downloaded_bytes"] == 0
    assert "on the air" in larderfs.run("status", mount.path).stdout
    assert "larderfs_broadcast_live{" in larderfs.run("status", "--prometheus", mount.path).stdout


def test_receivers_that_lose_packets_and_one_that_joins_late_get_everything(larderfs, air, www):
    make_plain_tree(www)
    write_files(www / "large", 4, MIB)
    hosts = [air.lan.host() for _ in range(3)]
    for host in hosts:
        host.lose(5)
    early = [air.receive(host) for host in hosts[:2]]
    air.cast(www)
    air.wait_for(early[0], lambda s: s["cached_bytes"] > MIB, "a start")
    for receiver in [*early, air.receive(hosts[2])]:
        status = air.wait_until_whole(receiver)
        assert status["repaired_packets"] > 0
        assert 0.03 < status["loss_ratio"] < 0.2
        assert_cache_has(larderfs, air, receiver, www)


def test_one_cycle_is_enough_with_5_percent_lost_and_15_of_repair(air, www):
    write_files(www, 8, 512 * KIB)
    chance = random.Random(1)
    packets = [p for p in one_cycle(air, www, overhead="15%") if chance.random() >= 0.05]
    receiver = air.receive()
    replay(air, packets, receiver)
    assert air.wait_until_whole(receiver)["loss_ratio"] == pytest.approx(0.05, abs=0.015)


def test_partial_stripes_keep_within_the_memory_limit(air, www):
    write_files(www, 3, MIB)
    packets = one_cycle(air, www, overhead=0)
    first = [p for p in packets if not is_data(p) or HEADER.unpack_from(p)[4] % 2]
    receiver = air.receive(receive_memory="1M")
    replay(air, first, receiver)
    status = air.status(receiver)
    assert status["cached_bytes"] == 0
    assert 0 < status["partial_bytes"] <= MIB


def test_halves_of_two_cycles_make_a_whole(air, www):
    write_files(www, 2, MIB)
    with air.lan.host(), tap() as listener:
        air.cast(www, cycles=2, overhead=0).wait()
        packets = record(listener)
    seen = Counter()

    def survives(packet):
        *_, symbol, _, _, stripe = HEADER.unpack_from(packet)
        seen[stripe, symbol] += is_data(packet)
        return not is_data(packet) or (seen[stripe, symbol] + symbol) % 2

    receiver = air.receive()
    replay(air, list(filter(survives, packets)), receiver)
    assert air.wait_until_whole(receiver)["repaired_packets"] == 0


def test_forged_damaged_and_foreign_packets_are_counted_and_spoil_nothing(
    larderfs, air, www, scratch
):
    write_files(www, 3, 300 * KIB)
    write_file(scratch / "other/file000", 300 * KIB, version=1)
    foreign = one_cycle(air, scratch / "other", key=air.new_key())
    good = one_cycle(air, www, overhead=0)
    chance, mixed = random.Random(2), []
    for number, packet in enumerate(good):
        damaged = bytearray(packet)
        damaged[chance.randrange(len(packet))] ^= 1 << chance.randrange(8)
        forged = packet[: HEADER.size] + chance.randbytes(len(packet) - HEADER.size)
        disguised = bytearray(foreign[number % len(foreign)])
        disguised[7:23] = packet[7:15] + b"\x7f" * 8  # our channel, and a serial to end all others
        junk = [
            damaged,
            forged,
            disguised,
            foreign[number % len(foreign)],
            chance.randbytes(number % 50),
        ]
        mixed += [*junk, packet]
    receiver = air.receive()
    replay(air, mixed, receiver)
    status = air.wait_until_whole(receiver)
    assert min(status["foreign_packets"], status["damaged_packets"]) >= len(good)
    assert_cache_has(larderfs, air, receiver, www)


@pytest.mark.parametrize("fault, cause", [("key", "receive_key"), ("as", "another URL")])
def test_another_key_or_url_stores_nothing_and_says_so(larderfs, air, www, fault, cause):
    write_file(www / "file", 100 * KIB)
    air.cast(www, **{fault: air.new_key() if fault == "key" else air.url + "other/"})
    mount = air.mount(timeout=0.5)
    wait_until(lambda: cause in larderfs.log(), "a warning")
    with pytest.raises(OSError, match="Input/output"):
        os.listdir(mount.path)
    assert larderfs.peek(mount)["objects"] == 0


def test_an_older_catalogue_is_ignored_across_restarts(larderfs, air, www):
    write_file(www / "file", 100 * KIB)
    # As if the clock had been far ahead, and has now stepped back.
    air.key.with_suffix(".serial").write_text("9000000000000000\n")
    old = one_cycle(air, www)
    write_file(www / "file", 100 * KIB, version=1)
    new = one_cycle(air, www)
    receiver = air.receive()
    replay(air, old, receiver)
    first = air.wait_until_whole(receiver)["serial"]
    replay(air, new, receiver)
    air.wait_until_whole(receiver, after=first)
    receiver.stop()
    receiver = air.receive(cache_dir=receiver.cache_dir)
    replay(air, old, receiver)
    assert air.status(receiver)["outdated_packets"] == len(old)
    assert_cache_has(larderfs, air, receiver, www)


def test_changes_are_picked_up_and_only_they_are_stored_again(air, www):
    write_files(www, 5, 200 * KIB)
    air.cast(www, rate="20mbit")
    mount = air.mount()
    assert_same_tree(mount.path, www)
    before = air.wait_until_whole(mount)
    with open(mount / "file000", "rb") as held:
        old = (www / "file000").read_bytes()
        disguised = write_file(www / "file000", 200 * KIB, version=1, mtime=OLD)
        write_file(www / "file001", 70 * KIB, version=1)
        (www / "file002").unlink()
        write_file(www / "new/file", 10)
        wait_until(
            lambda: "new" in os.listdir(mount.path) and not (mount / "file002").exists(),
            "the new catalogue",
        )
        wait_until(lambda: (mount / "file000").read_bytes() == disguised, "the new bytes")
        assert held.read() == old
    wait_until(lambda: (mount / "file001").stat().st_size == 70 * KIB, "the new size")
    assert_same_tree(mount.path, www)
    assert air.wait_until_whole(mount)["received_bytes"] - before["received_bytes"] < 600 * KIB


def test_a_file_rewritten_while_it_is_sent_is_never_mixed(air, www):
    versions = [write_file(www / "file", 2 * MIB)]
    air.cast(www, rate="20mbit")
    mount = air.mount()
    serial = air.wait_for(mount, lambda s: s["cached_bytes"], "a start")["serial"]
    versions.append(random.Random(3).randbytes(2 * MIB))
    with open(www / "file", "r+b") as file:
        file.write(versions[1])

    def read():
        try:
            content = (mount / "file").read_bytes()
        except OSError as failure:
            assert "Stale" in str(failure)
            return False
        assert versions.count(content) == 1
        return content == versions[1]

    wait_until(read, "the new version")
    assert air.status(mount)["serial"] > serial


@pytest.mark.parametrize("manner", ["replaced", "rewritten"])
def test_a_file_that_changes_in_every_cycle_still_arrives(air, www, manner):
    def change():
        content = b"%09d" % next(numbers)
        with open(
            www / "weather" if manner == "rewritten" else www.parent / "draft", "r+b"
        ) as file:
            file.write(content)
        if manner == "replaced":
            (www.parent / "draft").replace(www / "weather")
            (www.parent / "draft").touch()

    numbers = itertools.count()
    # The second leaves time to see it, before the next programme outdates it.
    for name in ("a-long-wait", "yet-another"):
        write_file(www / name, 3 * MIB // 2)
    for path in (www / "weather", www.parent / "draft"):
        path.write_bytes(b"no change")
    air.cast(www, rate="20mbit")
    receiver = air.receive()
    first = air.wait_until_whole(receiver)["serial"]

    def has_all_of_a_later_programme():
        change()
        status = air.status(receiver)
        return status["serial"] > first and status["cached_files"] == 3

    wait_until(has_all_of_a_later_programme, "a later version to arrive", interval=0.05)


def test_a_folder_that_is_a_link_is_followed_when_that_is_switched(air, scratch):
    first = write_file(scratch / "first/file", KIB)
    second = write_file(scratch / "second/file", KIB, version=1)
    (scratch / "current").symlink_to("first")
    (scratch / "next").symlink_to("second")
    air.cast(scratch / "current", rate="2mbit")
    mount = air.mount()
    assert_reads(mount / "file", first)
    serial = air.status(mount)["serial"]
    (scratch / "next").replace(scratch / "current")
    air.wait_until_whole(mount, after=serial)
    assert_reads(mount / "file", second)


@pytest.mark.parametrize("event", ["sender replugged", "receiver replugged", "lower MTU"])
def test_the_broadcast_goes_on_when_an_interface_changes(air, www, event):
    write_file(www / "file", 200 * KIB)
    air.cast(www, rate="8mbit")
    host = air.lan.host()
    mount = air.mount(host)
    serial = air.wait_until_whole(mount)["serial"]
    if event == "lower MTU":
        with air.station:
            run("ip", "link", "set", "eth0", "mtu", "1280")
    else:
        air.lan.replug(air.station if event == "sender replugged" else host)
    write_file(www / "added", 300 * KIB)
    air.wait_for(mount, lambda s: s["serial"] > serial and s["cached_files"] == 2, "the new file")
    assert_reads(mount / "added", (www / "added").read_bytes())


def test_weights_that_name_no_file_are_warned_of(larderfs, air, www, scratch):
    write_file(www / "file", KIB)
    (scratch / "weights").write_text("5 flie\n")
    air.cast(www, cycles=1, weights=scratch / "weights").wait()
    assert "no file has a weight" in larderfs.log()


@pytest.mark.parametrize("source", ["weights", "log"])
def test_popular_files_are_sent_more_often(air, www, scratch, source):
    sizes = {"hot (1)": 1001, "warm": 1002, "cold": 1003}
    for name, size in sizes.items():
        write_file(www / name, size)
    line = '::1 - - [01/Jan/2026:00:00:00 +0000] "GET /pub/{} HTTP/1.1" 200 1000\n'
    (scratch / "weights").write_text("# requests\n160 hot (1)\r\n40\t./warm\n10 cold\n")
    (scratch / "log").write_text(
        line.format("hot%20(1)") * 160 + line.format("warm") * 40 + line.format("cold") * 10
    )
    packets = one_cycle(air, www, overhead=0, **{source: scratch / source})
    assert Counter(len(p) - HEADER.size for p in packets if is_data(p)) == {
        1001: 4,
        1002: 2,
        1003: 1,
    }
    air.cast(www, rate="2mbit", **{source: scratch / source})
    assert_same_tree(air.mount().path, www)


def test_packets_fit_the_mtu_cross_no_router_and_keep_to_their_interface(air, www):
    write_file(www / "file", 3 * BLOCK)
    station = air.lan.host(mtu=1280)
    with station:
        run("ip", "link", "add", "eth1", "type", "veth", "peer", "name", "far")
        for name in ("eth1", "far"):
            run("ip", "link", "set", name, "up")
        run("ip", "route", "add", "224.0.0.0/4", "dev", "eth1")
    with air.lan.host(), tap() as listener:
        listener.setsockopt(socket.IPPROTO_IP, 12, 1)  # IP_RECVTTL
        air.cast(www, station, cycles=1).wait()
        [(_, _, hops)] = listener.recvmsg(9000, 64)[1]
        sizes = [len(packet) + 28 for packet in record(listener)]
    assert struct.unpack("i", hops) == (1,)
    assert 1250 < max(sizes) <= 1280
    assert station.sent("eth1") < 5000 < 3 * BLOCK < station.sent()


def test_nothing_outside_the_folder_is_sent(larderfs, air, www, scratch):
    content = write_file(www / "sub/file", 10)
    write_file(scratch / "private", 10)
    (www / "inside").symlink_to("sub/file")
    (www / "outside").symlink_to(scratch / "private")
    (www / "sub/loop").symlink_to("..")
    os.mkfifo(www / "pipe")
    air.cast(www, rate="1mbit")
    mount = air.mount()
    assert sorted(os.listdir(mount.path)) == ["inside", "sub"]
    assert os.listdir(mount / "sub") == ["file"]
    assert_reads(mount / "inside", content)
    assert larderfs.log().count("left out") == 3


@pytest.mark.parametrize(
    "flags, status, cause",
    [
        ({"group": "10.0.0.1:5"}, 2, "not a multicast group"),
        ({"group": "ff02::1:5"}, 2, "in brackets"),
        ({"iface": "nosuch"}, 1, "no such interface"),
        ({"as": "http://user:hunter2@host/"}, 2, "would be broadcast"),
        ({"rate": "1kbit"}, 2, "too slow"),
        ({"overhead": "101"}, 2, "--overhead 101"),
        ({"interleave": "0"}, 2, "--interleave 0"),
        ({"mtu": "9000"}, 1, "MTU is 1500"),
        ({"key": "key0.pub"}, 1, "a sender's public key"),
        ({"key": "www/key"}, 1, "would be sent too"),
        ({"weights": "key0.pub"}, 1, "line 1: expected a weight"),
    ],
)
def test_a_bad_flag_is_refused_with_its_cause(
    larderfs, air, www, scratch, monkeypatch, flags, status, cause
):
    monkeypatch.chdir(scratch)
    larderfs.run("keygen", "cast", "www/key")
    sender = air.cast(www, **flags)
    sender.expected_exit = status
    sender.wait()
    [line] = larderfs.log().splitlines()
    assert cause in line and "hunter2" not in line


def test_keys_are_private_never_overwritten_and_not_mistaken_for_each_other(larderfs, scratch):
    key = scratch / "key"
    larderfs.run("keygen", "cast", key)
    secret = key.read_text()
    assert key.stat().st_mode & 0o777 == 0o600
    again = larderfs.run("keygen", "peer", key, check=False)
    assert again.returncode == 1 and "already exists" in again.stderr
    assert key.read_text() == secret
    refusal = larderfs.refusal("http://127.0.0.1:9/", receive=f"{GROUP}:{PORT}", receive_key=key)
    assert "a sender's secret key" in refusal and secret.split()[1] not in refusal
    assert "needs the sender's public key" in larderfs.refusal(
        "http://127.0.0.1:9/", status=2, receive=f"{GROUP}:{PORT}"
    )
    assert not larderfs.cache_dir.exists()
