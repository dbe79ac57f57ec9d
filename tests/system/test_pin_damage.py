"""Pins outlast damage to any one row of the index, or of its copy."""

import os
import shutil
import sqlite3
from contextlib import closing

import pytest

from harness import BLOCK, KIB
from harness.trees import assert_reads, assert_same_tree, write_file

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
