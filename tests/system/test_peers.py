"""Peers in namespaces: finding each other, sharing files, and keeping strangers out."""

import errno
import os
import random
import signal
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from harness import BLOCK, KIB, MIB
from harness.air import Air
from harness.group import Group
from harness.processes import run
from harness.space import sample, wait_until_at_rest
from harness.traffic import LOOPBACK, reserve_port
from harness.trees import (
    assert_reads,
    assert_same_tree,
    make_awkward_tree,
    make_plain_tree,
    write_file,
    write_files,
)
from harness.waiting import wait_until


@pytest.fixture
def group(larderfs, lan, scratch, lan_nginx):
    return Group(larderfs, lan, scratch, lan_nginx.url)


def is_cached(path):
    return int(os.getxattr(path, "user.larderfs.cached_bytes")) == path.stat().st_size


def test_peers_that_read_in_turn_download_once(larderfs, group, lan_nginx, www):
    make_plain_tree(www)
    write_file(www / "film.mp4", 9 * MIB)
    size = sum(path.stat().st_size for path in www.rglob("*") if path.is_file())
    mounts = group.gather(3)
    for mount in mounts:
        assert_same_tree(mount.path, www)
    assert lan_nginx.traffic().downloaded() == size
    status = larderfs.peek(mounts[2])
    sources = status["bytes_by_source"]
    assert status["peers"]["saved_bytes"] == sources["peers"] + sources["cache"] == size
    assert sources["cache"] <= status["prefetch"]["bytes"]  # a right guess is read from the cache
    # Whichever beacon is heard first decides the family.
    host_at = {a: h for h in group.lan.hosts for a in (h.address, h.link_local_address)}
    assert {host_at[n["address"]] for n in status["peers"]["neighbours"]} == {
        m.host for m in mounts[:2]
    }
    assert "2 connected" in larderfs.run("status", mounts[0].path).stdout


def test_guesses_are_shared_and_are_taken_from_peers(larderfs, group, lan_far, lan_nginx, www):
    files = write_files(www, 20, 100 * KIB)
    group.url = lan_far.url
    first, second = group.gather(2)
    for name in list(files)[:3]:
        assert_reads(first / name, files[name])
    wait_until(lambda: all(is_cached(first / name) for name in list(files)[:7]), "the guesses")
    for mount in (second, first):
        for name, content in files.items():
            assert_reads(mount / name, content)
        assert larderfs.right_guesses(mount) > 0
    saved = [group.status(mount)["saved_bytes"] for mount in (second, first)]
    assert saved == [7 * 100 * KIB, 13 * 100 * KIB]
    assert lan_nginx.traffic().downloaded() == 20 * 100 * KIB


def test_peers_that_read_at_once_follow_one_download(group, lan_nginx, www):
    write_files(www, 10, 100 * KIB)
    write_file(www / "large", 9 * MIB)
    mounts = group.gather(4, max_rate="8M")
    with ThreadPoolExecutor(len(mounts)) as pool:
        list(pool.map(lambda mount: assert_same_tree(mount.path, www), mounts))
    assert lan_nginx.traffic().downloaded() <= 1.3 * 10 * MIB


def test_parts_of_a_file_come_from_several_peers_and_the_rest_from_the_origin(
    group, lan_nginx, www
):
    content = write_file(www / "file", 40 * BLOCK)
    *holders, reader = group.gather(3, metered=True)
    for holder, block in zip(holders, (10, 25)):
        with open(holder / "file", "rb", buffering=0) as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
            os.pread(file.fileno(), 5 * BLOCK, block * BLOCK)
    assert_reads(reader / "file", content)
    assert lan_nginx.traffic().downloaded() == len(content)
    assert all(group.status(holder)["served_bytes"] >= 5 * BLOCK for holder in holders)


def test_a_peers_older_version_is_not_taken_while_the_origin_answers(group, www):
    write_file(www / "file", 300 * KIB)
    first, second = group.gather(2)
    (first / "file").read_bytes()
    assert_reads(second / "file", write_file(www / "file", 300 * KIB, version=1))
    group.wait_for(first, lambda s: s["invalidations"], "the older version to be dropped")


