"""Walks through a tree, and readers that do not go forwards, behind a relay."""

import mmap
import os
import random
import sqlite3
import time
from contextlib import closing

import pytest

from harness import BLOCK, KIB, MIB
from harness.origin import first
from harness.processes import run
from harness.trees import OLD, assert_reads, assert_same_tree, write_file, write_files
from harness.waiting import wait_until

SIZE = 3000


def make_tree(root, width=5, files=("a.c", "b.c", "c.h", "d.c", "e.h", "f.c")):
    """Two levels of folders. Returns the paths of the files."""
    folders = [root / f"d{i}/e{j}" for i in range(width) for j in range(width)]
    paths = [folder / name for folder in folders for name in files]
    for path in paths:
        write_file(path, SIZE)
    return paths


def listed(server):
    return [request.path for request in server.traffic() if request.path.endswith("/")]


def fetched(server):
    return [request.path for request in server.traffic().to_files()]


def settled(mount, server):
    """What has been listed once the mount has ended."""
    time.sleep(0.2)  # for a guess that should not be made
    mount.unmount()
    return listed(server)


def shuffled(names):
    return random.Random(1).sample(names, len(names))


@pytest.mark.parametrize("order", [sorted, reversed, shuffled])
def test_a_walk_in_any_order_is_listed_ahead(larderfs, far, nginx, www, order):
    make_tree(www, files=["a"])
    mount = larderfs.mount(far.url)
    for outer in list(order(os.listdir(mount.path)))[:2]:
        for inner in order(os.listdir(mount / outer)):
            os.listdir(mount / outer / inner)
    wait_until(lambda: len(listed(nginx)) == 31, "the rest of the tree")
    run("find", mount.path)
    assert len(settled(mount, nginx)) == 31 and not fetched(nginx)


def test_a_walk_by_levels_is_listed_ahead_below_the_folders_it_has_opened(
    larderfs, far, nginx, www
):
    make_tree(www, files=["a"])
    mount = larderfs.mount(far.url)
    for path in ("", *(f"d{i}" for i in range(5)), "d0/e0", "d0/e1"):
        os.listdir(mount / path)
    wait_until(lambda: len(listed(nginx)) == 31, "the rest of the tree")


def test_two_walks_at_once_are_both_listed_ahead(larderfs, far, nginx, www):
    tops = ("one/tree", "other/tree")
    for top in tops:
        make_tree(www / top, width=4, files=["a"])
    mount = larderfs.mount(far.url)
    for path in ("", "d0", "d0/e0", "d0/e1", "d0/e2", "d0/e3", "d1"):
        for top in tops:
            os.listdir(mount / top / path)
    wait_until(lambda: len(listed(nginx)) == 3 + 2 * 21, "the rest of both trees")


def test_looking_around_lists_nothing_ahead(larderfs, far, nginx, www):
    make_tree(www, files=["deep/a"])
    mount = larderfs.mount(far.url)
    for path in ("", "d1", "d1/e2", "d1/e2/deep"):
        run("ls", "-l", mount / path)
    assert len(settled(mount, nginx)) == 4


def test_a_walk_is_not_followed_above_its_top_or_below_its_depth(larderfs, far, nginx, www):
    make_tree(www, files=["deep/a"])
    mount = larderfs.mount(far.url)
    run("ls", mount.path)
    run("find", mount / "d2", "-maxdepth", "2")
    assert sorted(settled(mount, nginx)) == ["/", "/d2/", *(f"/d2/e{j}/" for j in range(5))]


def test_a_walk_that_stops_has_wasted_a_bounded_amount(larderfs, far, nginx, www):
    make_tree(www, width=20, files=["a"])
    mount = larderfs.mount(far.url)
    for number, (folder, _, names) in enumerate(os.walk(mount.path)):
        for name in names:
            assert len((mount / folder / name).read_bytes()) == SIZE
        if number == 12:
            break
    assert len(settled(mount, nginx)) <= 5 * 13 + 8
    assert len(fetched(nginx)) <= 3 * 11 + 4


