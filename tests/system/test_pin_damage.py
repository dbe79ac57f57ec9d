"""Pins outlast damage to any one row of the index, or of its copy. After an unclean end, damage
to their data is found and mended without a read."""

import errno
import json
import os
import shutil
import sqlite3
from contextlib import closing

import pytest

from harness import BLOCK, KIB, MIB
from harness.trees import assert_reads, assert_same_tree, write_file, write_files
from harness.waiting import wait_until

FILM = "url LIKE '%/film'"
ITS_BLOCK = f"object = (SELECT id FROM objects WHERE {FILM}) AND block = 2"
DAMAGE = [
    *(f"UPDATE objects SET {c} = {c} - 1 WHERE {FILM}" for c in ("key", "cached", "pinned")),
    *(f"UPDATE objects SET {c} = {c} + 64 WHERE {FILM}" for c in ("id", "size", "seal")),
    f"UPDATE objects SET url = url || 'x' WHERE {FILM}",
    f"UPDATE blocks SET checksum = checksum + 1 WHERE {ITS_BLOCK}",
    f"UPDATE blocks SET block = 66 WHERE {ITS_BLOCK}",
    "UPDATE listings SET body = zeroblob(30) WHERE url LIKE '%/deep/'",
    "UPDATE listings SET url = url || 'x' WHERE url LIKE '%/pinned/'",
]


@pytest.fixture
def pinned(larderfs, nginx, www):
    write_file(www / "pinned/deep/film", 4 * BLOCK + 1)
    write_file(www / "pinned/small", KIB)
    loose = write_file(www / "loose", KIB)
    mount = larderfs.mount(nginx.url)
    larderfs.run("pin", mount / "pinned")
    assert_reads(mount / "loose", loose)
    mount.unmount()
    return mount.cache_dir


def strike(path, statement):
    with closing(sqlite3.connect(path)) as database, database:
        assert database.execute(statement).rowcount == 1


def test_a_damaged_row_is_restored_and_costs_nothing_else(larderfs, nginx, www, scratch, pinned):
    for number, statement in enumerate(DAMAGE):
        cache = shutil.copytree(pinned, scratch / f"cache{number}")
        strike(cache / "index.db", statement)
        mount = larderfs.mount(nginx.url, cache_dir=cache, offline=True)
        assert_same_tree(mount.path, www)
        assert larderfs.peek(mount)["pinned_bytes"] > 4 * BLOCK, statement
        mount.unmount()


@pytest.mark.parametrize("name", ["index.db", "pinned.db"])
def test_check_makes_both_sound_whichever_was_damaged(larderfs, nginx, www, pinned, name):
    for statement in DAMAGE[-4:]:
        strike(pinned / name, statement)
        assert "copy of the pins" in larderfs.run("check", pinned).stdout, statement
    assert "No damage" in larderfs.run("check", pinned).stdout
    (pinned / "index.db").unlink()
    assert_same_tree(larderfs.mount(nginx.url, offline=True) / "pinned", www / "pinned")


@pytest.mark.parametrize("part", ["all", "a column"])
def test_a_copy_that_cannot_be_read_is_made_again(larderfs, nginx, www, pinned, part):
    sound = (pinned / "pinned.db").read_bytes()
    damaged = b"x" * 9000 if part == "all" else sound.replace(b"used_at, media", b"used_atl media")
    assert damaged != sound
    (pinned / "pinned.db").write_bytes(damaged)
    mount = larderfs.mount(nginx.url, offline=True)
    assert_same_tree(mount.path, www)
    mount.unmount()
    (pinned / "index.db").unlink()
    assert_same_tree(larderfs.mount(nginx.url, offline=True) / "pinned", www / "pinned")


def test_the_copy_lets_go_of_a_listing_that_no_pin_needs(larderfs, nginx, www, pinned):
    mount = larderfs.mount(nginx.url, ttl=0)
    larderfs.run("pin", mount / "loose")
    larderfs.run("unpin", mount / "pinned")
    os.listdir(mount / "pinned/deep")
    mount.unmount()
    strike(pinned / "index.db", "DELETE FROM listings WHERE url LIKE '%/deep/' AND rank < 2")
    assert "No damage" in larderfs.run("check", pinned).stdout