@pytest.mark.parametrize("mode", [{}, {"offline": True}])
def test_with_the_origin_down_a_new_peer_reads_from_three_hops_away(
    larderfs, group, lan_nginx, www, mode
):
    (make_awkward_tree if mode else make_plain_tree)(www)
    write_file(www / "large", 5 * MIB)
    holder = group.mount()
    assert_same_tree(holder.path, www)
    lan_nginx.stop()
    hosts = [holder.host] + [group.lan.host() for _ in range(3)]
    group.lan.link_only(*zip(hosts, hosts[1:]))
    relays = [group.daemon(host) for host in hosts[1:3]]
    group.wait_for_reach(relays, 2)
    newcomer = group.mount(hosts[3], **mode)
    assert_same_tree(newcomer.path, www)
    assert len(group.status(newcomer)["neighbours"]) == 1
    for relay in relays:
        assert group.status(relay)["relayed_bytes"] > 5 * MIB
        assert larderfs.peek(relay)["objects"] == 0


def test_the_nearest_holder_is_used_and_none_beyond_the_ttl(group, lan_nginx, www):
    files = write_files(www, 2, 300 * KIB)
    hosts = [group.lan.host() for _ in range(4)]
    group.lan.link_only(*zip(hosts, hosts[1:]))
    reader = group.mount(hosts[0], peer_ttl=2)
    near, middle, far = (group.mount(host) for host in hosts[1:])
    group.wait_for_reach([near, middle, far], 3)
    group.wait_for_reach([reader], 2)
    for holder, name in ((middle, "file000"), (near, "file000"), (far, "file001")):
        (holder / name).read_bytes()
    before = [group.status(peer)["served_bytes"] for peer in (near, middle, far)]
    assert_same_tree(reader.path, www)
    after = [group.status(peer)["served_bytes"] for peer in (near, middle, far)]
    assert [b - a for a, b in zip(before, after)] == [len(files["file000"]), 0, 0]


@pytest.mark.parametrize("fate", ["killed", "stopped", "cut off"])
def test_a_peer_lost_in_mid_transfer_costs_no_error(group, lan_nginx, www, spawn, fate):
    content = write_file(www / "file", 8 * MIB)
    holder = group.mount(peer_rate="2M")
    assert_reads(holder / "file", content)
    reader = group.mount()
    group.wait_for_reach([reader], 1)
    job = spawn("cat", reader / "file")
    group.wait_for(reader, lambda s: s["saved_bytes"] > MIB / 2, "the transfer to start")
    if fate == "killed":
        holder.crash()
    elif fate == "stopped":
        holder.send_signal(signal.SIGSTOP)
    else:
        group.link_only()
    try:
        assert job.output() == content
    finally:
        holder.send_signal(signal.SIGCONT)
    assert group.status(reader)["saved_bytes"] < len(content)


def test_a_slow_peer_gives_way_to_a_faster_origin(group, www):
    content = write_file(www / "file", 8 * MIB)
    holder = group.mount(peer_rate="1mbit")
    assert_reads(holder / "file", content)
    reader = group.mount()
    group.wait_for_reach([reader], 1)
    assert_reads(reader / "file", content)
    assert 0 < group.status(reader)["saved_bytes"] < 3 * MIB


def test_peers_find_each_other_over_ipv6_alone(larderfs, lan, scratch, www):
    make_plain_tree(www)
    group = Group(larderfs, lan, scratch, "http://10.77.0.1/")
    hosts = [lan.host(), lan.host()]
    for host in hosts:
        with host:
            run("ip", "-4", "address", "flush", "eth0")
    group.daemon(hosts[0], publish=www)
    assert_same_tree(group.mount(hosts[1]).path, www)


