"""Updates among peers: reports, partitions, and the settling of tentative reads."""

import os
import time

import pytest

from harness import KIB
from harness.air import Air
from harness.group import Group
from harness.trees import OLD, assert_reads, assert_same_tree, make_awkward_tree, write_file
from harness.waiting import wait_until

NAME = "-a $(name); with 'quotes'"


@pytest.fixture
def island(larderfs, lan, scratch):
    """A group with no origin at all."""
    return Group(larderfs, lan, scratch, "http://10.77.0.1/pub/")


@pytest.fixture
def group(larderfs, lan, scratch, lan_nginx):
    return Group(larderfs, lan, scratch, lan_nginx.url)


@pytest.fixture
def recorder(scratch):
    """A program that appends its arguments to a file beside it."""
    program = scratch / "on stale"
    program.write_text('#!/bin/sh\nprintf "%s:%s\\n" "$#" "$1" >>"$0.log"\n')
    program.chmod(0o755)
    return program


def told(recorder):
    log = recorder.with_suffix(".log")
    return log.read_text().splitlines() if log.exists() else []


def wait_for_silence(group, peer):
    """Waits until `peer` gives up on those that have been cut off, which takes it seconds.

    A read within an audit's round trip of a change is rightly settled as unknown, so the tests
    put this between the two."""
    group.wait_for_reach([peer], 0)


def verdicts(group, peer):
    status = group.wait_for(peer, lambda s: not s["tentative"]["pending"], "the verdicts")
    return {name: count for name, count in status["tentative"].items() if count}


def test_a_published_folder_is_seen_whole_and_follows_its_changes(island, www):
    make_awkward_tree(www)
    publisher, reader = island.mount(publish=www), island.mount()
    for mount in (publisher, reader):
        assert_same_tree(mount.path, www)
    for version in (1, 2):
        content = write_file(www / "size-1234", 1234, version=version, mtime=OLD)
        for mount in (publisher, reader):
            assert_reads(mount / "size-1234", content)
    (www / "size-1").unlink()
    added = write_file(www / "new/file", 100 * KIB)
    wait_until(
        lambda: (reader / "new").exists() and not (reader / "size-1").exists(), "the changes"
    )
    assert_reads(reader / "new/file", added)
    assert verdicts(island, reader) == {}


def test_an_update_is_flooded_to_replicas_that_nobody_opens(larderfs, island, www):
    write_file(www / "file", 100 * KIB)
    hosts = [island.lan.host() for _ in range(3)]
    island.lan.link_only(*zip(hosts, hosts[1:]))
    island.daemon(hosts[0], publish=www)
    island.daemon(hosts[1])
    far = island.mount(hosts[2], invalidation="ub")
    (far / "file").read_bytes()
    write_file(www / "file", 100 * KIB, version=1)
    wait_until(lambda: larderfs.peek(far)["objects"] == 0, "the replica to go")


@pytest.mark.parametrize("invalidation", ["cr", "ub"])
def test_partition_update_and_a_meeting_with_a_third_peer(
    larderfs, island, www, recorder, invalidation
):
    old = write_file(www / NAME, 100 * KIB)
    same = write_file(www / "same", KIB)
    owner = island.daemon(publish=www, invalidation=invalidation)
    third = island.mount(invalidation=invalidation)
    traveller = island.mount(invalidation=invalidation, on_stale=recorder)
    island.wait_for_reach([owner, third, traveller], 2)
    for mount in (third, traveller):
        assert_same_tree(mount.path, www)

    island.link_only((owner, third))
    assert_reads(traveller / NAME, old)
    wait_for_silence(island, traveller)
    assert_reads(third / NAME, old)  # by which the owner sees that it has not changed yet
    new = write_file(www / NAME, 100 * KIB, version=1)
    island.wait_for(third, lambda s: s["invalidations"], "the report")
    island.link_only()
    wait_for_silence(island, third)
    assert_reads(traveller / NAME, old)
    assert_reads(traveller / "same", same)
    assert island.status(traveller)["tentative"]["pending"] == 3

    island.link_only((third, traveller))
    island.wait_for_reach([third, traveller], 1)
    # This request reaches the traveller after whatever the third peer told it on meeting.
    larderfs.run("evict", third / "same")
    assert_reads(third / "same", same)
    assert larderfs.peek(traveller)["objects"] == (1 if invalidation == "cr" else 2)
    assert told(recorder) == []

    island.link_only((owner, third), (third, traveller))
    assert verdicts(island, traveller) == {"good": 2, "stale": 1}
    assert [read["path"] for read in island.status(traveller)["stale_reads"]] == [NAME]
    assert f"stale read {NAME}" in larderfs.run("status", traveller.path).stdout
    assert wait_until(lambda: told(recorder), "the program") == [f"1:{traveller / NAME}"]
    assert_reads(traveller / NAME, new)


