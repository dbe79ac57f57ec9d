"""A client that moves between networks, with nginx behind a router.

Mounts get a timeout that outlasts any test, unless the default is the point. So a read that ends
has been saved by a new connection, and not by a time limit and a retry."""

import errno
import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from harness import KIB, MIB
from harness.certificates import make_certificate
from harness.media import Player
from harness.relay import Relay
from harness.road import Road
from harness.trees import assert_eio, assert_reads, write_file, write_files
from harness.waiting import wait_until

ENDLESS = 3600
MOVES = [Road.hand_over, Road.reroute, Road.forget_connections]


class Site:
    """nginx on the road's server, and mounts of it on the client."""

    def __init__(self, road, serve, larderfs, scratch, protocol):
        self.road, self._serve, self._larderfs = road, serve, larderfs
        self.protocol = protocol
        self.scheme = "https" if protocol == "HTTP/2.0" else "http"
        self.certificate = None
        if protocol == "HTTP/2.0":
            names = f"IP:{road.address},IP:127.0.0.1,DNS:origin.test"
            self.certificate = make_certificate(scratch / "site", names)

    def start(self, directives=""):
        self.server = self._serve(
            "nginx-lan",
            certificate=self.certificate,
            addresses=[self.road.address, self.road.spare_address],
            directives=directives,
        )
        self.url = f"{self.scheme}://{self.road.address}:{self.server.port}/"

    def mount(self, directives="", **options):
        self.start(directives)
        return self.mount_at(self.url, **options)

    def mount_at(self, url, timeout=ENDLESS, **options):
        options |= {"ca_file": self.server.ca_file, "timeout": timeout}
        with self.road.client:
            return self._larderfs.mount(url, **options)


@pytest.fixture(params=["HTTP/1.1", "HTTP/2.0"])
def site(request, road, serve, larderfs, scratch):
    return Site(road, serve, larderfs, scratch, request.param)


def wait_for_download(larderfs, mount, least=MIB):
    wait_until(lambda: larderfs.peek(mount)["downloaded_bytes"] > least, "the download")


@pytest.mark.parametrize("move", MOVES)
def test_a_read_goes_on_from_the_first_missing_byte(larderfs, site, road, www, spawn, move):
    content = write_file(www / "film.mkv", 10 * MIB)
    road.wifi.set_rate(10)
    mount = site.mount()
    reader = spawn("cat", mount / "film.mkv")
    wait_for_download(larderfs, mount)
    old = road.connections()
    move(road)
    road.wifi.set_rate(50)
    assert reader.output() == content
    assert larderfs.peek(mount)["downloaded_bytes"] == len(content)
    assert old and not old & road.connections()
    assert {request.protocol for request in site.server.traffic()} == {site.protocol}
    assert larderfs.log() == ""


@pytest.mark.parametrize("move", MOVES)
def test_one_dead_connection_condemns_the_idle_ones(larderfs, site, road, www, move):
    crowd = write_files(www / "crowd", 15, 200 * KIB)
    content = write_file(www / "later", 100 * KIB)
    mount = site.mount(prefetch="no")
    with ThreadPoolExecutor(len(crowd)) as pool:
        list(pool.map(lambda name: assert_reads(mount / "crowd" / name, crowd[name]), crowd))
    old, requests = road.connections(), larderfs.peek(mount)["requests"]
    assert len(old) == 1 if site.certificate else len(old) >= 8
    move(road)
    assert_reads(mount / "later", content)
    assert larderfs.peek(mount)["requests"] - requests <= 2  # one of them on a dead connection
    wait_until(lambda: not old & road.connections(), "the old connections to go")
    assert larderfs.log() == ""


def test_a_change_of_routes_that_does_not_concern_us_costs_nothing(larderfs, site, road, www):
    files = write_files(www, 2, 100 * KIB)
    mount = site.mount(prefetch="no")
    for name, content in files.items():
        road.leave("cell")
        assert_reads(mount / name, content)
    assert site.server.traffic().connections() == 1


