"""pin, unpin, fetch and evict, and what status and the extended attributes say of a path."""

import json
import os
import pty
import re
import shutil
import sqlite3
import subprocess
import tempfile
from contextlib import closing

import pytest

from harness import BLOCK, FAR_AWAY, KIB, MIB
from harness.origin import past_the_start
from harness.processes import run
from harness.space import watching_space
from harness.trees import OLD, assert_reads, assert_same_tree, digest, write_file, write_files
from harness.waiting import wait_until


def attribute(path, name):
    return int(os.getxattr(path, f"user.larderfs.{name}"))


def described(larderfs, path):
    return json.loads(larderfs.run("status", path, "--json").stdout)


def failure(larderfs, *arguments):
    result = larderfs.run(*arguments, check=False)
    assert result.returncode == 1 and len(result.stderr.splitlines()) == 1, result.stderr
    return result.stderr


def make_album(www):
    write_files(www / "al bum/disc 1", 8, 100 * KIB)
    write_file(www / "al bum/film \udce9.mp4", 9 * MIB)
    write_file(www / "al bum/empty", 0)
    (www / "al bum/nothing").mkdir()


@pytest.mark.parametrize("kind", ["nginx", "apache-fancy"])
def test_a_pinned_folder_outlasts_other_reads_a_crash_and_the_network(larderfs, serve, www, kind):
    make_album(www)
    others = write_files(www / "other", 12, MIB) | {
        "large": write_file(www / "other/large", 20 * MIB)
    }
    server = serve(kind)
    mount = larderfs.mount(server.url, cache_size="16M", ttl=0)
    assert "10 files" in larderfs.run("pin", mount / "al bum").stdout
    with watching_space(mount, interval=0.02) as samples:
        for name, content in others.items():
            assert_reads(mount / "other" / name, content)
    assert max(samples) <= 16 * MIB
    assert larderfs.peek(mount)["pins"] == ["al bum"]
    mount.crash()
    server.stop()
    mount = larderfs.mount(server.url, cache_size="16M", ttl=0)
    assert_same_tree(mount / "al bum", www / "al bum")


def test_a_pin_completes_guessed_files_and_later_guesses_leave_it_alone(larderfs, origin, www):
    album = write_files(www / "album", 8, 400 * KIB)
    others = write_files(www / "other", 40, 200 * KIB)
    origin.round_trip = FAR_AWAY
    mount = larderfs.mount(origin.url, cache_size="6M")
    for name in list(album)[:3]:
        with open(mount / "album" / name, "rb", buffering=0) as file:
            assert file.read(100) == album[name][:100]
    wait_until(lambda: attribute(mount / "album/file003", "cached_bytes"), "a guessed opening")
    assert larderfs.status(mount)["prefetch"]["files"] > 0
    assert "8 files" in larderfs.run("pin", mount / "album").stdout
    with watching_space(mount, interval=0.02) as samples:
        for name, content in others.items():
            assert_reads(mount / "other" / name, content)
    assert max(samples) <= 6 * MIB
    assert larderfs.right_guesses(mount) > 0
    mount.unmount()
    mount = larderfs.mount(origin.url, cache_size="6M", offline=True)
    assert_same_tree(mount / "album", www / "album")


@pytest.mark.parametrize("damage", ["garbage", "emptied", "deleted", "cut"])
def test_pins_and_their_bytes_survive_a_damaged_index(larderfs, nginx, www, damage):
    make_album(www)
    content = write_file(www / "loose", MIB)
    mount = larderfs.mount(nginx.url)
    larderfs.run("pin", mount / "al bum")
    assert_reads(mount / "loose", content)
    mount.unmount()
    index = mount.cache_dir / "index.db"
    sound = index.read_bytes()
    index.unlink()
    if damage != "deleted":
        index.write_bytes(
            {"garbage": b"x" * len(sound), "emptied": b"", "cut": sound[:9000]}[damage]
        )
    mount = larderfs.mount(nginx.url, offline=True)
    assert_same_tree(mount / "al bum", www / "al bum")
    assert attribute(mount / "al bum", "pinned") == 1
    assert len(list((mount.cache_dir / "data").iterdir())) == 9


