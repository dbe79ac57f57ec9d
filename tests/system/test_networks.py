"""Networks that are down, captive or costly, and disks that are full or damaged."""

import ctypes
import errno
import os
import random
import shutil
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from time import monotonic

import pytest

from harness import BLOCK, FAR_AWAY, KIB, MIB
from harness.certificates import make_certificate
from harness.media import declare
from harness.origin import Origin, Reply
from harness.pages import links_page
from harness.processes import run
from harness.traffic import reserve_port
from harness.trees import assert_eio, assert_reads, assert_same_tree, write_file, write_files
from harness.waiting import wait_until

IN_ACCESS = 1
CACHED = ["page.html", "small", "sub/large"]
TEXT = {"Content-Type": "text/plain"}
LOGIN_PAGE = """<html><head><title>Welcome</title></head><body>
<form action="/accept"><input type="hidden" name="from" value="{}"><input type="submit"></form>
<a href="terms.html">Terms</a> <a href="help/">Help</a></body></html>"""


class Network:
    """An origin at a fixed address, and the ways in which it can be out of reach."""

    def __init__(self, root):
        self._root = root
        self._holder = reserve_port()
        self._address = self._holder.getsockname()
        self._parts = []
        self.restore()
        self.url = self.origin.url

    def restore(self):
        self.refuse()
        self.origin = self._add(Origin(self._root, self._address[1]))

    def refuse(self):
        while self._parts:
            self._parts.pop().close()

    def drop_packets(self):
        """The kernel ignores attempts to connect while a listener's queue is full."""
        self.refuse()
        self._add(socket.create_server(self._address, backlog=0))
        self._add(socket.create_connection(self._address))

    def stay_silent(self):
        self.origin.stall(None)

    def show_login_page(self):
        self.origin.hook(None, _login_page)

    def show_login_text(self):
        self.origin.hook(None, lambda request, reply: Reply(200, TEXT, b"Please log in\n"))

    def show_unlabelled_login_page(self):
        self.origin.hook(None, lambda request, reply: Reply(200, {}, LOGIN_PAGE.encode()))

    def redirect_to_login_page(self, path="login?from=somewhere"):
        portal = self._add(Origin(self._root))
        portal.hook(None, _login_page)
        self.origin.hook(None, lambda request, reply: Reply(302, {"Location": portal.url + path}))

    def redirect_to_login_site(self):
        self.redirect_to_login_page(path="")

    def redirect_to_missing_login_page(self):
        portal = self._add(Origin(self._root))
        self.origin.hook(None, lambda request, reply: Reply(302, {"Location": portal.url + "in"}))

    def close(self):
        self.refuse()
        self._holder.close()

    def _add(self, part):
        self._parts.append(part)
        return part


def _login_page(request, reply):
    return Reply(200, {"Content-Type": "text/html"}, LOGIN_PAGE.format(request.path).encode())


PORTALS = [Network.show_login_page, Network.redirect_to_login_page, Network.redirect_to_login_site]
ODD_PORTALS = [Network.show_login_text, Network.show_unlabelled_login_page]
OUTAGES = [
    Network.refuse,
    Network.drop_packets,
    Network.stay_silent,
    Network.redirect_to_missing_login_page,
    *PORTALS,
    *ODD_PORTALS,
]


@pytest.fixture
def network(www, resources):
    write_file(www / "small", KIB)
    write_file(www / "sub/large", MIB + 7)
    write_file(www / "cold", 300 * KIB)
    write_file(www / "cold.html", 700)
    write_file(www / "page.html", 700)
    write_file(www / "unvisited/file", KIB)
    return resources.enter_context(closing(Network(www)))


def assert_cached_part_is_served(mount, www):
    for folder in (".", "sub"):
        assert sorted(os.listdir(mount / folder)) == sorted(os.listdir(www / folder))
    for name in CACHED:
        assert_reads(mount / name, (www / name).read_bytes())


def assert_cold_part_fails(mount):
    """Side by side, since each may take the whole timeout."""
    actions = [(mount / name).read_bytes for name in ("cold", "cold.html")]
    with ThreadPoolExecutor() as pool:
        list(pool.map(assert_eio, [*actions, lambda: os.listdir(mount / "unvisited")]))


def assert_recovers_with_nothing_lost(network, mount, www):
    network.restore()
    assert_same_tree(mount.path, www)
    assert [name for name in CACHED if network.origin.traffic().to(f"/{name}").downloaded()] == []


