"""Files that are fetched before they are opened, behind a relay that makes it worthwhile."""

import os
import random
import sqlite3
import time
from contextlib import closing

import pytest

from harness import KIB, MIB
from harness.trees import assert_reads, write_file, write_files
from harness.waiting import wait_until

SIZE = 20_000


def read(mount, files, names):
    for name in names:
        assert_reads(mount / name, files[name])


def has(mount, name, size=SIZE):
    return int(os.getxattr(mount / name, "user.larderfs.cached_bytes")) == size


def test_a_walk_is_fetched_ahead_and_nothing_twice(larderfs, far, nginx, www):
    files = write_files(www, 60, SIZE)
    mount = larderfs.mount(far.url)
    read(mount, files, list(files)[:4])
    wait_until(lambda: has(mount, "file008"), "the next files")
    unused = larderfs.status(mount)["prefetch"]
    assert unused["wasted_bytes"] == SIZE * unused["wasted_files"] >= 5 * SIZE
    assert "unused" in larderfs.run("status", mount.path).stdout
    read(mount, files, list(files)[4:])
    status = larderfs.status(mount)["prefetch"]
    assert status["files"] > 50 and status["wasted_bytes"] == 0
    assert len(nginx.traffic().to_files()) == len(files)


@pytest.mark.parametrize("option", [{"metered": True}, {"prefetch": "no"}])
def test_nothing_is_guessed_when_metered_or_told_not_to(larderfs, far, nginx, www, option):
    files = write_files(www, 30, SIZE)
    mount = larderfs.mount(far.url, **option)
    read(mount, files, list(files)[:10])
    mount.unmount()
    assert len(nginx.traffic().to_files()) == 10


def test_random_access_wastes_under_a_tenth(larderfs, far, nginx, www):
    files = write_files(www, 120, SIZE)
    names = random.Random(1).choices(list(files), k=100)
    mount = larderfs.mount(far.url)
    read(mount, files, names)
    mount.unmount()
    assert nginx.traffic().downloaded() < 1.1 * SIZE * len(set(names))


def test_it_backs_off_after_walks_that_stop_short(larderfs, far, www):
    files = write_files(www, 200, 100)
    mount = larderfs.mount(far.url)
    for start in range(0, 200, 20):
        read(mount, files, list(files)[start : start + 3])
    assert 0 < larderfs.status(mount)["prefetch"]["wasted_files"] <= 4


@pytest.mark.parametrize("length, fetched", [(100, 128 * KIB), (MIB, MIB)])
def test_as_much_of_a_large_file_is_fetched_as_the_walk_reads(larderfs, far, www, length, fetched):
    files = write_files(www, 8, MIB)
    mount = larderfs.mount(far.url)
    for name in list(files)[:3]:
        with open(mount / name, "rb", buffering=0) as file:
            assert file.read(length) == files[name][:length]
    wait_until(lambda: has(mount, "file003", fetched), "the next file")
    read(mount, files, list(files)[3:])


def test_a_habit_is_followed_in_a_later_mount(larderfs, far, www):
    names = ["z", "docs/m", "other/a"]
    files = {name: write_file(www / name, SIZE) for name in names}
    mount = larderfs.mount(far.url)
    read(mount, files, names * 2)
    larderfs.run("evict", mount.path)
    mount.unmount()
    mount = larderfs.mount(far.url)
    read(mount, files, ["z"])
    wait_until(lambda: has(mount, "docs/m") and has(mount, "other/a"), "the usual successors")
    read(mount, files, names)
    assert larderfs.status(mount)["prefetch"]["wasted_files"] == 0


def test_a_guess_at_a_file_that_has_changed_or_gone_misleads_nobody(larderfs, far, www):
    files = write_files(www, 12, SIZE)
    mount = larderfs.mount(far.url)
    files["file004"] = write_file(www / "file004", 2 * SIZE, version=1)
    files["file005"] = write_file(www / "file005", SIZE, version=1)
    (www / "file006").unlink()
    read(mount, files, list(files)[:6])
    with pytest.raises(FileNotFoundError):
        (mount / "file006").read_bytes()
    read(mount, files, list(files)[7:])


