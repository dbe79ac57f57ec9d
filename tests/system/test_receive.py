"""What a receiver does with a miss, and with a cache that is too small."""

import errno
import json
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import KIB, MIB
from harness.air import Air
from harness.space import sample
from harness.trees import OLD, assert_reads, assert_same_tree, write_file, write_files
from harness.waiting import wait_until

# Megabytes take minutes, so only the origin can end a wait.
CRAWL = "200kbit"


@pytest.fixture
def air(larderfs, lan, scratch):
    return Air(larderfs, lan, scratch)


@pytest.fixture
def online(air, lan_nginx):
    """The same, where the broadcast's URL can be reached."""
    air.url = lan_nginx.url
    return air


def tuned(air, **options):
    mount = air.mount(**options)
    air.wait_for(mount, lambda s: s["live"], "the catalogue")
    return mount


def cached(mount, names):
    return {
        n
        for n in names
        if int(os.getxattr(mount / n, "user.larderfs.cached_bytes")) == (mount / n).stat().st_size
    }


def test_a_miss_asks_the_origin_if_that_is_sooner(online, lan_nginx, www):
    files = write_files(www, 8, MIB)
    online.cast(www, rate=CRAWL)
    assert_reads(tuned(online) / "file007", files["file007"])
    assert lan_nginx.traffic().downloaded() == MIB


def test_a_miss_waits_for_the_broadcast_if_that_is_sooner(online, lan_nginx, www):
    files = write_files(www, 30, 100 * KIB)
    online.cast(www)
    mount = tuned(online, max_rate="8kbit", cache_size="1M")
    for name in ("file029", "file020", "file011"):
        assert_reads(mount / name, files[name])
    assert lan_nginx.traffic() == []


def test_the_broadcast_completes_guessed_files_and_ends_the_guessing(
    larderfs, air, lan_far, lan_nginx, www
):
    def read_openings(names):
        for name in names:
            with open(mount / name, "rb", buffering=0) as file:
                assert file.read(100) == files[name][:100]

    files = write_files(www, 16, 300 * KIB)
    air.url = lan_far.url
    mount = air.mount()
    read_openings(list(files)[:3])
    wait_until(lambda: lan_nginx.traffic().to("/file006"), "the guesses")
    guesses = larderfs.status(mount)["prefetch"]["files"]
    assert guesses > 0
    crawling = air.cast(www, rate=CRAWL)
    air.wait_for(mount, lambda s: s["live"], "the catalogue")
    read_openings(list(files)[7:12])
    assert larderfs.status(mount)["prefetch"]["files"] == guesses
    crawling.stop()
    air.cast(www)
    air.wait_until_whole(mount)
    lan_nginx.stop()
    assert_same_tree(mount.path, www)


def test_a_miss_waits_for_the_hashes_too_if_that_is_sooner(online, lan_nginx, www, spawn):
    content = write_file(www / "file", 100 * KIB)
    host = online.lan.host()
    host.filter(f"meta l4proto udp @th,{8 * (8 + 5)},8 1 drop")  # by the packet's `part`
    online.cast(www)
    mount = tuned(online, host=host, max_rate="8kbit")
    reader = spawn("cat", mount / "file")
    online.wait_for(mount, lambda s: s["wanted"], "a wanted file")
    host.filter()
    assert reader.output() == content
    assert lan_nginx.traffic() == []


@pytest.mark.parametrize("mode, size", [("metered", "1G"), ("offline", "1G"), ("offline", "3M")])
def test_a_miss_waits_interruptibly_and_status_says_how_long(
    larderfs, online, lan_nginx, www, spawn, mode, size
):
    write_files(www, 8, MIB)
    online.cast(www, rate=CRAWL)
    mount = tuned(online, timeout=0.2, cache_size=size, **{mode: True})
    reader = spawn(
        "perl",
        "-e",
        "$SIG{TERM} = sub {exit 7}; open F, shift and sysread F, $_, 1",
        mount / "file006",
    )
    status = online.wait_for(mount, lambda s: s["wanted"], "a wanted file")
    [wanted] = status["wanted"]
    assert wanted["path"] == "file006"
    assert wanted["due_s"] == pytest.approx(status["cycle_s"] * 6 / 8, abs=30)
    path = json.loads(larderfs.run("status", "--json", mount / "file002").stdout)
    assert path["due_s"] == pytest.approx(status["cycle_s"] * 2 / 8, abs=30)
    assert "file006, due in" in larderfs.run("status", mount.path).stdout
    online.wait_until_heard(mount, 10)
    assert reader.process.poll() is None
    reader.process.terminate()
    assert reader.wait() == 7
    online.wait_for(mount, lambda s: not s["wanted"], "the wait to end")
    assert lan_nginx.traffic() == []