def warm(larderfs, source, www, **options):
    mount = larderfs.mount(source.url, **options)
    assert_cached_part_is_served(mount, www)
    return mount


@pytest.mark.parametrize("outage", OUTAGES)
def test_an_outage_after_the_ttl_loses_nothing_and_passes_by_itself(larderfs, network, www, outage):
    mount = warm(larderfs, network, www, ttl=0, timeout=2)
    outage(network)
    assert_cached_part_is_served(mount, www)
    assert_cold_part_fails(mount)
    assert_cached_part_is_served(mount, www)
    assert_recovers_with_nothing_lost(network, mount, www)


@pytest.mark.parametrize("outage", [Network.refuse, Network.drop_packets, *PORTALS[:2]])
def test_a_mount_made_in_an_outage_has_what_was_cached(larderfs, network, www, outage):
    warm(larderfs, network, www).unmount()
    outage(network)
    mount = larderfs.mount(network.url, ttl=0, timeout=2)
    assert_cached_part_is_served(mount, www)
    assert_eio((mount / "cold").read_bytes)
    assert_recovers_with_nothing_lost(network, mount, www)
    content = write_file(www / "small", 2 * KIB, version=1)
    wait_until(lambda: (mount / "small").read_bytes() == content, "a change to be seen")


@pytest.mark.parametrize("outage", [Network.refuse, Network.stay_silent, *PORTALS[:2]])
def test_guesses_serve_in_an_outage_and_those_made_in_it_spoil_nothing(
    larderfs, network, www, outage
):
    def cached_bytes(name):
        return int(os.getxattr(mount / "album" / name, "user.larderfs.cached_bytes"))

    files = write_files(www / "album", 12, 20 * KIB)
    names = list(files)
    network.origin.round_trip = FAR_AWAY
    mount = larderfs.mount(network.url, timeout=2)
    for name in names[:3]:
        assert_reads(mount / "album" / name, files[name])
    guessed = names[3:7]
    wait_until(lambda: all(cached_bytes(name) == 20 * KIB for name in guessed), "the guesses")
    outage(network)
    for name in guessed:
        assert_reads(mount / "album" / name, files[name])
    assert larderfs.status(mount)["prefetch"]["files"] > len(guessed)
    assert_eio((mount / "album" / names[7]).read_bytes)
    network.restore()
    assert_same_tree(mount.path, www)
    assert [name for name in guessed if network.origin.traffic().to(f"/album/{name}")] == []


@pytest.mark.parametrize("outage", [Network.drop_packets, Network.stay_silent])
def test_what_is_cached_does_not_wait_for_the_timeout(larderfs, network, www, spawn, outage):
    mount = warm(larderfs, network, www, ttl=0, timeout=3600)
    outage(network)
    assert_cached_part_is_served(mount, www)
    reader = spawn("cat", mount / "cold")
    reader.wait_until_blocked()
    assert spawn("df", mount.path).wait() == 0
    reader.process.terminate()
    assert reader.wait() < 0


@pytest.mark.parametrize("portal", PORTALS + ODD_PORTALS)
def test_a_login_page_within_the_ttl_is_neither_a_file_nor_a_folder(larderfs, network, www, portal):
    mount = warm(larderfs, network, www)
    portal(network)
    assert_cold_part_fails(mount)
    assert "login page" in larderfs.log()
    assert_cached_part_is_served(mount, www)
    assert_recovers_with_nothing_lost(network, mount, www)


@pytest.mark.parametrize(
    "portal, path", [*((portal, "") for portal in PORTALS), (Network.show_login_page, "small")]
)
def test_a_login_page_at_the_first_mount_is_reported(larderfs, network, portal, path):
    portal(network)
    assert "login page" in larderfs.refusal(network.url + path)


@pytest.mark.parametrize("portal", PORTALS[:2])
def test_a_login_page_does_not_end_a_half_read_file(larderfs, network, www, portal):
    content = write_file(www / "long", 6 * MIB)
    mount = larderfs.mount(network.url)
    with open(mount / "long", "rb", buffering=0) as file:
        assert file.read(KIB) == content[:KIB]
        portal(network)
        assert_eio(os.pread, file.fileno(), KIB, 5 * MIB)
        network.restore()
        assert os.pread(file.fileno(), KIB, 5 * MIB) == content[5 * MIB :][:KIB]