def test_a_walk_over_expired_files_has_them_checked_ahead(larderfs, far, nginx, www):
    files = write_files(www, 20, SIZE)
    mount = larderfs.mount(far.url, prefetch="no")
    read(mount, files, files)
    mount.unmount()
    nginx.forget()
    with closing(sqlite3.connect(mount.cache_dir / "index.db")) as index, index:
        index.execute("UPDATE objects SET checked_at = checked_at - 3600 * 1000")
    mount = larderfs.mount(far.url)
    read(mount, files, list(files)[:3])
    wait_until(lambda: nginx.traffic().to("/file005"), "a check of a later file")
    assert nginx.traffic().downloaded() == 0


def cached_bytes(path):
    return int(os.getxattr(path, "user.larderfs.cached_bytes"))


@pytest.mark.parametrize("size", [3 * MIB, 9 * MIB])
def test_the_next_track_starts_with_no_request(larderfs, far, nginx, www, size):
    """This player has read to the end, and plays on from its own buffer."""
    tracks = {name: write_file(www / "album" / name, size) for name in ("9.flac", "10.flac")}
    write_file(www / "album/9.lrc", KIB)
    mount = larderfs.mount(far.url)
    with open(mount / "album/9.flac", "rb") as playing:
        playing.read()
        wait_until(lambda: cached_bytes(mount / "album/10.flac") == 896 * KIB, "the next's ends")
        time.sleep(2.1)  # within two seconds, any guess counts as the open's own request
    nginx.forget()
    with open(mount / "album/10.flac", "rb", buffering=0) as file:
        assert os.pread(file.fileno(), 128, size - 128) == tracks["10.flac"][-128:]
        assert file.read(64 * KIB) == tracks["10.flac"][: 64 * KIB]
    assert nginx.traffic() == []
    assert larderfs.right_guesses(mount) == 1


def test_the_next_track_is_kept_current_while_this_one_is_open(larderfs, far, www):
    write_file(www / "1.mp3", MIB)
    write_file(www / "2.mp3", MIB)
    mount = larderfs.mount(far.url, ttl=1)
    with open(mount / "1.mp3", "rb") as playing:
        playing.read()
        wait_until(lambda: cached_bytes(mount / "2.mp3") > 0, "the next track")
        content = write_file(www / "2.mp3", 500 * KIB, version=1)
        downloaded = larderfs.peek(mount)["downloaded_bytes"]
        wait_until(
            lambda: larderfs.peek(mount)["downloaded_bytes"] >= downloaded + len(content),
            "its new version",
        )
    assert_reads(mount / "2.mp3", content)


@pytest.mark.parametrize("reader", ["copy", "scanner", "metered", "unwanted"])
def test_only_a_player_gets_the_next_track(larderfs, far, nginx, www, reader):
    """Another album's player shows when the time for a guess has passed."""
    for name in ("a/1.mp3", "a/2.mp3", "b/1.mp3", "b/2.mp3"):
        write_file(www / name, 2 * MIB)
    options = {"metered": {"metered": True}, "unwanted": {"prefetch": "no"}}.get(reader, {})
    mount = larderfs.mount(far.url, **options)
    with open(mount / "a/1.mp3", "rb", buffering=0) as file:
        file.seek(2 * MIB - KIB if reader == "scanner" else 0)
        file.read()
        if reader == "copy":
            file.close()
        if options:
            time.sleep(1.2)
        else:
            with open(mount / "b/1.mp3", "rb") as playing:
                playing.read()
                wait_until(lambda: cached_bytes(mount / "b/2.mp3") == 896 * KIB, "the other's")
        assert nginx.traffic().to("/a/2.mp3") == []


def test_next_tracks_that_nobody_opens_stop_the_guessing_until_one_is(larderfs, far, nginx, www):
    def play(name, guessed):
        with open(mount / name, "rb") as playing:
            playing.read()
            if guessed:
                wait_until(lambda: cached_bytes(mount / guessed) > 0, "the next track")
            else:
                time.sleep(1)

    for name in ("a/1", "a/2", "b/1", "b/2", "c/1", "c/2", "c/3"):
        write_file(www / f"{name}.mp3", MIB)
    mount = larderfs.mount(far.url)
    play("a/1.mp3", "a/2.mp3")
    play("b/1.mp3", "b/2.mp3")
    play("c/1.mp3", None)
    assert nginx.traffic().to("/c/2.mp3") == []
    play("c/2.mp3", "c/3.mp3")