@pytest.mark.parametrize("command", ["pin", "fetch"])
def test_what_cannot_fit_is_refused_with_the_numbers(larderfs, nginx, www, command):
    write_file(www / "first", 5 * MIB)
    write_files(www / "second", 4, MIB)
    mount = larderfs.mount(nginx.url, cache_size="8M")
    larderfs.run("pin", mount / "first")
    nginx.forget()
    assert re.search(
        r"needs 4\.\d MiB, and 2\.\d MiB is available .* 8\.0 MiB, with 5\.0 MiB pinned",
        failure(larderfs, command, mount / "second"),
    )
    assert nginx.traffic().downloaded() == 0
    assert larderfs.peek(mount)["pins"] == ["first"]
    assert "pinned" in failure(larderfs, "set", mount.path, "cache_size=4M")
    mount.unmount()
    assert "5.0 MiB that is pinned" in larderfs.refusal(nginx.url, cache_size="4M")


@pytest.mark.parametrize("command", ["pin", "fetch"])
def test_an_interrupted_command_resumes_where_it_was(
    larderfs, origin, www, spawn, program, command
):
    content = write_file(www / "file", 24 * MIB)
    gate = origin.stall("/file", when=lambda request: request.offset > 8 * MIB)
    mount = larderfs.mount(origin.url, metered=True)
    job = spawn(program, command, mount / "file")
    gate.wait_for()
    wait_until(lambda: attribute(mount / "file", "cached_bytes") > 8 * MIB, "the first part")
    job.close()
    mount.unmount()
    origin.behave()
    mount = larderfs.mount(origin.url, metered=True)
    origin.forget()
    larderfs.run(command, mount / "file")
    assert 0 < origin.traffic().downloaded() <= 16 * MIB
    assert attribute(mount / "file", "pinned") == (command == "pin")
    assert (larderfs.peek(mount)["pinned_bytes"] > 0) == (command == "pin")
    larderfs.run("set", mount.path, "offline")
    assert_reads(mount / "file", content)


def test_a_pin_cut_short_by_a_crash_is_completed_by_the_next_mount(
    larderfs, origin, www, spawn, program
):
    write_file(www / "file", 4 * MIB)
    gate = origin.stall("/file", when=past_the_start)
    mount = larderfs.mount(origin.url)
    spawn(program, "pin", mount / "file")
    gate.wait_for()
    wait_until((mount.cache_dir / "pins").exists, "the pin to be saved")
    mount.crash()
    origin.behave()
    mount = larderfs.mount(origin.url)
    wait_until(lambda: attribute(mount / "file", "cached_bytes") == 4 * MIB, "the rest")


@pytest.mark.parametrize("new_size", [3 * MIB, 4 * MIB])
@pytest.mark.parametrize("ttl", [0, 1])
def test_the_old_version_stays_until_the_new_one_is_whole(larderfs, origin, www, new_size, ttl):
    old = write_file(www / "file", 3 * MIB)
    mount = larderfs.mount(origin.url, ttl=ttl)
    larderfs.run("pin", mount / "file")
    gate = origin.stall("/file", when=past_the_start)
    new = write_file(www / "file", new_size, version=1)
    gate.wait_for()
    for remount in (False, True):
        if remount:
            mount.unmount()
            mount = larderfs.mount(origin.url, ttl=ttl)
        with open(mount / "file", "rb") as file:
            assert digest(file.read()) == digest(old)
            assert os.fstat(file.fileno()).st_mtime < (www / "file").stat().st_mtime - 60
        assert described(larderfs, mount / "file")["stale"]
    origin.behave()
    wait_until(lambda: (mount / "file").read_bytes() == new, "the new version")
    wait_until(lambda: len(list((mount.cache_dir / "data").iterdir())) == 1, "the old one to go")
    assert abs((mount / "file").stat().st_mtime - (www / "file").stat().st_mtime) < 60