@pytest.mark.parametrize("option", [{"metered": True}, {"prefetch": "no"}])
def test_no_walk_is_followed_when_metered_or_told_not_to(larderfs, far, nginx, www, option):
    make_tree(www)
    mount = larderfs.mount(far.url, **option)
    os.listdir(mount.path)
    for outer in ("d0", "d1"):
        assert_same_tree(mount / outer, www / outer)
    assert len(settled(mount, nginx)) == 13 and len(fetched(nginx)) == 60


COPIES = {
    "cp": 'cp -r "$0" "$1"',
    "tar": 'mkdir "$1" && tar c -C "$0" . | tar x -C "$1"',
    "rsync": 'rsync -r "$0/" "$1"',
}


@pytest.mark.parametrize("tool", COPIES)
def test_a_copy_of_a_tree_is_fetched_ahead_and_nothing_twice(
    larderfs, far, nginx, www, scratch, tool
):
    files = make_tree(www / "tree")
    make_tree(www / "unwanted", width=2)
    mount = larderfs.mount(far.url)
    run("sh", "-c", COPIES[tool], mount / "tree", scratch / "copy")
    assert_same_tree(scratch / "copy", www / "tree")
    assert larderfs.right_guesses(mount) > 0.75 * len(files)
    assert len(settled(mount, nginx)) == 32 and len(fetched(nginx)) == len(files)


def test_a_walk_gets_only_the_endings_that_it_reads(larderfs, far, nginx, www):
    wanted = [path for path in make_tree(www) if path.suffix == ".h"]
    mount = larderfs.mount(far.url)
    for path in wanted:
        assert_reads(mount / path.relative_to(www), path.read_bytes())
    assert larderfs.right_guesses(mount) > len(wanted) / 2
    mount.unmount()
    assert len(fetched(nginx)) == len(wanted)


def test_random_files_of_a_tree_waste_under_a_tenth(larderfs, far, nginx, www):
    chosen = random.Random(1).choices(make_tree(www, width=8), k=150)
    mount = larderfs.mount(far.url)
    for path in chosen:
        assert_reads(mount / path.relative_to(www), path.read_bytes())
    mount.unmount()
    assert len(fetched(nginx)) < 1.1 * len(set(chosen))


def test_a_folder_read_in_no_order_is_fetched_ahead(larderfs, far, nginx, www):
    files = write_files(www, 150, SIZE)
    mount = larderfs.mount(far.url)
    for name in shuffled(os.listdir(mount.path)):
        assert_reads(mount / name, files[name])
    assert larderfs.right_guesses(mount) > 100
    assert len(fetched(nginx)) == len(files)


def test_a_tree_that_changes_under_a_walk_misleads_nobody(larderfs, far, www):
    files = make_tree(www)
    mount = larderfs.mount(far.url)
    run("find", mount.path)
    for path in files[40::7]:
        write_file(path, 2 * SIZE, version=1)
    for path in files:
        assert_reads(mount / path.relative_to(www), path.read_bytes())


@pytest.mark.parametrize("held", ["listings", "files"])
def test_a_pin_fills_the_connections_but_leaves_one_for_a_reader(larderfs, origin, www, held):
    make_tree(www / "tree")
    content = write_file(www / "other", SIZE)
    mount = larderfs.mount(origin.url)
    gate = origin.stall(
        None, lambda r: r.path.count("/") == 4 and r.path.endswith("/") == (held == "listings")
    )
    pin = larderfs.start("pin", mount / "tree")
    gate.wait_for(15)
    assert_reads(mount / "other", content)
    gate.open()
    pin.wait()
    assert len(origin.traffic().to_files().to("/tree/d0/e0/a.c")) == 1
    mount.unmount()
    assert_same_tree(larderfs.mount(origin.url, offline=True) / "tree", www / "tree")


def test_a_pin_lists_each_folder_once_whatever_the_ttl(larderfs, nginx, www):
    make_tree(www / "tree", files=["a"])
    mount = larderfs.mount(nginx.url, ttl=0, metered=True)
    for _ in range(2):
        nginx.forget()
        larderfs.run("pin", mount / "tree")
        assert len([path for path in listed(nginx) if path.startswith("/tree/d")]) == 30


