"""set, check, and status for machines."""

import errno
import json
import re
import sqlite3
import subprocess
from contextlib import closing

import pytest

from harness import BLOCK, KIB, MIB
from harness.space import sample
from harness.trees import assert_reads, write_file, write_files
from harness.waiting import wait_until


def test_set_shrinks_and_grows_a_live_cache(larderfs, nginx, www):
    files = write_files(www, 20, 500 * KIB) | {"film.mp4": write_file(www / "film.mp4", 10 * MIB)}
    mount = larderfs.mount(nginx.url, cache_size="32M")
    for size in (4, 32):
        for name, content in files.items():
            assert_reads(mount / name, content)
        larderfs.run("set", mount.path, f"cache_size={size}M")
        assert 2 * MIB < sample(mount) <= size * MIB
    larderfs.run("fetch", mount.path)
    assert sample(mount) > 19 * MIB


def test_a_shrink_that_an_open_file_held_up_ends_when_it_is_closed(larderfs, nginx, www):
    content = write_file(www / "file", 6 * MIB)
    mount = larderfs.mount(nginx.url, cache_size="64M")
    with open(mount / "file", "rb") as held:
        assert held.read() == content
        larderfs.run("set", mount.path, "cache_size=2M")
        assert sample(mount) > 2 * MIB
    wait_until(lambda: sample(mount) <= 2 * MIB, "the cache to shrink")


def test_set_changes_the_policies_under_an_open_file_and_keeps_recency(larderfs, nginx, www):
    files = write_files(www, 12, 500 * KIB)
    film = write_file(www / "film.mp4", 9 * MIB)
    mount = larderfs.mount(nginx.url, cache_size="32M")
    for name in reversed(files):
        assert_reads(mount / name, files[name])
    with open(mount / "film.mp4", "rb") as playing, open(mount / "file011", "rb") as held:
        assert playing.read(KIB) == film[:KIB]
        for policy, streams in (("sieve", "lru"), ("slru", "pbc"), ("lru", "lru")):
            larderfs.run("set", mount.path, f"policy={policy}", f"stream_policy={streams}")
            status = larderfs.status(mount)
            assert (status["policy"], status["stream_policy"]) == (policy, streams)
        larderfs.run("set", mount.path, "cache_size=3M,offline")
        assert held.read() == files["file011"]
    assert_reads(mount / "file000", files["file000"])
    with pytest.raises(OSError):
        (mount / "file010").read_bytes()


def test_set_takes_a_mount_offline_and_back(larderfs, nginx, www):
    content = write_file(www / "file", KIB)
    mount = larderfs.mount(nginx.url)
    larderfs.run("set", mount.path, "offline=yes")
    nginx.forget()
    with pytest.raises(OSError) as refusal:
        (mount / "file").read_bytes()
    assert refusal.value.errno == errno.EIO and nginx.traffic() == []
    assert larderfs.status(mount)["offline"]
    larderfs.run("set", mount.path, "offline=no", "metered", "max_rate=8mbit")
    assert_reads(mount / "file", content)
    status = larderfs.status(mount)
    assert (status["offline"], status["metered"], status["max_rate"]) == (False, True, 1_000_000)


@pytest.mark.parametrize(
    "setting", ["cache_size=10Q", "cache_dir=/tmp", "no_such=1", "policy=fifo"]
)
def test_a_bad_setting_is_named_and_none_of_the_others_is_applied(larderfs, nginx, setting):
    mount = larderfs.mount(nginx.url)
    before = larderfs.status(mount)
    result = larderfs.run("set", mount.path, "metered", setting, check=False)
    assert result.returncode == 2 and setting.split("=")[0] in result.stderr
    assert larderfs.status(mount) == before


def test_check_removes_exactly_what_is_damaged(larderfs, nginx, www):
    files = write_files(www / "sub", 3, 4 * BLOCK)
    mount = larderfs.mount(nginx.url)
    larderfs.run("fetch", mount.path)
    refused = larderfs.run("check", mount.cache_dir, check=False)
    assert refused.returncode == 1 and "in use" in refused.stderr
    mount.unmount()
    assert "No damage" in larderfs.run("check", mount.cache_dir).stdout
    flipped, deleted, _ = (mount.cache_dir / "data").iterdir()
    with open(flipped, "r+b") as file:
        file.seek(BLOCK + 5)
        file.write(b"damage")
    deleted.unlink()
    (mount.cache_dir / "data/ffff").write_bytes(b"stray")
    with closing(sqlite3.connect(mount.cache_dir / "index.db")) as index, index:
        index.execute("UPDATE listings SET seal = 0 WHERE url LIKE '%/sub/'")
    repairs = larderfs.run("check", mount.cache_dir).stdout
    assert "1 damaged block, 1 object and 1 listing\n" in repairs
    assert "No damage" in larderfs.run("check", mount.cache_dir).stdout
    assert len(list((mount.cache_dir / "data").iterdir())) == 2
    nginx.forget()
    mount = larderfs.mount(nginx.url)
    for name, content in files.items():
        assert_reads(mount / "sub" / name, content)
    assert nginx.traffic().downloaded() == 5 * BLOCK


def test_check_leaves_a_folder_that_is_no_cache_alone(larderfs, www):
    for folder in (www, www / "missing"):
        result = larderfs.run("check", folder, check=False)
        assert result.returncode == 1 and "not a larderfs cache" in result.stderr
    assert list(www.iterdir()) == []


def test_prometheus_metrics_agree_with_the_json(larderfs, nginx, www):
    content = write_file(www / 'a"b\\', 5000)
    mount = larderfs.mount(nginx.url)
    assert_reads(mount / 'a"b\\', content)
    lines = larderfs.run("status", mount.path, "--prometheus").stdout.splitlines()
    values = dict(
        line.replace(f'url="{nginx.url}"', "").split() for line in lines if line[0] != "#"
    )
    assert values['larderfs_read_bytes_total{,source="origin"}'] == "5000"
    assert int(values["larderfs_requests_total{}"]) == larderfs.status(mount)["requests"]
    typed = [line.split()[2] for line in lines if line.startswith("# TYPE")]
    assert sorted(typed) == sorted({re.match(r"\w+", name)[0] for name in values})
    assert (
        'larderfs_path_cached_bytes{path="a\\"b\\\\"} 5000'
        in larderfs.run("status", mount / 'a"b\\', "--prometheus").stdout
    )


def test_watch_reports_again_and_again_until_the_mount_ends(larderfs, nginx, www, program):
    content = write_file(www / "file", KIB)
    mount = larderfs.mount(nginx.url)
    with subprocess.Popen(
        [program, "status", mount.path, "--watch", "--json"],
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    ) as watch:
        try:
            assert json.loads(watch.stdout.readline())["accesses"] == 0
            assert_reads(mount / "file", content)
            assert any(json.loads(line)["accesses"] == 1 for line in watch.stdout)
            mount.unmount()
            assert watch.wait(20) == 1
        finally:
            watch.kill()


def test_a_request_under_way_ends_when_the_mount_is_set_offline(larderfs, origin, www, spawn):
    content = write_file(www / "file", KIB)
    mount = larderfs.mount(origin.url)
    gate = origin.stall("/file")
    reader = spawn("cat", mount / "file")
    gate.wait_for()
    larderfs.run("set", mount.path, "offline")
    assert reader.wait() == 1
    origin.behave()
    larderfs.run("set", mount.path, "offline=no")
    assert (mount / "file").read_bytes() == content
