"""The broadcast on a bad radio, through changes, and between builds."""

import itertools
import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import BLOCK, KIB, MIB
from harness.air import HEADER, Air, assert_cache_has, is_data, one_cycle, replay
from harness.space import sample
from harness.trees import assert_reads, assert_same_tree, write_file, write_files
from harness.waiting import wait_until


@pytest.fixture
def air(larderfs, lan, scratch):
    return Air(larderfs, lan, scratch)


@pytest.fixture
def without_isal(program):
    path = program.parent / "tests/system/larderfs-without-isal"
    if not path.exists():
        pytest.skip(f"{path} is missing: make check-system builds it")
    return path


def half(packets, parity):
    """All but every other symbol of data."""
    return [p for p in packets if not is_data(p) or HEADER.unpack_from(p)[4] % 2 == parity]


def half_received(air, www):
    """The cache of a receiver that had half of each stripe when it was stopped."""
    packets = one_cycle(air, www, overhead=0)
    receiver = air.receive()
    replay(air, half(packets, 0), receiver)
    assert air.status(receiver)["cached_bytes"] == 0
    receiver.stop()
    return receiver.cache_dir


def test_unfinished_stripes_outgrow_the_memory(larderfs, air, www):
    write_files(www, 4, MIB)
    cycles = (one_cycle(air, www, overhead=0, interleave=1) for _ in itertools.count())
    first = next(cycles)
    receiver = air.receive(receive_memory="1M")
    replay(air, half(first, 0), receiver)
    status = air.status(receiver)
    assert status["partial_bytes"] <= MIB < status["unfinished_bytes"]

    def is_whole():
        """So little memory may have no room for a stripe while the disk is busy."""
        replay(air, half(next(cycles), 1), receiver)
        return air.status(receiver)["cached_bytes"] == 4 * MIB

    wait_until(is_whole, "the other halves to complete the stripes")
    assert air.wait_until_whole(receiver)["unfinished_bytes"] == 0
    assert_cache_has(larderfs, air, receiver, www)


def test_unfinished_stripes_outlast_a_restart_and_a_change_to_a_neighbour(larderfs, air, www):
    """The first stripe has the small file, and three blocks of the large one."""
    write_file(www / "clock", 3)
    write_file(www / "large", 2 * MIB)
    cache = half_received(air, www)
    write_file(www / "clock", 3, version=1)
    packets = one_cycle(air, www, overhead=0)
    first = [p for p in packets if is_data(p) and HEADER.unpack_from(p)[4::3] == (0, 0)]
    receiver = air.receive(cache_dir=cache)
    replay(air, half(packets, 1) + first, receiver)
    assert air.wait_until_whole(receiver)["rejected_blocks"] == 0
    assert_cache_has(larderfs, air, receiver, www)


def test_a_file_arrives_although_its_neighbour_grows_in_every_cycle(air, www):
    """That moves the blocks of their common stripe, which one ordinary turn cannot deliver."""

    def has_the_large_file():
        with open(www / "a-log", "ab") as log:
            log.write(b"more")
        return air.status(receiver)["cached_bytes"] >= MIB

    write_file(www / "a-log", 3)
    write_file(www / "large", MIB)
    host = air.lan.host()
    host.lose(22)
    receiver = air.receive(host)
    air.cast(www, rate="8mbit", overhead="5%")
    wait_until(has_the_large_file, "the large file", interval=0.1)


def test_damaged_and_outdated_stripes_on_disk_spoil_nothing(larderfs, air, www):
    write_files(www, 3, 512 * KIB)
    cache = half_received(air, www)
    for number, path in enumerate((cache / "stripes").iterdir()):
        content = bytearray(path.read_bytes())
        content[5000 * number] ^= 1
        path.write_bytes(content[: -number or None])
    (cache / "stripes/stranger").write_bytes(b"x")
    write_file(www / "file001", 512 * KIB, version=1)
    (www / "file002").unlink()
    receiver = air.receive(cache_dir=cache)
    air.cast(www)
    assert air.wait_until_whole(receiver)["rejected_blocks"] == 0
    assert_cache_has(larderfs, air, receiver, www)
    assert not (cache / "stripes").exists()


