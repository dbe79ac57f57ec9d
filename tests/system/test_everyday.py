"""What a user asks every day: what can I open, what is new, and the small commands."""

import errno
import json
import os
import shutil
import subprocess
import time

import pytest

from harness import BLOCK, KIB, MIB
from harness.mounts import is_mounted
from harness.pages import links_page
from harness.processes import run
from harness.trees import OLD, assert_reads, assert_same_tree, walk, write_file
from harness.waiting import wait_until


def rows(larderfs, *arguments):
    lines = larderfs.run("ls", "--json", *arguments).stdout.splitlines()
    return {row["path"]: row for row in map(json.loads, lines)}


@pytest.fixture
def packed(larderfs, nginx, www):
    """A mount with a pin, a whole file, a part of one, and a folder that was never opened."""
    sizes = {"maps/a": KIB, "maps/old/b": 2 * KIB, "docs/c": 3 * KIB, "docs/d": KIB, "empty": 0}
    for name, size in (sizes | {"film": 4 * MIB, "listed/e": KIB, "unseen/f": KIB}).items():
        write_file(www / name, size)
    mount = larderfs.mount(nginx.url)
    larderfs.run("pin", mount / "maps")
    (mount / "docs/c").read_bytes()
    os.listdir(mount / "listed")
    with open(mount / "film", "rb", buffering=0) as file:
        os.pread(file.fileno(), 1, 4 * MIB - 1)
    return mount


def test_ls_shows_what_is_cached_with_no_request(larderfs, nginx, packed, scratch):
    packed.unmount()
    mount = larderfs.mount(nginx.url, ttl=0, metered=True)
    (scratch / "link").symlink_to("mnt/docs")
    nginx.forget()
    top, below = rows(larderfs, mount.path), rows(larderfs, "-R", mount.path)
    assert list(top) == ["docs", "empty", "film", "listed", "maps", "unseen"]
    assert set(below) - set(top) == {*"docs/c docs/d listed/e maps/a maps/old maps/old/b".split()}
    for path in (mount / "maps/../docs/.", scratch / "link", mount / "../mnt/docs"):
        assert list(rows(larderfs, path)) == ["docs/c", "docs/d"]
    assert (top["film"]["size"], top["film"]["cached_bytes"]) == (4 * MIB, 3 * BLOCK)
    assert top["docs"] == {
        **{"path": "docs", "type": "folder", "size": 4 * KIB, "cached_bytes": 3 * KIB},
        **{"pinned": False, "stale": True, "files": 2, "whole_files": 1, "complete": True},
    }
    assert top["maps"]["pinned"] and top["maps"]["size"] == top["maps"]["cached_bytes"] == 3 * KIB
    assert not top["unseen"]["complete"]
    for path, cause in {"unseen/f": "never been listed", "docs/x": "No such file"}.items():
        result = larderfs.run("ls", mount / path, check=False)
        assert result.returncode == 1 and cause in result.stderr
    assert nginx.traffic() == []
    assert rows(larderfs, mount / "film")["film"] == json.loads(
        larderfs.run("status", "--json", mount / "film").stdout
    )


def test_ls_prints_a_table_with_a_total(larderfs, packed):
    lines = [line.split() for line in larderfs.run("ls", packed.path).stdout.splitlines()]
    assert "4.0 KiB 3.0 KiB 75% - docs/".split() in lines
    assert "3.0 KiB 3.0 KiB 100% pinned maps/".split() in lines
    assert "? 0 B - unseen/".split() in lines
    assert lines[-1][0] == ">4.0" and lines[-1][-5:] == "4 of 7 files whole".split()


def test_ls_has_no_size_that_the_server_has_not_given_and_no_raw_name(larderfs, origin, www):
    origin.page("/", links_page("a\x1b[2J", *(f"n{number}" for number in range(3000))))
    mount = larderfs.mount(origin.url)
    origin.forget()
    assert [row["size"] for row in rows(larderfs, mount.path).values()] == [None] * 3001
    assert "a\\x1b[2J" in larderfs.run("ls", mount.path).stdout
    assert origin.traffic() == []


def test_status_takes_several_paths_and_draws_a_file(larderfs, packed):
    paths = [packed / name for name in ("film", "docs/c", "docs/d", "maps")]
    drawn = [line.strip() for line in larderfs.run("status", *paths).stdout.splitlines()[1::2]]
    assert drawn == ["[#+" + "." * 57 + "+]", f"[{'#' * 60}]", f"[{'.' * 60}]"]
    lines = larderfs.run("status", "--json", *paths).stdout.splitlines()
    assert [json.loads(line)["path"] for line in lines] == ["film", "docs/c", "docs/d", "maps"]
    metrics = larderfs.run("status", "--prometheus", *paths).stdout
    assert metrics.count("# HELP larderfs_path_pinned") == 1
    assert metrics.count("larderfs_path_pinned{") == 4
    result = larderfs.run("status", packed / "nothing", packed / "film", check=False)
    assert result.returncode == 1 and "nothing" in result.stderr and "film" in result.stdout