def test_a_waiting_read_turns_to_the_origin_when_it_may(larderfs, online, www, spawn):
    files = write_files(www, 8, MIB)
    online.cast(www, rate=CRAWL)
    mount = tuned(online, metered=True)
    reader = spawn("cat", mount / "file007")
    online.wait_for(mount, lambda s: s["wanted"], "a wanted file")
    larderfs.run("set", mount.path, "metered=no")
    assert reader.output() == files["file007"]


def test_a_waiting_read_fails_when_the_sender_has_gone_too(air, www):
    write_files(www, 8, MIB)
    sender = air.cast(www, rate="1mbit")
    mount = tuned(air, timeout=1)
    with ThreadPoolExecutor() as pool, pytest.raises(OSError) as failure:
        reading = pool.submit((mount / "file007").read_bytes)
        air.wait_for(mount, lambda s: s["wanted"], "a wanted file")
        sender.stop()
        reading.result()
    assert failure.value.errno == errno.EIO
    assert len(os.listdir(mount.path)) == 8


@pytest.mark.parametrize("same_bytes", [True, False])
def test_the_origins_bytes_are_judged_by_the_catalogues_hashes(
    online, lan_nginx, www, scratch, same_bytes
):
    write_file(scratch / "sent/a", 2 * MIB)
    content = write_file(scratch / "sent/z", 200 * KIB)
    write_file(www / "z", 200 * KIB, version=0 if same_bytes else 1, mtime=OLD + same_bytes)
    online.cast(scratch / "sent", rate="8mbit")
    mount = online.mount()
    online.wait_for(mount, lambda s: s["cached_bytes"], "the hashes")
    assert_reads(mount / "z", content)
    assert lan_nginx.traffic().to("/z")
    assert (online.larderfs.status(mount)["bytes_by_source"]["origin"] > 0) == same_bytes


@pytest.mark.parametrize("size", [200 * KIB, 300 * KIB])
def test_a_file_changed_since_the_catalogue_comes_from_the_origin(online, www, size):
    write_file(www / "a", 8 * MIB)
    write_file(www / "z", 200 * KIB)
    online.cast(www, rate="2mbit")
    mount = online.mount()
    serial = online.wait_for(mount, lambda s: s["cached_bytes"], "the hashes")["serial"]
    assert_reads(mount / "z", write_file(www / "z", size, version=1))
    assert online.status(mount)["serial"] == serial


def test_the_origins_newer_file_outlasts_a_catalogue_that_lags(online, lan_nginx, www, scratch):
    for folder in (www, scratch / "lagging"):
        write_file(folder / "a", 512 * KIB)
        write_file(folder / "z", 200 * KIB)
    online.cast(scratch / "lagging", rate="2mbit")
    mount = online.mount()
    serial = online.wait_for(mount, lambda s: s["cached_bytes"], "the hashes")["serial"]
    new = write_file(www / "z", 200 * KIB, version=1)
    assert_reads(mount / "z", new)
    write_file(scratch / "lagging/b", KIB)
    online.wait_for(mount, lambda s: s["serial"] > serial and s["cached_files"] >= 2, "the news")
    lan_nginx.forget()
    assert_reads(mount / "z", new)
    assert lan_nginx.traffic().downloaded() == 0