def test_unfinished_stripes_keep_to_the_size_limit_and_give_way(air, www):
    files = write_files(www, 12, 512 * KIB)
    packets = one_cycle(air, www, overhead=0, interleave=1)
    mount = air.mount(cache_size="2M", receive_memory="1M")
    replay(air, half(packets, 0), mount)
    assert air.status(mount)["unfinished_bytes"] > MIB
    assert sample(mount) <= 2 * MIB
    air.cast(www, rate="80mbit", interleave=1)
    for name in ("file011", "file009"):
        assert_reads(mount / name, files[name])
        assert sample(mount) <= 2 * MIB


@pytest.mark.parametrize("interleave, whole", [({}, True), ({"interleave": 1}, False)])
def test_one_cycle_rides_out_a_fifth_of_a_second_in_each(air, www, interleave, whole):
    """The gaps spare the ends of the cycle, which share their stripes."""
    write_file(www / "file", 4 * MIB)
    heard, seconds = [], 0
    for packet in one_cycle(air, www, rate="20mbit", overhead="40%", **interleave):
        seconds += (len(packet) + 42) * 8 / 20e6
        if not (0.5 < seconds % 1 < 0.7 and seconds < 2):
            heard.append(packet)
    receiver = air.receive()
    replay(air, heard, receiver)
    if whole:
        air.wait_until_whole(receiver)
    else:
        assert air.wait_for(receiver, lambda s: s["cached_bytes"], "a start")["cached_files"] == 0