@pytest.mark.parametrize("portal", PORTALS[:2])
def test_a_login_page_lends_no_size_to_a_file(larderfs, network, www, portal):
    network.origin.rounded = True
    mount = larderfs.mount(network.url)
    portal(network)
    assert_eio(os.stat, mount / "cold")
    network.restore()
    assert (mount / "cold").stat().st_size == 300 * KIB


@pytest.mark.parametrize("portal", ODD_PORTALS)
def test_a_login_page_of_any_type_leaves_pins_alone(larderfs, network, www, portal):
    mount = larderfs.mount(network.url, ttl=0)
    larderfs.run("pin", mount.path)
    portal(network)
    wait_until(lambda: larderfs.peek(mount)["offline"], "a round of the pins")
    assert_cached_part_is_served(mount, www)
    mount.unmount()
    assert_same_tree(larderfs.mount(network.url, offline=True).path, www)


def test_an_outage_ends_although_the_root_keeps_failing(larderfs, network, www):
    mount = warm(larderfs, network, www, timeout=1)
    network.refuse()
    assert_eio((mount / "cold").read_bytes)
    network.restore()
    network.origin.round_trip = 0.5
    network.origin.fail("/", 500)
    wait_until(lambda: len(network.origin.traffic().to("/")) > 1, "a probe to be answered")
    assert_reads(mount / "cold", (www / "cold").read_bytes())


def test_a_refused_mount_says_how_to_reach_what_is_cached(larderfs, network, www):
    warm(larderfs, network, www).unmount()
    network.origin.fail(None, 403)
    assert "-o offline" in larderfs.refusal(network.url)
    assert_cached_part_is_served(larderfs.mount(network.url, offline=True), www)


def test_a_login_page_that_links_to_a_known_name_replaces_no_listing(larderfs, network, www):
    write_file(www / "terms.html", KIB)
    mount = warm(larderfs, network, www, ttl=0)
    network.show_login_page()
    assert_cached_part_is_served(mount, www)


def test_a_login_page_with_no_form_is_not_a_folder(larderfs, network):
    mount = larderfs.mount(network.url)
    network.origin.page(None, links_page("accept", "terms.html"))
    assert_eio(os.listdir, mount / "unvisited")


def test_a_login_page_that_fails_tls_loses_nothing(larderfs, serve, network, www, scratch):
    server = serve("nginx-tls")
    mount = warm(larderfs, server, www, ca_file=server.ca_file, ttl=0)
    server.stop()
    server.certificate = make_certificate(scratch / "portal")
    server.ca_file = server.certificate.path
    server.start()
    assert_cold_part_fails(mount)
    assert_cached_part_is_served(mount, www)
    assert "certificate" in larderfs.log()


def test_a_real_page_that_changes_is_not_taken_for_a_login_page(larderfs, origin, www):
    origin.hook(
        "/page.html", lambda request, reply: reply.headers.update({"Content-Type": "text/html"})
    )
    old = write_file(www / "page.html", 700)
    mount = larderfs.mount(origin.url, ttl=0)
    assert_reads(mount / "page.html", old)
    assert_reads(mount / "page.html", write_file(www / "page.html", 800, version=1))


def test_offline_serves_what_is_cached_and_never_connects(larderfs, network, www):
    warm(larderfs, network, www).unmount()
    network.restore()
    mount = larderfs.mount(network.url, offline=True, ttl=0, timeout=3600)
    assert_cached_part_is_served(mount, www)
    assert_cold_part_fails(mount)
    mount.unmount()
    assert network.origin.connections == []


def test_offline_serves_the_cached_part_of_a_file(larderfs, origin, www):
    content = write_file(www / "file", 6 * MIB)
    mount = larderfs.mount(origin.url)
    with open(mount / "file", "rb", buffering=0) as file:
        file.read(KIB)
    mount.unmount()
    with open(larderfs.mount(origin.url, offline=True, ttl=0) / "file", "rb", buffering=0) as file:
        assert file.read(KIB) == content[:KIB]
        assert_eio(os.pread, file.fileno(), KIB, 5 * MIB)


def test_offline_with_no_cache_is_refused(larderfs, origin):
    assert "offline" in larderfs.refusal(origin.url, offline=True)
    assert origin.connections == []