def verified_status(larderfs, path):
    def verified():
        status = json.loads(larderfs.run("status", path, "--json").stdout)
        return "verifying_pins" not in status and status

    return wait_until(verified, "the pins to be verified")


def lose_block(path, block):
    """As a power cut does to one that was never synced."""
    with open(path, "r+b") as file:
        os.pwrite(file.fileno(), bytes(BLOCK), block * BLOCK)


# The larger is more than a mount verifies before it appears.
@pytest.mark.parametrize("size", [4 * BLOCK, 65 * MIB])
@pytest.mark.parametrize("offline_first", [False, True])
def test_a_damaged_pin_is_found_and_fetched_again_after_an_unclean_end(
    larderfs, nginx, www, size, offline_first
):
    content = write_file(www / "file", size)
    mount = larderfs.mount(nginx.url)
    larderfs.run("pin", mount / "file")
    mount.crash()
    [data] = (mount.cache_dir / "data").iterdir()
    lose_block(data, size // BLOCK - 2)
    if offline_first:
        mount = larderfs.mount(nginx.url, offline=True)
        assert verified_status(larderfs, mount / "file")["cached_bytes"] == size - BLOCK
        mount.unmount()
        assert not (mount.cache_dir / "dirty").exists()
    mount = larderfs.mount(nginx.url)
    wait_until(lambda: data.read_bytes() == content, "the block to come back", interval=0.2)
    mount.unmount()
    assert_reads(larderfs.mount(nginx.url, offline=True) / "file", content)


def test_a_new_version_that_only_seems_whole_does_not_displace_the_old(larderfs, nginx, www):
    old = write_file(www / "file", 4 * BLOCK)
    mount = larderfs.mount(nginx.url, ttl=0)
    larderfs.run("pin", mount / "file")
    [old_data] = (mount.cache_dir / "data").iterdir()
    # A program that has the old version open keeps it on the disk.
    with open(mount / "file", "rb", buffering=0):
        write_file(www / "file", 4 * BLOCK, version=1)
        larderfs.run("pin", mount / "file")
        mount.crash()
    [new_data] = set((mount.cache_dir / "data").iterdir()) - {old_data}
    lose_block(new_data, 1)
    assert_reads(larderfs.mount(nginx.url, offline=True) / "file", old)


@pytest.fixture
def fail_sync(larderfs, scratch):
    """fail_sync(number) fails that sync of each later mount. Returns the file that tells of it."""

    def arrange(number):
        larderfs.preload(
            "failing_writes",
            FAIL_FOLDER=larderfs.cache_dir,
            FAIL_CALL="syncfs",
            FAIL_AT=str(number),
            FAIL_ERRNO=str(errno.EIO),
            FAIL_REPORT=scratch / "faults",
        )
        return scratch / "faults"

    return arrange


def test_a_failed_sync_fails_the_pin_and_keeps_the_old_version(larderfs, nginx, www, fail_sync):
    old = write_file(www / "file", 4 * BLOCK)
    mount = larderfs.mount(nginx.url)
    larderfs.run("pin", mount / "file")
    mount.unmount()
    [old_data] = (mount.cache_dir / "data").iterdir()
    fail_sync(1)
    mount = larderfs.mount(nginx.url)
    write_file(www / "file", 4 * BLOCK, version=1)
    for _ in range(2):
        assert "cannot sync" in larderfs.run("pin", mount / "file", check=False).stderr
    mount.unmount()
    [new_data] = set((mount.cache_dir / "data").iterdir()) - {old_data}
    lose_block(new_data, 1)
    assert_reads(larderfs.mount(nginx.url, offline=True) / "file", old)


def test_small_files_share_their_syncs(larderfs, nginx, www, fail_sync):
    names = write_files(www, 300, KIB)
    faults = fail_sync(30)
    mount = larderfs.mount(nginx.url)
    larderfs.run("pin", mount.path)
    for name in names:
        write_file(www / name, KIB, version=1)
    larderfs.run("pin", mount.path)
    assert not faults.exists()
    assert len(os.listdir(mount.cache_dir / "data")) == len(names)
