"""Files that the kernel reads by itself, under `-o passthrough`."""

import ctypes
import mmap
import os
import signal
from contextlib import contextmanager

import pytest

from harness import KIB, MIB
from harness.processes import run
from harness.trees import assert_reads, digest, write_file
from harness.waiting import wait_until
from test_field_kernel import LIBC, overlay


@pytest.fixture
def mount_with_passthrough(larderfs, nginx):
    def start(**options):
        mount = larderfs.mount(nginx.url, passthrough=True, **options)
        report = larderfs.peek(mount)["passthrough"]
        if not report["active"]:
            pytest.skip(f"no passthrough: {report['reason']}")
        return mount

    return start


def lent_files(larderfs, mount):
    return larderfs.peek(mount)["passthrough"]["files"]


def is_sealed(path):
    facts = path.stat()
    return facts.st_ctime - facts.st_mtime > 3600


def seal(mount, name, content):
    """Returns the data file of the cache's only object."""
    assert_reads(mount / name, content)
    folder = mount.cache_dir / "data"
    return wait_until(lambda: next(filter(is_sealed, folder.iterdir()), None), "the seal")


def damage_and_hide(data):
    """A seal's ctime is exact to 20 ms, so the damage is dated later than that."""
    before = data.stat()
    with open(data, "r+b") as file:
        file.write(b"damage")

    def restore_times():
        os.utime(data, ns=(before.st_atime_ns, before.st_mtime_ns))
        return data.stat().st_ctime > before.st_ctime + 0.03

    wait_until(restore_times, "the clock to move")


@contextmanager
def mapped_and_closed(path):
    """Yields a function that reads the mapping. Python's own mmap would keep a descriptor."""
    size = ctypes.c_size_t(path.stat().st_size)
    LIBC.mmap.restype = ctypes.c_ssize_t
    with open(path, "rb") as file:
        start = LIBC.mmap(
            None, size, mmap.PROT_READ, mmap.MAP_SHARED, file.fileno(), ctypes.c_long(0)
        )
    assert start != -1
    try:
        yield lambda: ctypes.string_at(start, size.value)
    finally:
        LIBC.munmap(ctypes.c_void_p(start), size)


def crowd_the_cache(mount, www):
    for number in range(4):
        name = f"other{number}.mp4"
        assert_reads(mount / name, (www / name).read_bytes())


def write_films(www):
    for number in range(4):
        write_file(www / f"other{number}.mp4", 9 * MIB)
    return write_file(www / "film.mp4", 9 * MIB)


@pytest.mark.parametrize("size", [1, MIB + 7])
def test_the_kernel_reads_a_whole_file_after_a_remount(larderfs, mount_with_passthrough, www, size):
    content = write_file(www / "file", size)
    mount = mount_with_passthrough()
    assert_reads(mount / "file", content)
    mount.unmount()
    mount = mount_with_passthrough()
    with open(mount / "file", "rb") as first:
        assert_reads(mount / "file", content)
        assert first.read() == content
        assert "Passthrough  on, 1 " in larderfs.run("status", mount.path).stdout
    assert larderfs.peek(mount)["bytes_by_source"]["cache"] == 0
    wait_until(lambda: lent_files(larderfs, mount) == 0, "the loan to end")


def test_an_opener_joins_ordinary_handles(larderfs, mount_with_passthrough, www):
    content = write_file(www / "file", MIB)
    mount = mount_with_passthrough()
    with open(mount / "file", "rb") as first:
        assert first.read() == content
        assert_reads(mount / "file", content)
        assert lent_files(larderfs, mount) == 0


@pytest.mark.parametrize("open_meanwhile", [False, True])
def test_a_touched_data_file_is_checked_again(mount_with_passthrough, www, open_meanwhile):
    content = write_file(www / "file", MIB)
    mount = mount_with_passthrough()
    data = seal(mount, "file", content)
    with open(mount / "file" if open_meanwhile else os.devnull, "rb"):
        damage_and_hide(data)
        assert_reads(mount / "file", content)


@pytest.mark.parametrize("evicts", [False, True])
def test_a_mapping_outlasts_its_close_and_a_full_cache(
    larderfs, mount_with_passthrough, www, evicts
):
    content = write_films(www)
    mount = mount_with_passthrough(cache_size="24M")
    data = seal(mount, "film.mp4", content)
    with mapped_and_closed(mount / "film.mp4") as read:
        if evicts:
            larderfs.run("evict", mount / "film.mp4")
        crowd_the_cache(mount, www)
        assert data.exists()
        assert digest(read()) == digest(content)
    wait_until(lambda: lent_files(larderfs, mount) == 0, "the loan to end")
    if evicts:
        wait_until(lambda: not data.exists(), "the eviction")


def test_a_mapping_outlasts_its_mount(larderfs, nginx, mount_with_passthrough, www):
    content = write_films(www)
    mount = mount_with_passthrough(cache_size="24M")
    seal(mount, "film.mp4", content)
    with mapped_and_closed(mount / "film.mp4") as read:
        mount.send_signal(signal.SIGTERM)
        mount.wait()
        crowd_the_cache(larderfs.mount(nginx.url, cache_size="24M"), www)
        assert digest(read()) == digest(content)


def test_a_handle_keeps_its_version(mount_with_passthrough, www):
    old = write_file(www / "file", MIB)
    mount = mount_with_passthrough(ttl=0)
    seal(mount, "file", old)
    with open(mount / "file", "rb") as first:
        assert_reads(mount / "file", write_file(www / "file", MIB, version=1))
        assert digest(first.read()) == digest(old)


def test_overlayfs_works_above_it(larderfs, mount_with_passthrough, www, scratch):
    content = write_file(www / "file", 100 * KIB)
    mount = mount_with_passthrough()
    seal(mount, "file", content)
    with overlay(mount, scratch) as merged, open(merged / "file", "rb") as first:
        assert lent_files(larderfs, mount) == 1
        assert_reads(merged / "file", content)
        assert_reads(mount / "file", content)
        assert first.read() == content


def test_a_cache_on_overlayfs_lends_its_files(
    larderfs, mount_with_passthrough, www, scratch, resources
):
    content = write_file(www / "file", KIB)
    for name in ("lower", "upper", "work", "stacked"):
        (scratch / name).mkdir()
    options = f"lowerdir={scratch}/lower,upperdir={scratch}/upper,workdir={scratch}/work"
    command = ["mount", "-t", "overlay", "-o", options, "overlay", scratch / "stacked"]
    if run(*command, check=False).returncode:
        pytest.skip("overlayfs cannot be mounted here")
    resources.callback(run, "umount", "--lazy", scratch / "stacked")
    mount = mount_with_passthrough(cache_dir=scratch / "stacked/cache")
    seal(mount, "file", content)
    with open(mount / "file", "rb") as file:
        assert lent_files(larderfs, mount) == 1
        assert file.read() == content


def test_status_says_why_nothing_can_be_lent(larderfs, nginx, www):
    """In a user namespace of its own, root lacks the privilege that the kernel asks for."""
    content = write_file(www / "file", KIB)
    if os.geteuid() != 0 or run("unshare", "--map-root-user", "true", check=False).returncode:
        pytest.skip("no user namespace can be made here")
    mount = larderfs.mount_with_binds(nginx.url, {}, unprivileged=True, passthrough=True)
    assert_reads(mount / "file", content)
    report = larderfs.status(mount)["passthrough"]
    assert not report["active"]
    assert f"Passthrough  off: {report['reason']}" in larderfs.run("status", mount.path).stdout