def test_a_pinned_folder_gains_new_files_and_lets_go_of_removed_ones(larderfs, nginx, www):
    write_file(www / "sub/old", 2 * MIB)
    mount = larderfs.mount(nginx.url, ttl=1)
    larderfs.run("pin", mount / "sub")
    content = write_file(www / "sub/deep/new", MIB)
    (www / "sub/old").unlink()
    wait_until(lambda: MIB <= larderfs.peek(mount)["pinned_bytes"] < 1.5 * MIB, "the pin to follow")
    larderfs.run("set", mount.path, "offline")
    assert_reads(mount / "sub/deep/new", content)


def test_a_cached_file_is_served_offline_although_its_listing_has_moved_on(larderfs, serve, www):
    for kind in ("nginx", "nginx-rounded"):
        old = write_file(www / "file", MIB)
        server = serve(kind)
        mount = larderfs.mount(server.url, ttl=0)
        assert_reads(mount / "file", old)
        write_file(www / "file", 2 * MIB, version=1)
        os.listdir(mount.path)
        server.stop()
        assert_reads(mount / "file", old)
        assert attribute(mount / "file", "stale") == 1
        mount.unmount()


def test_unpin_and_evict_free_what_they_name_and_no_more(larderfs, nginx, www):
    files = write_files(www / "a", 3, MIB)
    write_file(www / "ab", MIB)
    mount = larderfs.mount(nginx.url)
    larderfs.run("pin", mount / "a")
    larderfs.run("fetch", mount / "ab")
    assert_reads(mount / "a/file000", files["file000"])
    assert "3 pinned" in failure(larderfs, "evict", mount / "a")
    assert "folder above" in failure(larderfs, "unpin", mount / "a/file000")
    larderfs.run("unpin", mount / "a")
    assert described(larderfs, mount / "a") == {
        "path": "a",
        "type": "folder",
        "cached_bytes": 3 * MIB,
        "pinned": False,
    }
    assert "3 files" in larderfs.run("evict", mount / "a").stdout
    assert len(list((mount.cache_dir / "data").iterdir())) == 1
    assert attribute(mount / "ab", "cached_bytes") == MIB
    nginx.forget()
    assert_reads(mount / "a/file000", files["file000"])
    assert nginx.traffic().downloaded() == MIB


def test_a_pin_on_a_path_that_has_gone_can_be_removed(larderfs, nginx, www):
    write_file(www / "sub/file", KIB)
    mount = larderfs.mount(nginx.url, ttl=0)
    larderfs.run("pin", mount / "sub/file")
    (www / "sub").rename(www / "moved")
    assert "1 pin" in larderfs.run("unpin", mount / "sub/file").stdout
    assert larderfs.peek(mount)["pins"] == []


@pytest.mark.parametrize("kind", ["nginx", "python"])
def test_the_whole_mount_of_a_single_file_can_be_pinned(larderfs, serve, www, kind):
    content = write_file(www / "disc.iso", 5 * MIB)
    url = serve(kind).url + "disc.iso"
    mount = larderfs.mount(url, cache_size="8M")
    larderfs.run("pin", mount.path)
    mount.unmount()
    assert_reads(larderfs.mount(url, cache_size="8M", offline=True) / "disc.iso", content)


def test_a_file_that_fails_is_named_and_the_others_are_still_fetched(larderfs, origin, www):
    write_files(www, 10, KIB)
    origin.fail("/file003", 403)
    mount = larderfs.mount(origin.url)
    assert "file003" in failure(larderfs, "fetch", mount.path)
    assert larderfs.peek(mount)["objects"] == 9
    assert "not in a larderfs mount" in failure(larderfs, "pin", www)
    assert "No such file" in failure(larderfs, "pin", mount / "missing")