@pytest.mark.parametrize("busy", [False, True])
@pytest.mark.parametrize("connections", [None, 1])
def test_a_middlebox_that_only_acknowledges_is_left_behind(
    larderfs, site, road, www, spawn, resources, busy, connections
):
    content = write_file(www / "film.mkv", 9 * MIB)
    site.start()
    relay = resources.enter_context(closing(Relay(site.server, 0, 30, address=road.address)))
    mount = site.mount_at(relay.url, max_connections=connections)
    if not busy:
        relay.freeze()
    reader = spawn("cat", mount / "film.mkv")
    if busy:
        wait_for_download(larderfs, mount)
        relay.freeze()
    assert reader.output() == content
    assert larderfs.peek(mount)["downloaded_bytes"] == len(content)


def test_a_link_that_is_merely_slow_keeps_its_connections(larderfs, site, road, www):
    """A TLS record now takes two seconds, on a link that was measured as a fast one."""
    fast, slow = write_file(www / "fast", 250 * KIB), write_file(www / "slow", 40 * KIB)
    mount = site.mount()
    assert_reads(mount / "fast", fast)
    road.wifi.set_rate(0.064)
    assert_reads(mount / "slow", slow)
    assert site.server.traffic().connections() == 1


def test_a_name_is_resolved_again_on_a_new_network(larderfs, site, road, www, scratch, spawn):
    content = write_file(www / "file", KIB)
    site.start()
    hosts = scratch / "hosts"
    hosts.write_text(f"{road.address} origin.test\n")
    with road.client:
        mount = larderfs.mount_with_binds(
            site.url.replace(road.address, "origin.test"),
            {hosts: "/etc/hosts"},
            ca_file=site.server.ca_file,
        )
    requests = larderfs.peek(mount)["requests"]
    hosts.write_text(f"{road.spare_address} origin.test\n")
    road.retire(road.address)
    road.hand_over()
    wait_until(lambda: not road.connections(), "the move to be noticed")
    assert spawn("cat", mount / "file").output() == content
    assert larderfs.peek(mount)["requests"] == requests + 1


def test_no_connection_is_trusted_after_a_suspend(larderfs, site, road, www, scratch):
    files = write_files(www, 3, KIB)
    larderfs.preload("sleeping_clock", SLEPT_FILE=scratch / "slept")
    mount = site.mount(prefetch="no")
    assert_reads(mount / "file000", files["file000"])
    assert site.server.traffic().connections() == 1
    (scratch / "slept").write_bytes(bytes(3600))
    for name in ("file001", "file002"):
        assert_reads(mount / name, files[name])
    assert site.server.traffic().connections() == 2


@pytest.mark.parametrize("outage", ["no-route", "tunnel"])
@pytest.mark.parametrize("command", ["pin", "fetch"])
def test_a_download_goes_on_when_the_network_returns(
    larderfs, program, site, road, www, spawn, outage, command
):
    files = write_files(www, 8, MIB)
    road.wifi.set_rate(10)
    mount = site.mount()
    job = spawn(program, command, mount.path)
    wait_for_download(larderfs, mount)
    requests = larderfs.peek(mount)["requests"]
    road.wifi.go_dark()
    if outage == "no-route":
        road.leave("wifi")
    wait_until(lambda: larderfs.peek(mount)["requests"] > requests + 1, "a new try", patience=30)
    road.wifi.set_rate(50)
    road.wifi.come_back()
    road.join("wifi")
    assert job.wait() == 0
    assert larderfs.peek(mount)["downloaded_bytes"] == sum(map(len, files.values()))


def test_a_pin_that_an_outage_has_failed_is_completed_afterwards(
    larderfs, program, site, road, www, spawn
):
    files = write_files(www, 8, MIB)
    road.wifi.set_rate(10)
    mount = site.mount(timeout=2)
    job = spawn(program, "pin", mount.path)
    wait_for_download(larderfs, mount)
    road.leave("wifi")
    assert job.wait() == 1
    road.join("cell")
    wait_until(
        lambda: all(os.getxattr(mount / name, "user.larderfs.cached_bytes") == b"%d" % MIB
                    for name in files),
        "the pin to be completed",
    )