def test_a_tentative_read_outlasts_a_crash_and_its_owners_restart(island, www, recorder):
    old = write_file(www / "file", 100 * KIB)
    owner = island.daemon(publish=www)
    reader = island.mount()
    assert_reads(reader / "file", old)
    island.link_only()
    owner.stop()
    write_file(www / "file", 100 * KIB, version=1)
    wait_for_silence(island, reader)
    assert_reads(reader / "file", old)
    reader.crash()
    reader = island.mount(reader.host, reader.path, cache_dir=reader.cache_dir, on_stale=recorder)
    assert island.status(reader)["tentative"]["pending"] == 1
    island.link_only((owner, reader))
    island.daemon(owner.host, publish=www)
    assert verdicts(island, reader) == {"stale": 1}
    assert wait_until(lambda: told(recorder), "the program") == [f"1:{reader / 'file'}"]


@pytest.mark.parametrize("mtime", [OLD + 3600, OLD - 3600])
def test_a_peer_that_sees_a_new_version_at_the_origin_invalidates_the_others(
    group, lan_nginx, www, mtime
):
    write_file(www / "file", 100 * KIB)
    watcher, other = group.mount(ttl=0), group.mount()
    group.wait_for_reach([watcher, other], 1)
    for mount in (other, watcher):
        (mount / "file").read_bytes()
    new = write_file(www / "file", 100 * KIB, version=1, mtime=mtime)
    assert_reads(watcher / "file", new)
    group.wait_for(other, lambda s: s["invalidations"], "the report")
    lan_nginx.stop()
    assert_reads(other / "file", new)


def test_the_origin_settles_reads_as_good_stale_or_unknown(larderfs, group, www):
    names = ["same", "changed before", "changed after", "copied in"]
    files = {name: write_file(www / name, KIB) for name in names}
    mount = group.mount()
    assert_same_tree(mount.path, www)
    larderfs.run("set", mount.path, "offline")
    confirmed = time.time()
    changed = wait_until(lambda: (now := int(time.time())) > confirmed and now, "the next second")
    write_file(www / "changed before", KIB, version=1, mtime=changed)
    write_file(www / "copied in", KIB, version=1)
    wait_until(lambda: time.time() > changed + 2.2, "the change to be clearly earlier")
    for name in names:
        assert_reads(mount / name, files[name])
    write_file(www / "changed after", KIB, version=1, mtime=time.time())
    larderfs.run("set", mount.path, "offline=no")
    assert verdicts(group, mount) == {"good": 1, "stale": 1, "unknown": 2}
    assert [read["path"] for read in group.status(mount)["stale_reads"]] == ["changed before"]
    assert_reads(mount / "changed before", (www / "changed before").read_bytes())
    assert os.getxattr(mount / "same", "user.larderfs.cached_bytes") == b"1024"


@pytest.mark.parametrize("mtime", [OLD, OLD - 3600])
def test_a_receiver_reports_what_the_broadcast_has_replaced(larderfs, island, scratch, www, mtime):
    old = write_file(www / "file", 100 * KIB)
    air = Air(larderfs, island.lan, scratch)
    air.cast(www, rate="4mbit")
    receiver = island.daemon(**air.options())
    serial = air.wait_until_whole(receiver)["serial"]
    reader = island.mount()
    island.wait_for_reach([reader, receiver], 1)
    assert_reads(reader / "file", old)
    new = write_file(www / "file", 100 * KIB, version=1, mtime=mtime)
    air.wait_until_whole(receiver, after=serial)
    island.wait_for(reader, lambda s: s["invalidations"], "the report")
    assert_reads(reader / "file", new)


def test_a_pin_follows_a_report_without_waiting_for_the_ttl(larderfs, island, www):
    write_file(www / "file", 100 * KIB)
    island.daemon(publish=www)
    reader = island.mount()
    larderfs.run("pin", reader / "file")
    write_file(www / "file", 300 * KIB, version=1)
    wait_until(lambda: larderfs.peek(reader)["pinned_bytes"] >= 300 * KIB, "the new version")


def test_a_published_link_is_followed_when_it_is_switched(island, scratch):
    write_file(scratch / "first/file", KIB)
    second = write_file(scratch / "second/file", KIB, version=1)
    (scratch / "current").symlink_to("first")
    (scratch / "next").symlink_to("second")
    island.daemon(publish=scratch / "current")
    reader = island.mount()
    (reader / "file").read_bytes()
    (scratch / "next").replace(scratch / "current")
    island.wait_for(reader, lambda s: s["invalidations"], "the report")
    assert_reads(reader / "file", second)