def test_status_and_attributes_show_how_much_of_a_file_is_cached(larderfs, nginx, www):
    write_file(www / "film.mp4", 10 * MIB)
    mount = larderfs.mount(nginx.url, metered=True)
    path = mount / "film.mp4"
    with open(path, "rb", buffering=0) as file:
        file.read(3 * BLOCK)
    assert described(larderfs, path) == {
        "path": "film.mp4",
        "type": "file",
        "size": 10 * MIB,
        "cached_bytes": 3 * BLOCK,
        "pinned": False,
        "stale": False,
    }
    assert larderfs.run("status", path).stdout.splitlines() == [
        "film.mp4: 192.0 KiB of 10.0 MiB cached (1%), not pinned",
        f"  [#+{'.' * 58}]",
    ]
    assert {name: os.getxattr(path, name) for name in os.listxattr(path)} == {
        "user.larderfs.cached_bytes": b"196608",
        "user.larderfs.pinned": b"0",
        "user.larderfs.stale": b"0",
    }


def test_a_terminal_shows_progress_with_the_rate_and_the_time_left(larderfs, nginx, www, program):
    write_file(www / "file", 8 * MIB)
    mount = larderfs.mount(nginx.url, max_rate="1M")
    ours, theirs = pty.openpty()
    with subprocess.Popen([program, "fetch", mount / "file"], stderr=theirs) as fetch:
        os.close(theirs)
        shown = b""
        while not re.search(rb"\d+% [\d.]+ \w+ of 8\.0 MiB, [\d.]+ \w+/s, \d+:\d\d left", shown):
            shown += os.read(ours, 4096)
        fetch.kill()
    os.close(ours)
    wait_until(
        lambda: larderfs.peek(mount)["pinned_bytes"] == 0, "the fetch to end with its client"
    )
    assert attribute(mount / "file", "cached_bytes") < 8 * MIB


def test_a_file_that_was_read_with_no_room_can_be_pinned_once_there_is(larderfs, nginx, www):
    write_file(www / "filler", 7 * MIB)
    content = write_file(www / "file", 3 * MIB)
    mount = larderfs.mount(nginx.url, cache_size="8M")
    larderfs.run("pin", mount / "filler")
    with open(mount / "file", "rb") as held:
        assert digest(held.read()) == digest(content)
        larderfs.run("unpin", mount / "filler")
        larderfs.run("pin", mount / "file")
    assert attribute(mount / "file", "cached_bytes") == len(content)


def test_a_removed_file_makes_room_for_its_successor(larderfs, nginx, www):
    write_file(www / "sub/first", 5 * MIB)
    mount = larderfs.mount(nginx.url, cache_size="8M", ttl=1)
    larderfs.run("pin", mount / "sub")
    write_file(www / "sub/second", 4 * MIB)
    (www / "sub/first").unlink()
    wait_until(lambda: 4 * MIB <= larderfs.peek(mount)["pinned_bytes"] < 5 * MIB, "the swap")


def test_pinning_an_outdated_copy_gets_the_new_version(larderfs, nginx, www):
    old = write_file(www / "file", 5 * MIB)
    mount = larderfs.mount(nginx.url, cache_size="8M", ttl=0)
    assert_reads(mount / "file", old)
    new = write_file(www / "file", 6 * MIB, version=1)
    larderfs.run("pin", mount / "file")
    assert_reads(mount / "file", new)


def pinned_on_disk(mount):
    """{name: whether the index has it as pinned}. Reads a copy, to leave the log unreplayed."""
    with tempfile.TemporaryDirectory() as folder:
        for path in mount.cache_dir.glob("index.db*"):
            shutil.copy(path, folder)
        with closing(sqlite3.connect(f"{folder}/index.db")) as index:
            rows = index.execute("SELECT url, pinned FROM objects")
            return {url.rpartition("/")[2]: bool(pinned) for url, pinned in rows}