def test_once_it_is_known_to_be_offline_nothing_waits_for_the_timeout(larderfs, site, road, www):
    files = write_files(www, 4, KIB)
    mount = site.mount(timeout=2)
    road.wifi.go_dark()
    assert_eio((mount / "file000").read_bytes)
    larderfs.run("set", mount.path, f"timeout={ENDLESS}")
    for name in files:
        assert_eio((mount / name).read_bytes)
    assert larderfs.peek(mount)["offline"]
    road.join("cell")
    wait_until(lambda: not larderfs.peek(mount)["offline"], "the return to be noticed unasked")
    assert_reads(mount / "file000", files["file000"])


# It plays with a handler for SIGINT, so only a read that can be interrupted lets it end.
PLAYER = """
import sys, time
with open(sys.argv[1], "rb", buffering=0) as film:
    try:
        while film.read(32768):
            time.sleep(0.02)
    except KeyboardInterrupt:
        sys.exit(7)
"""


def test_by_default_players_and_downloads_outlast_the_timeout(
    larderfs, program, road, serve, scratch, www, spawn, resources
):
    """One test, since it has to spend the 30 s."""
    for name in ("film.mkv", "other.mkv", "archive"):
        write_file(www / name, 12 * MIB)
    content = write_file(www / "wanted", 12 * MIB)
    write_file(www / "cold", KIB)
    mount = Site(road, serve, larderfs, scratch, "HTTP/1.1").mount(timeout=None)
    player = resources.enter_context(closing(Player(mount / "film.mkv", 2 * MIB)))
    impatient = spawn(sys.executable, "-c", PLAYER, mount / "other.mkv")

    def modes():
        return [r["mode"] for stream in larderfs.peek(mount)["streams"] for r in stream["readers"]]

    wait_until(lambda: modes() == ["playing"] * 2, "two players")
    fetch, copy = spawn(program, "fetch", mount / "wanted"), spawn("cat", mount / "archive")
    wait_until(lambda: os.getxattr(mount / "wanted", "user.larderfs.cached_bytes") != b"0", "fetch")
    road.leave("wifi")
    assert_eio((mount / "cold").read_bytes)
    assert copy.wait() == 1
    wait_until(lambda: larderfs.log().count("film.mkv") > 0, "the player's requests to time out")
    impatient.process.send_signal(signal.SIGINT)
    assert impatient.wait() == 7
    road.join("cell")
    player.finish()
    assert player.position == 12 * MIB
    assert fetch.wait() == 0
    larderfs.run("set", mount.path, "offline")
    assert_reads(mount / "wanted", content)


def test_a_timeout_that_is_given_ends_a_players_wait_too(larderfs, site, road, www):
    write_file(www / "film.mkv", 30 * MIB)
    mount = site.mount(timeout=2)
    player = Player(mount / "film.mkv", 2 * MIB)
    wait_until(lambda: player.position > MIB, "the film to play")
    road.leave("wifi")
    player.join()
    assert player.error.errno == errno.EIO


@pytest.mark.parametrize("option", [{"metered": True}, {"max_rate": "1mbit"}])
def test_a_server_without_ranges_sends_little_for_a_small_read(larderfs, site, road, www, option):
    content = write_file(www / "film.mkv", 48 * MIB)
    mount = site.mount("max_ranges 0;", **option)
    with open(mount / "film.mkv", "rb", buffering=0) as file:
        assert file.read(4 * KIB) == content[: 4 * KIB]
        seen = [-1]
        wait_until(lambda: seen.append(road.wifi.carried()) or seen[-1] == seen[-2], "quiet",
                   interval=0.5)
        assert road.wifi.carried() < 2 * MIB
        assert file.read(4 * KIB) == content[4 * KIB : 8 * KIB]