@pytest.mark.parametrize("difference", ["key", "url"])
def test_a_stranger_gets_nothing_and_changes_nothing(group, lan_nginx, www, scratch, difference):
    content = write_file(www / "file", 100 * KIB)
    write_file(scratch / "forged/file", 100 * KIB, version=1)
    member = group.mount()
    assert_reads(member / "file", content)
    lan_nginx.stop()
    if difference == "key":
        group.key = group.new_key()
    else:
        group.url += "other/"
    stranger = group.mount(peers=member.host.address, timeout=0.5)
    with pytest.raises(OSError) as failure:
        os.listdir(stranger.path)
    assert failure.value.errno == errno.EIO
    group.daemon(publish=scratch / "forged", peers=member.host.address)
    group.wait_for_reach([stranger], 1)
    write_file(scratch / "forged/file", 100 * KIB, version=2)
    status = group.wait_for(member, lambda s: s["refused"] >= 6, "strangers to be refused")
    assert (status["reachable"], status["served_bytes"], status["invalidations"]) == (0, 0, 0)
    assert_reads(member / "file", content)


class Wiretap:
    """Passes one TCP connection on, and keeps what the caller and the called have said."""

    def __init__(self, port):
        self.said = (bytearray(), bytearray())
        self._listener = socket.create_server((LOOPBACK, 0))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._serve, args=(port,), daemon=True).start()

    def _serve(self, port):
        with self._listener:
            caller = self._listener.accept()[0]
        with caller, socket.create_connection((LOOPBACK, port)) as called:
            threading.Thread(target=self._copy, args=(called, caller, 1), daemon=True).start()
            self._copy(caller, called, 0)

    def _copy(self, source, sink, side):
        with suppress(OSError):
            while piece := source.recv(1 << 16):
                self.said[side].extend(piece)
                sink.sendall(piece)


def answer_to(port, said):
    answer = b""
    with socket.create_connection((LOOPBACK, port), timeout=20) as connection, suppress(
        ConnectionError
    ):
        connection.sendall(said)
        while piece := connection.recv(1 << 16):
            answer += piece
    return answer


@pytest.fixture
def pair(larderfs, scratch, resources):
    """pair(url) mounts a peer on loopback, and pair(url, port) one that calls it. Needs no root."""
    larderfs.run("keygen", "peer", scratch / "key")

    def mount(url, calls=None, **options):
        port = resources.enter_context(reserve_port()).getsockname()[1]
        settings = {
            "cache_dir": scratch / f"cache{port}",
            "peer_key": scratch / "key",
            "peer_listen": f"{LOOPBACK}:{port}",
            "peers": calls and f"localhost:{calls}",
        }
        peer = larderfs.mount(url, scratch / f"mnt{port}", **settings | options)
        peer.port = port
        if calls:
            wait_until(lambda: larderfs.peek(peer)["peers"]["reachable"], "the peers to meet")
        return peer

    return mount


def test_traffic_is_unreadable_and_cannot_be_replayed(larderfs, pair, nginx, www):
    content = write_file(www / "a-telling-name", 100 * KIB)
    holder = pair(nginx.url)
    assert_reads(holder / "a-telling-name", content)
    tap = Wiretap(holder.port)
    reader = pair(nginx.url, tap.port)
    assert_reads(reader / "a-telling-name", content)
    reader.unmount()
    assert len(tap.said[1]) > len(content)
    assert b"telling" not in tap.said[0] and content[:16] not in tap.said[1]
    assert len(answer_to(holder.port, bytes(tap.said[0]))) < 100
    assert answer_to(holder.port, random.Random(1).randbytes(5000)) == b""
    status = larderfs.peek(holder)["peers"]
    assert (status["served_bytes"], status["refused"]) == (len(content), 2)


def test_idle_strangers_do_not_keep_a_member_out(larderfs, pair, nginx, www, resources):
    holder = pair(nginx.url)
    for _ in range(200):
        resources.enter_context(socket.create_connection((LOOPBACK, holder.port)))
    pair(nginx.url, holder.port)
    assert len(os.listdir(f"/proc/{holder.pid}/fd")) < 120