@pytest.mark.parametrize("name, step", [("file", BLOCK), ("film.mp4", 8 * BLOCK)])
def test_metered_fetches_only_what_is_read(larderfs, origin, www, name, step):
    """The film is read in jumps, or a slow test would look like a player."""
    content = write_file(www / name, 9 * MIB)
    mount = larderfs.mount(origin.url, metered=True)
    with open(mount / name, "rb", buffering=0) as file:
        # The kernel's own read-ahead cannot be told from reading.
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
        for offset in range(0, 16 * step, step):
            assert os.pread(file.fileno(), BLOCK, offset) == content[offset : offset + BLOCK]
    mount.unmount()
    assert origin.traffic().downloaded() == MIB


def test_metered_keeps_a_buffer_for_a_playing_stream(larderfs, origin, www):
    write_file(www / "film.mp4", 9 * MIB)
    mount = larderfs.mount(origin.url, metered=True)
    with open(mount / "film.mp4", "rb", buffering=0) as file:
        declare(file, bitrate=800_000)
        wait_until(lambda: origin.traffic().downloaded() > 2 * BLOCK, "read-ahead with no read")
    mount.unmount()
    assert origin.traffic().downloaded() < 9 * MIB


def test_metered_asks_for_no_size_ahead_of_need(larderfs, origin, www):
    names = list(write_files(www, 20, 12_345))
    origin.rounded = True
    mount = larderfs.mount(origin.url, metered=True)
    assert [(mount / name).stat().st_size for name in names[:5]] == [12_345] * 5
    mount.unmount()
    assert [request.path[1:] for request in origin.traffic().to_files()] == names[:5]


@pytest.mark.parametrize("kind, rate", [("nginx", "1M"), ("nginx-tls", "8mbit")])
def test_max_rate_caps_all_readers_together(larderfs, serve, www, spawn, kind, rate):
    files = write_files(www, 4, 512 * KIB)
    server = serve(kind)
    mount = larderfs.mount(server.url, ca_file=server.ca_file, max_rate=rate)
    start = monotonic()
    readers = {name: spawn("cat", mount / name) for name in files}
    assert {name: reader.output() for name, reader in readers.items()} == files
    assert monotonic() - start > 1.5  # of 2 s, less the burst that is allowed


def test_waiting_for_max_rate_is_not_a_timeout(larderfs, nginx, www):
    content = write_file(www / "file", 250 * KIB)
    assert_reads(larderfs.mount(nginx.url, max_rate="100K", timeout=1) / "file", content)


def test_queueing_behind_max_rate_is_not_a_timeout(larderfs, nginx, www, spawn):
    """One packet is several timeouts' worth, and the second reader waits for the connection."""
    files = write_files(www, 2, 24 * KIB)
    mount = larderfs.mount(nginx.url, max_rate="8K", max_connections=1, timeout=1)
    readers = {name: spawn("cat", mount / name) for name in files}
    assert {name: reader.output() for name, reader in readers.items()} == files


def test_a_scanner_of_heads_and_tails_fetches_little_and_once(larderfs, origin, www):
    films = {name: write_file(www / name, 9 * MIB) for name in ("a.mkv", "b.mp4", "c.iso")}
    mount = larderfs.mount(origin.url)

    def scan():
        for name, content in films.items():
            with open(mount / name, "rb", buffering=0) as file:
                assert file.read(16 * KIB) == content[: 16 * KIB]
                file.seek(-16 * KIB, os.SEEK_END)
                assert file.read(16 * KIB) == content[-16 * KIB :]

    for _ in range(3):
        scan()
    mount.unmount()
    assert origin.traffic().downloaded() <= len(films) * 512 * KIB
    origin.forget()
    mount = larderfs.mount(origin.url)
    scan()
    assert origin.traffic().downloaded() == 0


@pytest.fixture
def small_disk(scratch, resources):
    path = scratch / "disk"
    path.mkdir()
    if os.geteuid() != 0:
        pytest.skip("mounting a tmpfs needs root")
    run("mount", "-t", "tmpfs", "-o", "size=2m", "tmpfs", path)
    resources.callback(run, "umount", "--lazy", path)
    return path


def fill(disk):
    with open(disk / "ballast", "ab", buffering=0) as file, pytest.raises(OSError) as failure:
        while True:
            file.write(bytes(BLOCK))
    assert failure.value.errno == errno.ENOSPC