@pytest.mark.parametrize("how", ["by option", "server gone"])
def test_hide_uncached_lists_only_what_is_whole_while_offline(larderfs, nginx, www, packed, how):
    def names():
        return sorted(name for name, _ in walk(mount.path))

    whole = ["docs", "docs/c", "empty", "maps", "maps/a", "maps/old", "maps/old/b"]
    packed.unmount()
    if how == "server gone":
        nginx.stop()
    mount = larderfs.mount(nginx.url, hide_uncached=True, ttl=0, offline=how == "by option" or None)
    assert names() == whole
    larderfs.run("set", mount.path, "hide_uncached=no")
    assert "film" in os.listdir(mount.path)
    larderfs.run("set", mount.path, "hide_uncached", "offline=no")
    if how == "server gone":
        nginx.start()
    wait_until(lambda: "film" in os.listdir(mount.path), "the server's return")
    assert_same_tree(mount.path, www)


def differences(larderfs, *paths):
    lines = larderfs.run("refresh", *paths).stdout.splitlines()[:-1]
    return sorted(" ".join(line.split()) for line in lines)


@pytest.mark.parametrize("kind", ["nginx", "apache-fancy", "apache-plain", "nginx-webdav"])
def test_refresh_prints_the_differences_and_the_kernel_shows_them(larderfs, serve, www, kind):
    for name in ("a/same", "a/read", "a/gone", "a/b/seen", "c/inside"):
        write_file(www / name, 12_345)
    mount = larderfs.mount(serve(kind).url, ttl="1h")
    list(walk(mount.path))
    (mount / "a/read").read_bytes()
    assert not (mount / "a/b/new").exists() and not (mount / "d").exists()
    for name, size in {"a/read": 12_345, "a/b/seen": 99, "a/b/new": 5, "d/inside": 5}.items():
        write_file(www / name, size, version=1)
    (www / "a/gone").unlink()
    shutil.rmtree(www / "c")
    assert differences(larderfs, mount.path) == [
        *("added a/b/new", "added d/", "changed a/b/seen", "changed a/read"),
        *("removed a/gone", "removed c/"),
    ]
    assert (mount / "a/b/new").exists() and (mount / "d/inside").exists()
    assert not (mount / "a/gone").exists() and not (mount / "c").exists()
    assert (mount / "a/b/seen").stat().st_size == 99
    assert_same_tree(mount.path, www)
    assert differences(larderfs, mount.path) == []


def test_refresh_of_a_missing_name_asks_only_its_folder(larderfs, nginx, www):
    for name in ("a/old", "a/below/file", "b/file"):
        write_file(www / name, KIB)
    mount = larderfs.mount(nginx.url)
    assert_same_tree(mount.path, www)
    assert not (mount / "a/new").exists()
    content = write_file(www / "a/new", KIB)
    nginx.forget()
    assert differences(larderfs, mount / "a/new") == ["added a/new"]
    assert [request.path for request in nginx.traffic()] == ["/a/"]
    assert_reads(mount / "a/new", content)
    result = larderfs.run("refresh", mount / "a/typo", check=False)
    assert result.returncode == 1 and "a/typo: No such file" in result.stderr


def test_refresh_shows_a_name_that_a_pin_has_listed_since_it_was_missed(larderfs, nginx, www):
    mount = larderfs.mount(nginx.url)
    assert not (mount / "new").exists()
    write_file(www / "new", KIB)
    larderfs.run("pin", mount.path)
    larderfs.run("refresh", mount.path)
    assert (mount / "new").exists()


def test_refresh_asks_in_parallel_and_leaves_a_working_folder_alone(larderfs, origin, www):
    for number in range(12):
        write_file(www / f"d{number}/file", KIB)
    mount = larderfs.mount(origin.url)
    assert_same_tree(mount.path, www)
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE, cwd=mount / "d1") as sitting:
        origin.forget()
        gate = origin.stall(None)
        refresh = larderfs.start("refresh", mount.path)
        gate.wait_for(13)
        gate.open()
        refresh.wait()
        assert os.readlink(f"/proc/{sitting.pid}/cwd") == str(mount / "d1")
    assert len(origin.traffic()) == 13
    assert all("max-age=0" in request.headers["cache-control"] for request in origin.traffic())