def test_a_fetch_cut_short_by_a_crash_leaves_nothing_pinned(larderfs, origin, www, spawn, program):
    write_file(www / "small", KIB)
    write_file(www / "large", 4 * MIB)
    origin.stall("/large", when=past_the_start)
    mount = larderfs.mount(origin.url)
    spawn(program, "fetch", mount.path)
    wait_until(lambda: pinned_on_disk(mount).get("small"), "the fetch's hold to be committed")
    mount.crash()
    assert pinned_on_disk(mount)["small"]
    mount = larderfs.mount(origin.url, offline=True)
    wait_until(lambda: larderfs.peek(mount)["pinned_bytes"] == 0, "the files to be let go")
    mount.unmount()
    pinned = pinned_on_disk(mount)
    assert "small" in pinned and not any(pinned.values())


@pytest.mark.parametrize("status", [403, 404])
def test_a_folder_that_fails_stays_pinned_and_does_not_stop_the_others(
    larderfs, origin, www, status
):
    write_file(www / "bad/file", MIB)
    write_file(www / "good/file", KIB)
    mount = larderfs.mount(origin.url, ttl=1)
    larderfs.run("pin", mount.path)
    origin.fail("/bad/", status)
    for rounds in (1, 2):
        write_file(www / f"good/new{rounds}", MIB)
        wait_until(lambda: larderfs.peek(mount)["pinned_bytes"] > (1 + rounds) * MIB, "a round")


def test_a_listing_that_arrives_during_an_update_does_not_fail_the_open(
    larderfs, origin, www, spawn
):
    old = write_file(www / "file", MIB)
    mount = larderfs.mount(origin.url, ttl=0)
    larderfs.run("pin", mount / "file")
    gate = origin.stall("/file", when=lambda request: request.method == "HEAD")
    origin.stall("/file", when=lambda request: request.method == "GET")
    job = spawn("cat", mount / "file")
    gate.wait_for()
    write_file(www / "file", 2 * MIB, version=1)
    os.listdir(mount.path)
    gate.open()
    assert digest(job.output()) == digest(old)


@pytest.mark.parametrize("reason", ["pinned", "offline"])
def test_a_copy_of_an_old_version_is_not_stamped_as_the_new(larderfs, serve, www, scratch, reason):
    def synchronise():
        run("rsync", "-a", "--chmod=u+w", f"{mount.path}/", scratch / "copy")
        return (scratch / "copy/file").read_bytes()

    old = write_file(www / "file", MIB)
    mount = larderfs.mount(serve("nginx-json").url, ttl=0, metered=True)
    larderfs.run("pin" if reason == "pinned" else "fetch", mount / "file")
    new = write_file(www / "file", MIB, version=1)
    os.listdir(mount.path)
    larderfs.run("set", mount.path, "offline" if reason == "offline" else "ttl=0")
    assert synchronise() == old
    assert (scratch / "copy/file").stat().st_mtime == OLD
    larderfs.run("set", mount.path, "offline=no")
    larderfs.run("pin", mount / "file")
    wait_until(lambda: synchronise() == new, "the new version to be copied")


def test_stat_keeps_to_the_old_version_however_often_the_new_one_is_seen(larderfs, origin, www):
    write_file(www / "file", 300 * KIB)
    mount = larderfs.mount(origin.url, ttl=1.5)
    larderfs.run("pin", mount / "file")
    origin.stall("/file", when=past_the_start)
    write_file(www / "file", 3 * MIB, version=1)
    wait_until(lambda: attribute(mount / "file", "stale"), "the change to be noticed")
    origin.forget()

    def has_asked_again():
        assert (mount / "file").stat().st_size == 300 * KIB
        return len(origin.traffic().to("/")) >= 3

    wait_until(has_asked_again, "more listings", interval=0.05)