@pytest.mark.parametrize("kind, requests", [("nginx", 0), ("nginx-json", 0), ("apache-fancy", 3)])
def test_a_listing_with_exact_sizes_and_times_confirms_its_files(
    larderfs, serve, www, kind, requests
):
    files, server = write_files(www, 4, 20_001), serve(kind)
    mount = larderfs.mount(server.url)
    assert_same_tree(mount.path, www)
    mount.unmount()
    changed = write_file(www / "file003", len(files.pop("file003")), version=1)
    time.sleep(1)  # the next ttl
    server.forget()
    mount = larderfs.mount(server.url, ttl=1)
    for name, content in files.items():
        assert_reads(mount / name, content)
    assert len([path for path in fetched(server) if path != "/file003"]) == requests
    assert_reads(mount / "file003", changed)


def test_a_listing_in_minutes_confirms_no_file_that_was_read_in_its_minute(larderfs, nginx, www):
    minute = (int(time.time()) - 10) // 60 * 60
    write_file(www / "file", SIZE, mtime=minute + 1)
    mount = larderfs.mount(nginx.url, ttl=1)
    (mount / "file").read_bytes()
    content = write_file(www / "file", SIZE, version=1, mtime=minute + 5)
    time.sleep(1)  # the ttl
    assert_reads(mount / "file", content)


def test_a_listing_confirms_no_old_copy_that_a_proxy_has_vouched_for(larderfs, origin, www):
    old = write_file(www / "file", SIZE)
    mount = larderfs.mount(origin.url, ttl=1)
    assert_reads(mount / "file", old)
    new = write_file(www / "file", SIZE, version=1)
    origin.fail("/file", 304, when=first(1))
    wait_until(lambda: (mount / "file").read_bytes() == new, "the new version", interval=0.1)


def cached_bytes(path):
    return int(os.getxattr(path, "user.larderfs.cached_bytes"))


def test_a_table_scanned_backwards_takes_few_requests(larderfs, far, nginx, www):
    bodies = [random.Random(number).randbytes(200) for number in range(30_000)]
    with closing(sqlite3.connect(www / "rows.db")) as database, database:
        database.execute("CREATE TABLE rows (id INTEGER PRIMARY KEY, body BLOB)")
        database.executemany("INSERT INTO rows (body) VALUES (?)", zip(bodies))
    os.utime(www / "rows.db", (OLD, OLD))
    size = (www / "rows.db").stat().st_size
    path = larderfs.mount(far.url) / "rows.db"
    with closing(sqlite3.connect(f"file:{path}?immutable=1", uri=True)) as database:
        rows = database.execute("SELECT body FROM rows ORDER BY id DESC").fetchall()
    assert [body for (body,) in reversed(rows)] == bodies
    assert len(fetched(nginx)) < size / BLOCK / 2
    assert nginx.traffic().downloaded() == size


@pytest.mark.parametrize("step", [MIB, -MIB, 200_000, -700_001])
@pytest.mark.parametrize("metered", [None, True])
def test_a_stride_is_followed_and_its_gaps_are_left(larderfs, far, www, step, metered):
    content = write_file(www / "array", 64 * MIB)
    mount = larderfs.mount(far.url, metered=metered)
    with open(mount / "array", "rb", buffering=0) as file:
        for offset in range(32 * MIB, 32 * MIB + 12 * step, step):
            assert os.pread(file.fileno(), 100, offset) == content[offset:][:100]
        if metered:
            assert cached_bytes(mount / "array") <= 15 * BLOCK
        else:
            wait_until(lambda: cached_bytes(mount / "array") >= 20 * BLOCK, "the next touches")
    assert larderfs.status(mount)["downloaded_bytes"] <= 32 * BLOCK


def test_a_touch_of_a_mapping_costs_only_the_kernels_window(larderfs, far, www):
    content = write_file(www / "array", 64 * MIB)
    offsets = random.Random(1).sample(range(0, 64 * MIB, 2_000_000), 30)
    mount = larderfs.mount(far.url)
    with open(mount / "array", "rb") as file:
        with mmap.mmap(file.fileno(), 0, mmap.MAP_PRIVATE, mmap.PROT_READ) as mapped:
            assert [mapped[offset] for offset in offsets] == [content[offset] for offset in offsets]
    assert larderfs.status(mount)["downloaded_bytes"] <= len(offsets) * 256 * KIB
