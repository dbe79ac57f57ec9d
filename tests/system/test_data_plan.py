"""What the link costs: metered=auto, data_limit, and what an idle mount asks for."""

import errno
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from harness import KIB, MIB
from harness.bus import GUESS_NO, GUESS_YES, NO, UNKNOWN, YES, Bus
from harness.origin import Reply
from harness.relay import Relay
from harness.trees import assert_reads, write_file, write_files
from harness.waiting import wait_until

OVERSHOOT = 256 * KIB
DAY = 86400


@pytest.fixture
def bus(larderfs, scratch, resources):
    bus = resources.enter_context(closing(Bus(scratch)))
    larderfs.use_bus(bus.address)
    return bus


@pytest.fixture
def set_date(larderfs, scratch):
    """set_date(seconds) puts the program's clock that far ahead."""
    path = scratch / "date"
    path.touch()
    larderfs.preload("sleeping_clock", DATE_FILE=str(path))
    return lambda seconds: os.truncate(path, seconds)


def await_link(larderfs, mount, metered, by):
    def has_heard():
        status = larderfs.peek(mount)
        return status["metered"] is metered and status["metered_by"] == by

    wait_until(has_heard, f"metered to be {metered} by {by}")


def used(larderfs, mount):
    return larderfs.peek(mount)["data_limit"]["used_bytes"]


def errno_of_reading(path):
    try:
        path.read_bytes()
    except OSError as error:
        return error.errno
    return 0


def sent_by(server):
    return sum(request.body_bytes for request in server.traffic())


def test_metered_follows_network_manager_as_it_comes_and_goes(larderfs, nginx, bus):
    mount = larderfs.mount(nginx.url)
    await_link(larderfs, mount, False, "default")
    bus.start_manager(GUESS_YES)
    await_link(larderfs, mount, True, "NetworkManager")
    assert ", metered according to NetworkManager" in larderfs.run("status", mount.path).stdout
    for value in (NO, YES, GUESS_NO, UNKNOWN, YES):
        bus.set_metered(value)
        await_link(larderfs, mount, value == YES, "NetworkManager" if value else "default")
    bus.stop_manager()
    await_link(larderfs, mount, False, "default")
    bus.start_manager(YES)
    await_link(larderfs, mount, True, "NetworkManager")
    for setting, metered, by in [("metered=no", False, "option"), ("metered", True, "option"),
                                 ("metered=auto", True, "NetworkManager")]:
        larderfs.run("set", mount.path, setting)
        await_link(larderfs, mount, metered, by)
    bus.daemon.kill()
    await_link(larderfs, mount, False, "default")


def test_a_bus_that_hangs_holds_nothing_up(larderfs, nginx, www, bus, scratch):
    content = write_file(www / "file", KIB)
    key = scratch / "key"
    larderfs.run("keygen", "peer", key)
    bus.start_manager(YES)
    bus.daemon.send_signal(signal.SIGSTOP)
    mount = larderfs.mount(nginx.url)
    assert_reads(mount / "file", content)
    await_link(larderfs, mount, False, "default")
    mount.unmount()
    peer = larderfs.start_engine("peer", nginx.url, scratch / "peer", peer_key=key,
                                 peer_listen=f"127.0.0.2:{nginx.port}")
    bus.daemon.send_signal(signal.SIGCONT)
    await_link(larderfs, peer, True, "NetworkManager")


@pytest.mark.parametrize("kind", ["nginx", "nginx-tls"])
@pytest.mark.parametrize("count, size", [(16, 3 * MIB), (200, 200 * KIB)])
def test_the_server_sends_little_past_the_limit(larderfs, serve, www, kind, count, size):
    server = serve(kind)
    files = write_files(www, count, size)
    kept = write_file(www / "kept", 100 * KIB)
    write_file(www / "folder/file", 1)
    limit = 20 * MIB
    mount = larderfs.mount(server.url, ca_file=server.ca_file, data_limit=f"{limit}/month")
    assert_reads(mount / "kept", kept)
    with ThreadPoolExecutor(16) as pool:
        results = list(pool.map(errno_of_reading, [mount / name for name in files]))
    assert set(results) - {0} == {errno.EDQUOT}
    assert limit - OVERSHOOT < sent_by(server) < limit + OVERSHOOT
    assert limit <= used(larderfs, mount) < limit + OVERSHOOT

    server.forget()
    assert_reads(mount / "kept", kept)
    with pytest.raises(OSError) as caught:
        os.listdir(mount / "folder")
    assert caught.value.errno == errno.EDQUOT
    status = larderfs.status(mount)
    assert status["offline"] and status["data_limit"]["reached"] and not status["offline_forced"]
    assert "the limit is reached" in larderfs.run("status", mount.path).stdout
    assert not server.traffic()

    larderfs.run("set", mount.path, "data_limit=1G/month")
    for name, content in files.items():
        assert_reads(mount / name, content)