@pytest.mark.parametrize("when", ["by-the-cache", "while-mounted", "before-a-remount"])
def test_reads_go_on_when_the_disk_is_full(larderfs, nginx, www, small_disk, when):
    kept = write_file(www / "kept", 100 * KIB)
    write_files(www / "sub", 4, 300 * KIB)
    write_file(www / "film.mp4", 10 * MIB)
    options = {"cache_dir": small_disk / "cache", "cache_size": "100M"}
    mount = larderfs.mount(nginx.url, **options)
    assert_reads(mount / "kept", kept)
    if when == "before-a-remount":
        mount.unmount()
    if when != "by-the-cache":
        fill(small_disk)
    if when == "before-a-remount":
        mount = larderfs.mount(nginx.url, **options)
    assert_same_tree(mount.path, www)
    mount.unmount()
    run("mount", "-o", "remount,size=64m", small_disk)
    mount = larderfs.mount(nginx.url, **options)
    assert_same_tree(mount.path, www)
    mount.unmount()
    nginx.forget()
    assert_same_tree(larderfs.mount(nginx.url, **options).path, www)
    assert nginx.traffic().downloaded() == 0


def flip_bits(index, seed):
    """Only among bytes in use: most of a small index is zeros that nothing reads."""
    content = bytearray(index.read_bytes())
    generator = random.Random(seed)
    for offset in generator.sample([at for at, byte in enumerate(content) if byte], 1 + seed):
        content[offset] ^= 1 << generator.randrange(8)
    index.write_bytes(content)


def overwrite(index, start):
    content = index.read_bytes()
    index.write_bytes(content[:start] + random.Random(0).randbytes(len(content) - start))


DAMAGE = {
    "garbage": lambda index: overwrite(index, 0),
    "garbage-after-the-schema": lambda index: overwrite(index, 4096),
    "truncated": lambda index: os.truncate(index, index.stat().st_size // 2 + 1),
    "emptied": lambda index: os.truncate(index, 0),
    "deleted": os.unlink,
    "garbage-log": lambda index: index.with_name("index.db-wal").write_bytes(b"\x37" * 50_000),
}


@pytest.fixture
def filled(larderfs, nginx, www):
    """The index of a cache that holds the whole tree."""
    write_files(www / "sub", 10, 70 * KIB)
    mount = larderfs.mount(nginx.url)
    assert_same_tree(mount.path, www)
    mount.unmount()
    return larderfs.cache_dir / "index.db"


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_index_is_replaced_without_help(larderfs, nginx, www, filled, damage):
    DAMAGE[damage](filled)
    mount = larderfs.mount(nginx.url)
    assert_same_tree(mount.path, www)
    mount.unmount()
    assert len(os.listdir(larderfs.cache_dir / "data")) == 10
    assert_same_tree(larderfs.mount(nginx.url, offline=True).path, www)


def test_flipped_bits_in_the_index_never_give_a_wrong_byte(larderfs, nginx, www, scratch, filled):
    for seed in range(6):
        cache_dir = shutil.copytree(larderfs.cache_dir, scratch / f"cache-of-seed-{seed}")
        flip_bits(cache_dir / filled.name, seed)
        mount = larderfs.mount(nginx.url, cache_dir=cache_dir)
        assert_same_tree(mount.path, www)
        mount.unmount()


@contextmanager
def watching_reads(folder):
    """Yields a function that tells whether the folder, or a file in it, has been read."""
    libc = ctypes.CDLL(None)
    with open(libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC), "rb", buffering=0) as events:
        assert libc.inotify_add_watch(events.fileno(), os.fsencode(folder), IN_ACCESS) >= 0
        yield lambda: bool(events.read(BLOCK))


def test_a_mount_reads_none_of_thousands_of_cached_files(larderfs, nginx, www, scratch):
    count = 2000
    content = write_file(scratch / "original", 100)
    for number in range(count):
        os.link(scratch / "original", www / str(number))
    mount = larderfs.mount(nginx.url)
    assert all((mount / str(number)).read_bytes() == content for number in range(count))
    mount.unmount()
    nginx.forget()
    with watching_reads(larderfs.cache_dir / "data") as was_read:
        mount = larderfs.mount(nginx.url)
        assert larderfs.status(mount)["objects"] == count
        assert not was_read()
        assert_reads(mount / str(count - 1), content)
        assert was_read()
    assert nginx.traffic().to_files() == []


@pytest.mark.parametrize("path", ["/", "/small"])
def test_a_login_page_that_ends_before_it_is_checked_is_not_believed(larderfs, network, www, path):
    mount = warm(larderfs, network, www, ttl=0)
    pending = [True]
    network.origin.hook(path, _login_page, when=lambda request: pending and pending.pop())
    assert_cached_part_is_served(mount, www)
    assert not pending
    assert_recovers_with_nothing_lost(network, mount, www)
