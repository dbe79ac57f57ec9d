"""Peers in namespaces: whom they take from, what they ask the origin, and what status shows."""

import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import KIB, MIB
from harness.group import Group
from harness.processes import run
from harness.trees import OLD, assert_reads, assert_same_tree, write_file, write_files
from harness.waiting import wait_until


@pytest.fixture
def group(larderfs, lan, scratch, lan_nginx):
    return Group(larderfs, lan, scratch, lan_nginx.url)


def read_at_once(mounts, www):
    with ThreadPoolExecutor(len(mounts)) as pool:
        list(pool.map(lambda mount: assert_same_tree(mount.path, www), mounts))


def test_a_slow_peer_is_remembered_from_file_to_file(larderfs, group, www):
    write_files(www, 30, 200 * KIB)
    holder, reader = group.mount(peer_rate="1mbit"), group.mount()
    assert_same_tree(holder.path, www)
    group.wait_for_reach([reader], 1)
    assert_same_tree(reader.path, www)
    status = group.status(reader)
    assert 0 < status["saved_bytes"] < 5 * 200 * KIB
    assert 0 < status["neighbours"][0]["bytes_per_s"] < 1e6
    assert "Mbit/s" in larderfs.run("status", reader.path).stdout.partition("neighbour")[2]


@pytest.mark.parametrize("origin", [{"metered": True}, {"max_rate": "1mbit"}])
def test_a_slow_peer_is_kept_if_the_origin_is_costly_or_slower(group, lan_nginx, www, origin):
    write_files(www, 4, 200 * KIB)
    holder, reader = group.mount(peer_rate="2mbit"), group.mount(**origin)
    assert_same_tree(holder.path, www)
    group.wait_for_reach([reader], 1)
    assert_same_tree(reader.path, www)
    assert lan_nginx.traffic().downloaded() == 4 * 200 * KIB


def test_the_faster_of_two_peers_is_used(group, lan_nginx, www):
    write_files(www, 20, 200 * KIB)
    slow = group.mount(peer_rate="1mbit")
    fast = group.mount()
    group.wait_for_reach([slow], 1)
    for holder in (fast, slow):
        assert_same_tree(holder.path, www)
    reader = group.mount(metered=True)
    group.wait_for_reach([reader], 2)
    before = group.status(slow)["served_bytes"]
    assert_same_tree(reader.path, www)
    assert group.status(slow)["served_bytes"] - before <= 3 * 200 * KIB


def test_a_crowd_passes_blocks_on(group, lan_nginx, www):
    size = len(write_file(www / "file", 6 * MIB))
    mounts = group.gather(6, peer_rate="3M")
    read_at_once(mounts, www)
    assert lan_nginx.traffic().downloaded() <= 1.5 * size
    assert max(group.status(mount)["served_bytes"] for mount in mounts) < 2.5 * size


def test_the_members_of_a_crowd_fetch_different_parts(group, www):
    size = len(write_file(www / "file", 10 * MIB))
    mounts = group.gather(4, max_rate="2M")
    read_at_once(mounts, www)
    fetched = [group.larderfs.peek(mount)["downloaded_bytes"] for mount in mounts]
    assert max(fetched) < 0.85 * size and sum(fetched) <= 1.5 * size


def test_a_crowd_outlives_the_members_that_others_follow(group, www, spawn):
    content = write_file(www / "file", 8 * MIB)
    mounts = group.gather(5, max_rate="4M")
    jobs = {mount: spawn("cat", mount / "file") for mount in mounts}
    with ThreadPoolExecutor(len(mounts)) as pool:

        def served(mount):
            return group.status(mount)["served_bytes"]

        lost = wait_until(lambda: [m for m in mounts if served(m) > MIB / 16], "a chain")[0]
        outputs = [pool.submit(job.output) for mount, job in jobs.items() if mount is not lost]
        lost.crash()
        assert all(output.result() == content for output in outputs)


def test_files_that_a_peer_has_just_confirmed_are_not_asked_about(group, lan_nginx, www):
    write_files(www, 40, 10 * KIB)
    holder, reader = group.gather(2)
    assert_same_tree(holder.path, www)
    lan_nginx.forget()
    assert_same_tree(reader.path, www)
    assert len(lan_nginx.traffic()) <= 10
    assert group.status(reader)["tentative"] == {"pending": 0, "good": 0, "stale": 0, "unknown": 0}