def test_the_count_is_of_all_that_the_link_carried(larderfs, serve, www, resources):
    server = serve("nginx-tls")
    relay = resources.enter_context(closing(Relay(server, round_trip=0, megabits=0)))
    files = write_files(www / "folder", 5, 300 * KIB)
    mount = larderfs.mount(relay.url, ca_file=server.ca_file, data_limit="1G/day")
    for name, content in files.items():
        assert_reads(mount / "folder" / name, content)
    assert used(larderfs, mount) == relay.carried()
    metrics = larderfs.run("status", mount.path, "--prometheus").stdout
    assert f'larderfs_data_used_bytes{{url="{relay.url}"}} {relay.carried()}\n' in metrics


def test_a_server_without_ranges_is_not_asked_for_what_cannot_fit(larderfs, serve, www):
    server = serve("nginx-lan", addresses=[], directives="max_ranges 0;")
    small, large = write_file(www / "small", 3 * MIB), write_file(www / "large", 3 * MIB)
    mount = larderfs.mount(server.url, data_limit="5M/day")
    assert_reads(mount / "small", small)
    assert errno_of_reading(mount / "large") == errno.EDQUOT
    assert not server.traffic().to("/large")
    larderfs.run("set", mount.path, "data_limit=none")
    assert "data_limit" not in larderfs.status(mount)
    assert_reads(mount / "large", large)


def test_a_listing_of_unknown_length_is_cut_at_the_limit(larderfs, origin, www):
    (www / "huge").mkdir()
    page = b'<a href="name">name</a>\n' * MIB
    origin.hook("/huge/", lambda *_: Reply(200, {"Content-Length": None}, page))
    mount = larderfs.mount(origin.url, data_limit="2M/day")
    with pytest.raises(OSError) as caught:
        os.listdir(mount / "huge")
    assert caught.value.errno == errno.EDQUOT
    assert used(larderfs, mount) < 2 * MIB + OVERSHOOT


def test_the_count_outlasts_a_crash_and_a_mount_without_the_option(larderfs, nginx, www):
    files = iter(write_files(www, 3, 2 * MIB))
    for limit, end in (("1G/day", "crash"), (None, "crash"), ("1G/month", "unmount")):
        mount = larderfs.mount(nginx.url, data_limit=limit)
        (mount / next(files)).read_bytes()
        getattr(mount, end)()
    sent = sent_by(nginx)
    nginx.forget()
    mount = larderfs.mount(nginx.url, data_limit="5M/month")
    assert sent < used(larderfs, mount) < sent + OVERSHOOT
    assert not nginx.traffic()


def test_a_crash_in_mid_download_does_not_lower_the_count(larderfs, nginx, www, spawn):
    with open(www / "file", "wb") as file:
        file.truncate(4096 * MIB)
    os.utime(www / "file", (1e9, 1e9))
    mount = larderfs.mount(nginx.url, data_limit="10G/month")
    spawn("cksum", mount / "file")
    wait_until(lambda: used(larderfs, mount) > 20 * MIB, "the download to get going")
    mount.crash()
    sent = sent_by(nginx)
    mount = larderfs.mount(nginx.url, data_limit="10G/month")
    assert sent - OVERSHOOT < used(larderfs, mount) < sent + 33 * MIB


def test_the_limit_renews_and_a_clock_that_jumps_back_loses_nothing(larderfs, nginx, www, set_date):
    content = write_file(www / "file", 1500 * KIB)
    set_date(100 * DAY)
    mount = larderfs.mount(nginx.url, data_limit="1M/day")
    assert errno_of_reading(mount / "file") == errno.EDQUOT
    before = larderfs.peek(mount)["data_limit"]
    assert 0 < before["renews_at"] - time.time() - 100 * DAY <= DAY
    for days, count in ((0, before["used_bytes"]), (900, 0), (100, before["used_bytes"])):
        set_date(days * DAY)
        assert used(larderfs, mount) == count
    set_date(101 * DAY)
    wait_until(lambda: not larderfs.peek(mount)["offline"], "the limit to renew")
    assert_reads(mount / "file", content)


def test_an_unmetered_link_is_neither_counted_nor_limited(larderfs, nginx, www, bus):
    content = write_file(www / "file", 3 * MIB)
    bus.start_manager(YES)
    mount = larderfs.mount(nginx.url, data_limit="1M/day")
    assert errno_of_reading(mount / "file") == errno.EDQUOT
    before = used(larderfs, mount)
    bus.set_metered(NO)
    await_link(larderfs, mount, False, "NetworkManager")
    assert_reads(mount / "file", content)
    assert used(larderfs, mount) == before
    larderfs.run("set", mount.path, "metered=no")
    assert larderfs.peek(mount)["data_limit"]["reached"]