@pytest.mark.parametrize("options, shared", [({}, False), ({"peer_share_private": True}, True)])
def test_what_came_with_credentials_is_shared_only_when_told(
    larderfs, pair, nginx, www, scratch, options, shared
):
    content = write_file(www / "file", 100 * KIB)
    (scratch / "token").write_text("secret")
    earlier = larderfs.mount(nginx.url, bearer_file=scratch / "token")
    assert_reads(earlier / "file", content)
    earlier.unmount()
    holder = pair(nginx.url, cache_dir=earlier.cache_dir, **options)
    assert_reads(pair(nginx.url, holder.port) / "file", content)
    assert larderfs.peek(holder)["peers"]["served_bytes"] == shared * len(content)
    assert ("peers get nothing" in larderfs.log()) != shared


def test_a_publisher_serves_nothing_outside_its_folder(pair, www, scratch, dead_address):
    write_file(www / "file", 10)
    write_file(scratch / "private", 10, version=1)
    (www / "outside").symlink_to(scratch / "private")
    url = f"http://{dead_address}/"
    reader = pair(url, pair(url, publish=www).port)
    assert os.listdir(reader.path) == ["file"]
    (www / "outside").rename(www / "file")
    with pytest.raises(FileNotFoundError):
        (reader / "file").read_bytes()


def test_a_mount_opens_no_port_unless_asked(larderfs, lan, lan_nginx):
    with lan.host():
        mount = larderfs.mount(lan_nginx.url, iface="eth0")
        assert run("ss", "-Hltun").stdout == ""
    assert "peers" not in larderfs.peek(mount)


@pytest.mark.parametrize(
    "options, status, cause",
    [
        ({"policy": "coop"}, 2, "needs peer mode"),
        ({"publish": "/tmp"}, 2, "needs peer mode"),
        ({"peer_key": "key"}, 2, "needs a way to find peers"),
        ({"peer_key": "key", "iface": "nosuch"}, 1, "no such interface"),
        ({"peer_key": "/etc/passwd", "iface": "lo"}, 1, "not a key"),
        ({"peer_key": "key", "peer_listen": "x"}, 2, "not an IPv4 or IPv6 address"),
        ({"on_stale": "key"}, 2, "cannot run it"),
    ],
)
def test_bad_peer_options_are_refused(
    larderfs, scratch, monkeypatch, dead_address, options, status, cause
):
    monkeypatch.chdir(scratch)
    larderfs.run("keygen", "peer", "key")
    assert cause in larderfs.refusal(f"http://{dead_address}/", status=status, **options)
    assert not larderfs.cache_dir.exists()


@pytest.mark.parametrize("policy, keeps_its_own", [("coop", True), ("lru", False)])
def test_coop_keeps_what_nobody_else_has_before_what_is_next_door(
    group, www, policy, keeps_its_own
):
    files = write_files(www, 14, 300 * KIB)
    neighbour = group.mount()
    own, borrowed = list(files)[:3], list(files)[3:]
    for name in borrowed:
        (neighbour / name).read_bytes()
    mount = group.mount(cache_size="2M", policy=policy)
    group.wait_for_reach([mount], 1)
    for name in own + borrowed:
        assert_reads(mount / name, files[name])
        wait_until_at_rest(mount)
    assert sample(mount) <= 2 * MIB
    assert [is_cached(mount / name) for name in own] == [keeps_its_own] * 3


def test_a_peer_gets_from_a_receiver_what_the_broadcast_has_brought_it(larderfs, lan, scratch, www):
    files = write_files(www, 12, 300 * KIB)
    air = Air(larderfs, lan, scratch)
    group = Group(larderfs, lan, scratch, air.url)
    both = air.options(policy="coop")
    large = group.daemon(**both)
    sender = air.cast(www)
    air.wait_until_whole(large)
    sender.stop()
    air.cast(www, rate="200kbit")
    small = group.mount(**air.options(policy="coop", cache_size="2M"))
    group.wait_for_reach([small], 1)
    air.wait_for(small, lambda s: s["live"], "the catalogue")
    assert_same_tree(small.path, www)
    assert group.status(small)["saved_bytes"] > 10 * len(files["file000"])
    assert sample(small) <= 2 * MIB