def test_what_came_from_the_origin_stays_unless_the_broadcast_differs(larderfs, online, www):
    write_files(www, 3, 300 * KIB)
    mount = online.mount()
    assert_same_tree(mount.path, www)
    changed = write_file(www / "file001", 300 * KIB, version=1)
    online.cast(www)
    assert online.wait_until_whole(mount)["received_bytes"] == 300 * KIB
    assert_reads(mount / "file001", changed)


@pytest.mark.parametrize("policy", ["pix", "pt", "cb-pt", "rib-pt", "rib-pt2"])
def test_a_small_cache_keeps_its_limit_and_still_reads_everything(air, www, policy):
    files = write_files(www, 12, 400 * KIB)
    files["huge"] = write_file(www / "huge", 3 * MIB)
    air.cast(www, rate="80mbit")
    mount = tuned(air, cache_size="2M", receive_policy=policy)
    for name in ["file009", "file002", "huge", "file009", "file011", "file002"]:
        assert_reads(mount / name, files[name])
        assert sample(mount) <= 2 * MIB


def test_what_the_reader_favours_is_kept_and_remembered(larderfs, air, www):
    files = write_files(www, 20, 200 * KIB)
    favourites = {"file017", "file011"}
    air.cast(www, rate="80mbit")
    mount = tuned(air, cache_size="2M", receive_policy="pix")
    for name in [*favourites] * 3 + ["file019", "file015", "file013", "file009", "file007"]:
        assert_reads(mount / name, files[name])
    larderfs.run("evict", mount.path)
    mount.unmount()
    mount = tuned(air, cache_dir=mount.cache_dir, cache_size="1200K", receive_policy="pix")
    wait_until(lambda: cached(mount, files) >= favourites, "the favourites to come unasked")
    assert len(cached(mount, files)) < 6


def test_rib_pt_fetches_what_usually_comes_next(larderfs, air, www):
    files = write_files(www, 20, 200 * KIB)
    air.cast(www, rate="80mbit")
    mount = tuned(air, cache_size="1500K", receive_policy="rib-pt")
    assert_reads(mount / "file015", files["file015"])
    # The reader thinks for two cycles.
    air.wait_until_heard(mount, 2 * 20 * 170)
    assert_reads(mount / "file018", files["file018"])
    wait_until(
        lambda: larderfs.run("evict", mount / "file018") and not cached(mount, ["file018"]),
        "an eviction",
    )

    def follows():
        """It is worth keeping only from its last turn before the reader should want it."""
        assert_reads(mount / "file015", files["file015"])
        late = air.status(mount)["packets"] + 3 * 20 * 170
        while not cached(mount, ["file018"]):
            if air.wait_until_heard(mount, 100)["packets"] > late:
                return False
        return True

    wait_until(follows, "the successor to come unasked")


def test_a_pin_is_filled_and_kept_current_from_the_air(larderfs, air, www):
    files = write_files(www, 20, 200 * KIB)
    air.cast(www, rate="80mbit")
    mount = tuned(air, cache_size="2M", offline=True)
    larderfs.run("pin", mount / "file019")
    serial = air.status(mount)["serial"]
    files["file019"] = write_file(www / "file019", 300 * KIB, version=1)
    air.wait_for(mount, lambda s: s["serial"] > serial, "the new catalogue")
    wait_until(
        lambda: 300 * KIB < larderfs.peek(mount)["pinned_bytes"] < 400 * KIB,
        "the new version alone",
    )
    for name in ("file010", "file012", "file014", "file016", "file019"):
        assert_reads(mount / name, files[name])
    assert os.getxattr(mount / "file019", "user.larderfs.pinned") == b"1"


def test_without_the_catalogue_a_partial_file_is_not_completed_from_the_origin(
    larderfs, online, www, scratch
):
    write_file(scratch / "sent/file", 4 * MIB)
    content = write_file(www / "file", 4 * MIB, version=1, mtime=OLD)
    receiver = online.receive()
    sender = online.cast(scratch / "sent", rate="2mbit")
    online.wait_for(receiver, lambda s: s["cached_bytes"], "a start")
    sender.stop()
    receiver.stop()
    assert_reads(larderfs.mount(online.url, cache_dir=receiver.cache_dir) / "file", content)