@pytest.mark.parametrize("how", ["by option", "server gone"])
def test_refresh_fails_offline_and_changes_nothing(larderfs, nginx, www, packed, how):
    before = rows(larderfs, "-R", packed.path)
    write_file(www / "new", KIB)
    if how == "by option":
        larderfs.run("set", packed.path, "offline")
    else:
        larderfs.run("set", packed.path, "timeout=0.5")
        nginx.stop()
    result = larderfs.run("refresh", packed.path, check=False)
    assert result.returncode == 1 and result.stdout == ""
    assert ("offline" if how == "by option" else "cannot be reached") in result.stderr
    assert rows(larderfs, "-R", packed.path) == before
    assert len((packed / "docs/c").read_bytes()) == 3 * KIB


def test_an_unmount_ends_a_refresh(larderfs, origin, www):
    write_file(www / "a/file", KIB)
    mount = larderfs.mount(origin.url)
    assert_same_tree(mount.path, www)
    gate = origin.stall("/a/")
    refresh = larderfs.start("refresh", mount.path)
    refresh.expected_exit = 1
    gate.wait_for()
    mount.unmount()
    refresh.wait()


@pytest.mark.parametrize(
    "word, meant", [("stauts", "status"), ("umount", "unmount"), ("PIN", "pin"), ("frob", None)]
)
def test_a_mistyped_command_is_named(larderfs, word, meant):
    for more in ([], ["--json"]):
        result = larderfs.run(word, larderfs.mountpoint, *more, check=False)
        assert result.returncode == 2 and f"{word}: neither a command" in result.stderr
        assert (f"larderfs {meant}?" if meant else "--help") in result.stderr


def test_unmount_returns_when_the_cache_is_free(larderfs, nginx, www):
    write_file(www / "file", KIB)
    mount = larderfs.mount(nginx.url, background=True)
    with open(mount / "file", "rb"):
        result = larderfs.run("unmount", mount.path, check=False)
        assert result.returncode == 1 and "busy" in result.stderr and is_mounted(mount.path)
    assert "not the mount point" in larderfs.run("unmount", mount / "file", check=False).stderr
    larderfs.run("unmount", f"{mount.path}/")
    assert not is_mounted(mount.path) and mount.poll() == 0
    assert "not the mount point" in larderfs.run("unmount", mount.path, check=False).stderr


def test_unmount_clears_a_dead_mount_and_detaches_a_busy_one(larderfs, nginx, www):
    content = write_file(www / "file", KIB)
    mount = larderfs.mount(nginx.url)
    mount.expected_exit = -9
    mount.send_signal(9)
    mount.wait()
    with pytest.raises(OSError) as failure:
        os.listdir(mount.path)
    assert failure.value.errno == errno.ENOTCONN
    larderfs.run("unmount", f"{mount.path}/")
    mount = larderfs.mount(nginx.url)
    with open(mount / "file", "rb") as file:
        larderfs.run("unmount", "--lazy", mount.path)
        assert not is_mounted(mount.path) and file.read() == content


def test_a_second_mount_does_not_hide_the_first(larderfs, nginx, origin, scratch):
    mount = larderfs.mount(nginx.url)
    result = larderfs.run("-o", f"cache_dir={scratch}/second", origin.url, mount.path, check=False)
    assert result.returncode == 1 and f"{nginx.url} is mounted there already" in result.stderr
    assert larderfs.status(mount)["url"] == nginx.url and not (scratch / "second").exists()


def test_a_time_may_have_units(larderfs, origin):
    larderfs.mount(origin.url, ttl="1h30m", timeout="1.5min", pbc_period="500ms")
    assert origin.traffic()[0].headers["cache-control"].startswith("max-age=5400")
    result = larderfs.run("set", larderfs.mountpoint, "ttl=1y", check=False)
    assert result.returncode == 2 and 'ttl=1y: unknown unit "y"' in result.stderr


@pytest.mark.parametrize("executable", [None, True])
def test_programs_run_from_the_mount_only_by_option(larderfs, nginx, www, executable):
    shutil.copy("/bin/echo", www / "echo")
    (www / "script").write_text("#!/bin/sh\necho $1\n")
    for name in ("echo", "script"):
        os.utime(www / name, (OLD, OLD))
    mount = larderfs.mount(nginx.url, executable=executable)
    for name in ("echo", "script"):
        if executable:
            assert run(mount / name, "hello").stdout == "hello\n"
        else:
            with pytest.raises(PermissionError):
                run(mount / name)


def test_an_access_never_counts_for_longer_than_it_took(larderfs, nginx, www):
    content = write_file(www / "file", 2 * MIB)
    mount = larderfs.mount(nginx.url, max_rate="4M")
    start = time.monotonic()
    assert_reads(mount / "file", content)
    took = time.monotonic() - start
    assert 0.2 < larderfs.status(mount)["mean_access_s"] <= took