def test_a_peer_still_serves_at_the_limit(larderfs, nginx, www, scratch):
    shared = write_file(www / "shared", MIB)
    write_file(www / "other", 3 * MIB)
    key, address = scratch / "key", f"127.0.0.2:{nginx.port}"
    larderfs.run("keygen", "peer", key)
    holder = larderfs.mount(nginx.url, scratch / "holder", cache_dir=scratch / "holder-cache",
                            peer_key=key, peer_listen=address)
    assert_reads(holder / "shared", shared)
    mount = larderfs.mount(nginx.url, data_limit="1M/day", peer_key=key, peers=address,
                           peer_listen=f"127.0.0.3:{nginx.port}")
    wait_until(lambda: larderfs.peek(mount)["peers"]["reachable"], "the peers to meet")
    assert errno_of_reading(mount / "other") == errno.EDQUOT
    before = used(larderfs, mount)
    assert_reads(mount / "shared", shared)
    assert used(larderfs, mount) == before


def test_guessing_stops_at_four_fifths(larderfs, far, nginx, www):
    write_file(www / "large", 8200 * KIB)
    files = list(write_files(www / "folder", 20, KIB))[:6]
    mount = larderfs.mount(far.url, data_limit="10M/day")
    await_link(larderfs, mount, False, "default")
    (mount / "large").read_bytes()
    await_link(larderfs, mount, True, "data_limit")
    nginx.forget()
    for name in files:
        (mount / "folder" / name).read_bytes()
    assert len(nginx.traffic().to_files()) == len(files)


@pytest.mark.parametrize("command", ["pin", "fetch"])
def test_a_download_that_cannot_fit_says_so_first(larderfs, nginx, www, command):
    write_files(www / "folder", 3, MIB)
    mount = larderfs.mount(nginx.url, data_limit="2M/month")
    result = larderfs.run(command, mount / "folder", check=False)
    assert result.returncode == 1
    assert "needs 3.0 MiB of downloads, and 2.0 MiB is left of data_limit" in result.stderr
    assert not nginx.traffic().to_files() and not larderfs.status(mount)["pins"]
    larderfs.run(command, mount / "folder/file000")


@pytest.mark.parametrize("setting, cause", [
    ("data_limit=2G", "no period"), ("data_limit=2G/week", "unknown period"),
    ("data_limit=2Q/day", "unknown unit"), ("data_limit=0/day", "too small"),
    ("metered=maybe", "use auto, yes or no"),
])
def test_a_bad_setting_is_explained(larderfs, scratch, setting, cause):
    result = larderfs.run("set", scratch, setting, check=False)
    assert result.returncode == 2 and cause in result.stderr


def test_idle_pins_are_looked_over_less_often_until_one_is_used(larderfs, nginx, www):
    write_file(www / "folder/file", KIB, mtime=1e9)
    mount = larderfs.mount(nginx.url, ttl=1)
    larderfs.run("pin", mount / "folder")
    nginx.forget()
    moments = []
    for rounds in range(1, 5):
        wait_until(lambda: len(nginx.traffic().to("/folder/")) >= rounds, "a round", interval=0.1)
        moments.append(time.monotonic())
    assert moments[-1] - moments[-2] > 3
    (mount / "folder/file").read_bytes()
    content = write_file(www / "folder/new", KIB)
    wait_until(lambda: nginx.traffic().to("/folder/new"), "the new file", interval=0.1)
    assert_reads(mount / "folder/new", content)


@pytest.mark.parametrize("directives", ["", "etag off;", "gzip on; gzip_min_length 1;"])
def test_an_unchanged_page_is_not_sent_again(larderfs, serve, www, directives):
    def publish(mtime, *names):
        page = www / "folder/index.html"
        page.write_text("<html>" + "".join(f'<a href="{name}">{name}</a>' for name in names))
        os.utime(page, (mtime, mtime))

    names = list(write_files(www / "folder", 3, 1))
    publish(1e9, *names[:2])
    server = serve("nginx-lan", addresses=[], directives="types { text/html html; }" + directives)
    mount = larderfs.mount(server.url)
    assert sorted(os.listdir(mount / "folder")) == names[:2]
    mount.unmount()
    mount = larderfs.mount(server.url, ttl=0)
    server.forget()
    assert sorted(os.listdir(mount / "folder")) == names[:2]
    assert {request.status for request in server.traffic().to("/folder/")} == {304}
    publish(0.9e9, *names)
    assert sorted(os.listdir(mount / "folder")) == names


def test_an_index_that_is_dated_by_its_folder_is_always_fetched(larderfs, origin, www):
    write_file(www / "file", 1)
    dated = {"ETag": '"folder"', "Last-Modified": "Sun, 09 Sep 2001 01:46:40 GMT"}
    origin.hook("/", lambda request, reply: reply.headers.update(dated))
    os.listdir(larderfs.mount(origin.url, ttl=0).path)
    listings = [request.headers for request in origin.traffic().to("/")]
    assert len(listings) > 1
    assert all("if-none-match" not in h and "gzip" in h["accept-encoding"] for h in listings)