def test_a_deleted_data_file_of_a_pin_is_fetched_again_unasked(larderfs, nginx, www):
    content = write_file(www / "file", MIB)
    mount = larderfs.mount(nginx.url)
    larderfs.run("pin", mount / "file")
    mount.unmount()
    [data] = (mount.cache_dir / "data").iterdir()
    data.unlink()
    mount = larderfs.mount(nginx.url, offline=True)
    wait_until(lambda: attribute(mount / "file", "cached_bytes") == 0, "the loss to be seen")
    larderfs.run("set", mount.path, "offline=no")
    wait_until(lambda: attribute(mount / "file", "cached_bytes") == MIB, "the repair")
    larderfs.run("set", mount.path, "offline")
    assert_reads(mount / "file", content)


def test_pins_made_under_another_query_are_shown_and_can_be_released(larderfs, nginx, www):
    write_file(www / "file", 5 * MIB)
    mount = larderfs.mount(nginx.url + "?token=old", cache_size="8M")
    larderfs.run("pin", mount / "file")
    mount.unmount()
    mount = larderfs.mount(nginx.url + "?token=new", cache_size="8M")
    assert larderfs.peek(mount)["other_pins"] == [nginx.url + "file"]
    assert "another URL or query" in larderfs.run("status", mount.path).stdout
    assert "does not fit" in failure(larderfs, "pin", mount / "file")
    assert "0 pins" in larderfs.run("unpin", mount.path).stdout
    assert "1 pin" in larderfs.run("unpin", "--all", mount.path).stdout
    larderfs.run("pin", mount / "file")


def test_paths_that_overlap_count_once(larderfs, nginx, www):
    write_file(www / "a/file", 5 * MIB)
    write_file(www / "a-b", KIB)
    mount = larderfs.mount(nginx.url, cache_size="8M")
    paths = [mount / name for name in ("a/file", "a-b", "a", "a/file")]
    assert "2 files" in larderfs.run("pin", *paths).stdout


def test_unpin_stops_a_pin_under_way(larderfs, origin, www, spawn, program):
    write_file(www / "file", 4 * MIB)
    gate = origin.stall("/file", when=past_the_start)
    mount = larderfs.mount(origin.url)
    job = spawn(program, "pin", mount / "file")
    gate.wait_for()
    larderfs.run("unpin", mount / "file")
    assert job.wait() == 1
    assert larderfs.peek(mount)["pinned_bytes"] == 0


def test_a_pin_that_fails_says_whether_it_stays(larderfs, origin, www):
    write_file(www / "file", KIB)
    origin.fail("/file", 403)
    mount = larderfs.mount(origin.url)
    assert "the pin stays" in failure(larderfs, "pin", mount / "file")
    assert larderfs.peek(mount)["pins"] == ["file"]


@pytest.mark.parametrize("kind", ["nginx", "apache-fancy"])
def test_pin_asks_the_server_again_within_the_ttl(larderfs, serve, www, kind):
    for name in ("maps/a", "maps/deep/same", "other"):
        write_file(www / name, KIB)
    server = serve(kind)
    mount = larderfs.mount(server.url)
    (mount / "other").read_bytes()
    larderfs.run("pin", mount / "maps")
    # Neither its size nor the minute that a listing shows gives this change away.
    write_file(www / "maps/a", KIB, version=1, mtime=OLD + 1)
    write_file(www / "maps/b", KIB)
    write_file(www / "maps/deep/c", KIB)
    server.forget()
    assert "4 files" in larderfs.run("pin", mount / "maps").stdout
    (mount / "other").read_bytes()
    asked = [(request.method, request.path) for request in server.traffic()]
    assert ("GET", "/maps/deep/same") not in asked and ("HEAD", "/other") not in asked
    mount.unmount()
    assert_same_tree(larderfs.mount(server.url, offline=True) / "maps", www / "maps")


def test_pin_fails_if_a_folder_cannot_be_listed_again(larderfs, origin, www):
    content = write_file(www / "maps/a", KIB)
    mount = larderfs.mount(origin.url)
    larderfs.run("pin", mount / "maps")
    origin.fail("/maps/", 503)
    assert "the pin stays" in failure(larderfs, "pin", mount / "maps")
    assert_reads(mount / "maps/a", content)