@pytest.mark.parametrize("receiver_was", ["running", "stopped"])
def test_a_changed_file_keeps_its_unchanged_blocks(larderfs, air, www, receiver_was):
    content = bytearray(write_file(www / "file", 40 * BLOCK))
    old = one_cycle(air, www)
    content[17 * BLOCK] ^= 1
    (www / "file").write_bytes(content + b"more")
    stripes = (17 // 4, 40 // 4)
    new = [p for p in one_cycle(air, www) if not is_data(p) or HEADER.unpack_from(p)[7] in stripes]
    receiver = air.receive()
    replay(air, old, receiver)
    serial = air.wait_until_whole(receiver)["serial"]
    if receiver_was == "stopped":
        receiver.stop()
        receiver = air.receive(cache_dir=receiver.cache_dir)
    replay(air, new, receiver)
    assert air.wait_until_whole(receiver, after=serial)["reused_bytes"] >= 36 * BLOCK
    assert_cache_has(larderfs, air, receiver, www)


@pytest.mark.parametrize("growth", [0, 5])
@pytest.mark.parametrize("cache_size", ["1G", "3M"], ids=["file", "stream"])
def test_an_open_waits_for_the_new_version_of_a_rewritten_file(air, www, cache_size, growth):
    write_file(www / "file", MIB)
    old = one_cycle(air, www)
    mount = air.mount(cache_size=cache_size)
    replay(air, [p for p in old if not is_data(p)], mount)
    content = write_file(www / "file", MIB + growth, version=1)
    with ThreadPoolExecutor() as pool:
        reading = pool.submit((mount / "file").read_bytes)
        air.wait_for(mount, lambda s: s["wanted"], "a wanted file")
        air.cast(www)
        assert reading.result() == content


def test_status_follows_the_loss_and_the_sender(larderfs, air, www):
    def text():
        return larderfs.run("status", mount.path).stdout

    write_file(www / "file", 8 * MIB)
    host = air.lan.host()
    mount = air.mount(host)
    assert "not heard yet" in text() and "online" not in text()
    sender = air.cast(www, rate="4mbit")
    status = air.wait_for(mount, lambda s: s["cached_bytes"] > 512 * KIB, "a start")
    assert status["cached_ratio"] == status["cached_bytes"] / (8 * MIB)
    assert status["recent_loss_ratio"] < 0.05
    assert 0.5 * status["cycle_s"] < status["left_s"] < status["cycle_s"]
    host.lose(40)
    status = air.wait_for(mount, lambda s: s["recent_loss_ratio"] > 0.36, "the loss to show")
    assert status["loss_ratio"] < status["recent_loss_ratio"] < 0.55
    assert status["left_s"] > status["cycle_s"]
    assert "lost in the last 5 s" in text() and "s left" in text()
    sender.stop()
    air.wait_for(mount, lambda s: s["heard_ago_s"] > 0.5, "the silence to show")


@pytest.mark.parametrize(
    "fault, name, line", [("key", "other_key", "key"), ("as", "other_url", "URL")]
)
def test_status_names_a_sender_that_is_ignored(larderfs, air, www, fault, name, line):
    write_file(www / "file", 100 * KIB)
    air.cast(www, rate="1mbit", **{fault: air.new_key() if fault == "key" else air.url + "other/"})
    receiver = air.receive()
    assert list(air.wait_for(receiver, lambda s: s["ignored"], "the cause")["ignored"]) == [name]
    assert f"another {line}" in larderfs.run("status", receiver.path).stdout


def test_a_released_receiver_repairs_and_completes_our_broadcast(larderfs, air, www, released):
    write_files(www, 5, 700 * KIB)
    hosts = [air.lan.host(), air.lan.host()]
    hosts[1].lose(20)
    with air.running(released):
        clean, lossy = (air.receive(host) for host in hosts)
    air.cast(www)
    assert air.wait_until_whole(clean)["damaged_packets"] == 0
    assert air.wait_until_whole(lossy)["repaired_packets"] > 0
    for receiver in (clean, lossy):
        assert_cache_has(larderfs, air, receiver, www)


def test_a_released_receiver_with_a_full_cache_keeps_no_leftovers(air, www, released):
    """They would fill its memory, and then no stripe could be put together."""
    write_files(www, 14, 512 * KIB)
    packets = one_cycle(air, www, interleave=4)
    with air.running(released):
        receiver = air.receive(cache_size="1M")
    replay(air, packets, receiver)
    air.wait_for(receiver, lambda s: s["partial_bytes"] < 2 * MIB, "its memory to be free")


def test_we_complete_a_released_senders_broadcast(larderfs, air, www, released):
    write_files(www, 5, 700 * KIB)
    host = air.lan.host()
    host.lose(20)
    receiver = air.receive(host, receive_memory="1M")
    with air.running(released):
        air.cast(www)
    status = air.wait_until_whole(receiver)
    assert status["repaired_packets"] > 0 and 0.15 < status["loss_ratio"] < 0.3
    assert_cache_has(larderfs, air, receiver, www)


def test_without_isal_a_receiver_takes_whole_data_and_says_so(larderfs, air, www, without_isal):
    write_files(www, 2, 512 * KIB)
    packets = one_cycle(air, www)
    with air.running(without_isal):
        receiver = air.receive()
    lost = random.Random(1).choice([p for p in packets if is_data(p) and p[6] == 9])
    replay(air, [p for p in packets if p != lost], receiver)
    status = air.wait_for(receiver, lambda s: s["cached_bytes"] == 768 * KIB, "the other stripes")
    assert not status["repairs"] and status["cached_files"] == 1
    assert "without ISA-L" in larderfs.run("status", receiver.path).stdout
    assert "without ISA-L" in larderfs.log()
    air.cast(www)
    assert air.wait_until_whole(receiver)["repaired_packets"] == 0
    assert_cache_has(larderfs, air, receiver, www)


def test_without_isal_a_sender_sends_no_repair_and_says_so(larderfs, air, www, without_isal):
    write_files(www, 2, 512 * KIB)
    with air.running(without_isal):
        air.cast(www)
    assert_same_tree(air.mount().path, www)
    assert "no repair packets are sent" in larderfs.log()
