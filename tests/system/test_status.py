"""`larderfs status` and the control socket."""

import os
import stat
import sys

import pytest

from harness import KIB, MIB
from harness.processes import as_nobody, run
from harness.space import sample
from harness.trees import assert_reads, write_file, write_files
from harness.waiting import wait_until

CONNECT = "import socket, sys; socket.socket(socket.AF_UNIX).connect(sys.argv[1])"


def status_after(larderfs, mount, accesses):
    """The kernel reports a close only after close() has returned."""

    def settled():
        status = larderfs.status(mount)
        return status if status["hits"] + status["misses"] >= accesses else None

    return wait_until(settled, f"{accesses} accesses to be counted")


def control_socket(mount):
    return os.fsdecode(os.getxattr(mount.path, "user.larderfs.control"))


def test_a_new_mount_reports_its_settings_and_no_accesses(larderfs, nginx):
    mount = larderfs.mount(nginx.url, cache_size="20M", policy="slru")
    expected = {
        "url": nginx.url,
        "cache_dir": str(mount.cache_dir),
        "policy": "slru",
        "cache_size": 20 * MIB,
        "file_bytes": 0,
        "stream_bytes": 0,
        "objects": 0,
        "accesses": 0,
        "hits": 0,
        "misses": 0,
        "hit_ratio": 0,
        "mean_access_s": 0,
        "bytes_by_source": {"cache": 0, "origin": 0, "broadcast": 0, "peers": 0},
    }
    status = larderfs.status(mount)
    assert {key: status[key] for key in expected} == expected


def test_hits_misses_and_bytes_agree_with_the_origins_log(larderfs, origin, www):
    size = 100 * KIB
    files = write_files(www, 4, size)
    mount = larderfs.mount(origin.url)
    assert_reads(mount / "file000", files["file000"])
    mount.unmount()
    origin.forget()
    mount = larderfs.mount(origin.url)
    for name in reversed(files):  # in order they may be prefetched, which makes a miss a hit
        assert_reads(mount / name, files[name])
    status = status_after(larderfs, mount, 4)
    assert (status["accesses"], status["hits"], status["misses"]) == (4, 1, 3)
    assert status["hit_ratio"] == pytest.approx(0.25)
    assert status["objects"] == 4
    assert status["bytes_by_source"] == {
        "cache": size,
        "origin": 3 * size,
        "broadcast": 0,
        "peers": 0,
    }
    assert 3 * size <= status["downloaded_bytes"] <= sum(r.body_bytes for r in origin.traffic())
    assert status["requests"] == len(origin.traffic())
    assert status["mean_access_s"] > 0


def test_space_is_reported_by_class_and_agrees_with_the_disk(larderfs, nginx, www):
    file = write_file(www / "file", 2 * MIB)
    stream = write_file(www / "stream.mp4", 9 * MIB)
    mount = larderfs.mount(nginx.url, cache_size="64M")
    assert_reads(mount / "file", file)
    assert_reads(mount / "stream.mp4", stream)
    mount.unmount()  # so that no write is still on its way
    mount = larderfs.mount(nginx.url, cache_size="64M")
    status = larderfs.status(mount)
    assert status["file_bytes"] == pytest.approx(len(file), rel=0.05)
    assert status["stream_bytes"] == pytest.approx(len(stream), rel=0.05)
    assert status["index_bytes"] > 0
    assert status["used_bytes"] == sum(
        status[part] for part in ("file_bytes", "stream_bytes", "index_bytes")
    )
    assert sample(mount) <= status["used_bytes"] <= status["cache_size"]


def test_status_for_people_names_the_origin_the_policy_and_the_hits(larderfs, nginx):
    text = larderfs.run("status", larderfs.mount(nginx.url).path).stdout
    assert nginx.url in text
    assert "pnorm" in text
    assert "hit" in text.lower()


def test_status_answers_while_the_origin_is_stalled(larderfs, origin, www, spawn):
    write_file(www / "file", KIB)
    mount = larderfs.mount(origin.url, ttl=0, timeout=600)
    gate = origin.stall(None)
    spawn("cat", mount / "file")
    gate.wait_for()
    assert larderfs.status(mount)["url"] == origin.url
    gate.open()


def test_status_works_with_a_cache_path_too_long_for_a_socket_address(larderfs, nginx, scratch):
    mount = larderfs.mount(nginx.url, cache_dir=scratch / ("c" * 150))
    assert larderfs.status(mount)["cache_dir"] == str(mount.cache_dir)


@pytest.mark.parametrize("name", ["mnt", "missing"])
def test_status_of_something_that_is_no_mount_names_it(larderfs, scratch, name):
    result = larderfs.run("status", scratch / name, "--json", check=False)
    assert result.returncode == 1
    assert result.stdout == ""
    assert str(scratch / name) in result.stderr


def test_the_control_socket_lies_in_a_private_folder(larderfs, nginx):
    mount = larderfs.mount(nginx.url)
    assert control_socket(mount) == str(mount.cache_dir / "control")
    assert (mount.cache_dir / "control").is_socket()
    assert stat.S_IMODE(mount.cache_dir.stat().st_mode) == 0o700


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as another user")
def test_the_control_socket_refuses_another_user(larderfs, nginx):
    larderfs.cache_dir.mkdir(0o755)  # a folder made by hand starts out open to all
    connect = [sys.executable, "-c", CONNECT, control_socket(larderfs.mount(nginx.url))]
    run(*connect)
    assert "PermissionError" in run(*connect, check=False, **as_nobody()).stderr


def test_a_trace_records_each_open_by_name_and_version(larderfs, nginx, www, scratch):
    first = write_file(www / "sub/=a,b", 1000)
    mount = larderfs.mount(nginx.url, trace=scratch / "trace.csv", ttl=0)
    for _ in range(2):
        assert_reads(mount / "sub/=a,b", first)
    mount.unmount()
    second = write_file(www / "sub/=a,b", 2000, version=1)
    mount = larderfs.mount(nginx.url, trace=scratch / "trace.csv", ttl=0)
    assert_reads(mount / "sub/=a,b", second)
    mount.unmount()
    header, *rows = (line.split(",") for line in (scratch / "trace.csv").read_text().splitlines())
    assert header == ["time", "id", "size"]
    assert [(name.split("@")[0], size) for _, name, size in rows] == [
        ("/sub/%3Da%2Cb", size) for size in ("1000", "1000", "2000")
    ]
    assert rows[0][1] == rows[1][1] != rows[2][1]