@pytest.mark.parametrize("placement, copies", [("saf", 3), ("dafn", 2), ("dcg", 1)])
def test_placement_spreads_replicas_as_its_method_says(larderfs, group, www, placement, copies):
    """A ring of four, each with room for one replica, in which three hosts like one file best."""
    write_files(www, 5, 400 * KIB)
    hosts = [group.lan.host() for _ in range(4)]
    group.lan.link_only(*zip(hosts, hosts[1:] + hosts[:1]))
    mounts = [
        group.mount(
            host, cache_size="3M", placement=placement, placement_period=0.4, placement_share="20%"
        )
        for host in hosts
    ]
    group.wait_for_reach(mounts, 3)

    def replicas():
        for number, mount in enumerate(mounts):
            favourite = "file000" if number < 3 else "file004"
            # The middle one of the three reads it least.
            for name in [favourite, f"file00{number + 1}"] * (1 if number == 1 else 3) + [
                favourite,
                "file004",
            ][: 1 + (number < 3)]:
                (mount / name).read_bytes()
        return [r["path"] for m in mounts for r in group.status(m)["replicas"] if r["cached"]]

    wait_until(
        lambda: len(now := replicas()) == 4 and now.count("file000") == copies,
        "the plan",
        interval=0.1,
    )


def test_a_planned_replica_is_fetched_and_outlasts_other_reads(larderfs, group, www):
    files = write_files(www, 12, 400 * KIB)
    mount = group.mount(
        cache_size="3M", policy="lru", placement="saf", placement_period=0.4, placement_share="20%"
    )
    for name in ["file000", "file001", "file000", "file002", "file000"]:
        (mount / name).read_bytes()
    larderfs.run("evict", mount.path)
    planned = [{"path": "file000", "cached": True}]
    group.wait_for(mount, lambda s: s["replicas"] == planned, "the replica")
    before = larderfs.peek(mount)["downloaded_bytes"]
    for name in list(files)[3:]:
        (mount / name).read_bytes()
    assert is_cached(mount / "file000")
    assert larderfs.peek(mount)["downloaded_bytes"] - before <= 9 * 400 * KIB


def test_a_mount_of_one_file_is_shared_too(pair, nginx, www):
    content = write_file(www / "image.iso", MIB)
    holder = pair(nginx.url + "image.iso")
    assert_reads(holder / "image.iso", content)
    assert_reads(pair(nginx.url + "image.iso", holder.port) / "image.iso", content)
    assert nginx.traffic().downloaded() == MIB


def test_a_peer_that_joined_during_a_partition_learns_of_all_when_it_heals(group):
    hosts = [group.lan.host() for _ in range(4)]
    chain = list(zip(hosts, hosts[1:]))
    group.lan.link_only(*chain)
    peers = [group.daemon(host) for host in hosts[:3]]
    group.wait_for_reach(peers, 2)
    group.lan.link_only(chain[0], chain[2])
    group.wait_for_reach(peers[2:], 0)
    peers.append(group.daemon(hosts[3]))
    group.wait_for_reach(peers, 1)
    group.lan.link_only(*chain)
    group.wait_for_reach(peers, 3)


@pytest.mark.parametrize("lone_port", [True, False])
def test_peers_meet_again_when_an_interface_is_replugged(group, lone_port):
    peers = [group.daemon(peer_listen=None if lone_port else "0.0.0.0:7700") for _ in range(2)]
    group.wait_for_reach(peers, 1)
    group.link_only()
    for peer in peers:
        group.lan.replug(peer.host)
    group.wait_for_reach(peers, 0)
    group.link_only(peers)
    group.wait_for_reach(peers, 1)