@pytest.mark.parametrize("doubt", ["listing", "ttl", "refresh"])
def test_a_peers_word_is_not_taken_against_a_doubt(larderfs, group, www, doubt):
    """Only in the first case does the listing, which gives minutes, show the change."""
    minute = OLD - OLD % 60
    write_file(www / "file", 10 * KIB, mtime=minute)
    holder = group.mount()
    (holder / "file").read_bytes()
    later = minute + (60 if doubt == "listing" else 1)
    content = write_file(www / "file", 10 * KIB, version=1, mtime=later)
    reader = group.mount(ttl=0 if doubt == "ttl" else None)
    group.wait_for_reach([reader], 1)
    if doubt == "refresh":
        larderfs.run("refresh", reader.path)
    assert_reads(reader / "file", content)


@pytest.mark.parametrize("way", ["beacons", "calls"])
@pytest.mark.parametrize("difference", ["key", "url"])
def test_status_names_a_peer_of_another_group(larderfs, group, www, difference, way):
    (www / "other").mkdir()
    settings = {} if way == "beacons" else {"iface": None, "peer_listen": "0.0.0.0"}
    member = group.daemon(**settings)
    if difference == "key":
        group.key = group.new_key()
    else:
        group.url += "other/"
    other = group.daemon(**settings, peers=member.host.address if way == "calls" else None)
    for peer, heard in ((member, other), (other, member)):
        address = heard.host.address
        group.wait_for(peer, lambda s: address in str(s["outsiders"]), "the outsider")
        assert "has another URL or key" in larderfs.run("status", peer.path).stdout


def mixed(larderfs, group, released, ages, **options):
    """Mounts of the released program for each "old" in `ages`, and of this one for each "new"."""
    current, mounts = larderfs.program, []
    for age in ages:
        larderfs.program = released if age == "old" else current
        try:
            mounts.append(group.mount(**options))
        finally:
            larderfs.program = current
    group.wait_for_reach(mounts, len(ages) - 1)
    return mounts


@pytest.mark.parametrize("ages", [("old", "new"), ("new", "old")])
def test_released_and_new_peers_serve_each_other(larderfs, group, lan_nginx, released, www, ages):
    write_files(www, 5, 300 * KIB)
    holder, reader = mixed(larderfs, group, released, ages)
    for mount in (holder, reader):
        assert_same_tree(mount.path, www)
    assert lan_nginx.traffic().downloaded() == 5 * 300 * KIB
    assert [group.status(mount)["refused"] for mount in (holder, reader)] == [0, 0]


def test_released_and_new_peers_read_at_once(larderfs, group, lan_nginx, released, www):
    size = len(write_file(www / "file", 6 * MIB))
    read_at_once(mixed(larderfs, group, released, ("old", "new") * 2, max_rate="4M"), www)
    assert lan_nginx.traffic().downloaded() <= 1.5 * size


def test_resting_peers_keep_a_released_one_and_drop_one_that_does_not_answer(
    larderfs, group, released, www
):
    """With 12 neighbours a host rests for 6 s, and the released program hangs up after 4."""
    content = write_file(www / "file", 10 * KIB)
    watched = old, new = mixed(larderfs, group, released, ("old", "new"))
    peers = [group.daemon() for _ in range(11)]

    def connections(mount):
        with mount.host:
            lines = run("ss", "-Htn", "state", "established", "( sport 7670 or dport 7670 )").stdout
        return {tuple(line.split()[2:]) for line in lines.splitlines()}

    def all_have_met():
        return all(len(group.status(peer)["neighbours"]) == 12 for peer in (old, new, *peers))

    wait_until(all_have_met, "all to meet", interval=0.2)
    wait_until(lambda: all(len(connections(m)) == 12 for m in watched), "spare calls to end")
    before = [connections(mount) for mount in watched]
    time.sleep(8)  # a connection that was lost meanwhile comes back on another port
    assert [connections(mount) for mount in watched] == before
    peers[0].send_signal(signal.SIGSTOP)
    try:
        assert_reads(new / "file", content)
        group.wait_for(new, lambda s: len(s["neighbours"]) == 11, "the member to be dropped")
    finally:
        peers[0].send_signal(signal.SIGCONT)
