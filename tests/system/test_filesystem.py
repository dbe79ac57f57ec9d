"""What programs expect of any file system."""

import errno
import os
import signal
import sys

import pytest

from harness import KIB, MIB
from harness.mounts import mount_flags
from harness.origin import always, past_the_start
from harness.processes import run
from harness.trees import (
    assert_reads,
    assert_same_tree,
    digest,
    make_plain_tree,
    walk,
    write_file,
    write_files,
)

# A failed page fault is a signal, so mapping is left to another process.
MAP_AND_PRINT = """
import mmap, sys
with open(sys.argv[1], "rb") as file:
    mapping = mmap.mmap(file.fileno(), 0, getattr(mmap, sys.argv[2]), mmap.PROT_READ)
    sys.stdout.buffer.write(mapping[:])
"""

CHANGES = {
    "create": lambda root: (root / "new").touch(),
    "write": lambda root: open(root / "size-1", "r+b"),
    "truncate": lambda root: os.truncate(root / "size-1", 0),
    "unlink": lambda root: (root / "size-1").unlink(),
    "rename": lambda root: (root / "size-1").rename(root / "new"),
    "chmod": lambda root: (root / "size-1").chmod(0o600),
    "utime": lambda root: os.utime(root / "size-1"),
    "setxattr": lambda root: os.setxattr(root / "size-1", "user.note", b"x"),
    "symlink": lambda root: (root / "new").symlink_to("size-1"),
    "mkdir": lambda root: (root / "new").mkdir(),
    "rmdir": lambda root: (root / "empty").rmdir(),
}


def identities(mount):
    return {name: (facts.st_ino, facts.st_mtime_ns) for name, facts in walk(mount.path)}


def rsync(mount, copy):
    """Returns the changes that it made."""
    # The mount's modes would give a copy that its owner cannot delete.
    return run("rsync", "-ai", "--chmod=u+w", f"{mount.path}/", copy).stdout.splitlines()


def test_every_change_is_refused(larderfs, nginx, www):
    make_plain_tree(www)
    mount = larderfs.mount(nginx.url)
    assert mount_flags(mount.path) >= {"ro", "nosuid", "nodev"}
    for name, change in CHANGES.items():
        with pytest.raises(OSError) as failure:
            change(mount.path)
        assert failure.value.errno == errno.EROFS, name


@pytest.mark.parametrize("kind", ["nginx", "nginx-rounded", "nginx-json", "python"])
@pytest.mark.parametrize("ttl", [300, 0])
def test_a_second_rsync_copies_nothing_even_after_a_remount(
    larderfs, serve, www, scratch, kind, ttl
):
    make_plain_tree(www)
    url = serve(kind).url
    mount = larderfs.mount(url, ttl=ttl)
    assert rsync(mount, scratch / "copy") != []
    assert_same_tree(scratch / "copy", www)
    assert rsync(mount, scratch / "copy") == []
    mount.unmount()
    assert rsync(larderfs.mount(url, ttl=ttl), scratch / "copy") == []


@pytest.mark.parametrize("ttl", [300, 0])
def test_inode_numbers_and_mtimes_outlast_reads_new_files_and_remounts(larderfs, nginx, www, ttl):
    make_plain_tree(www)
    mount = larderfs.mount(nginx.url, ttl=ttl)
    before = identities(mount)
    assert len({inode for inode, _ in before.values()}) == len(before)
    assert_same_tree(mount.path, www)
    assert identities(mount) == before
    mount.unmount()
    write_file(www / "0 listed first", 1)
    assert identities(larderfs.mount(nginx.url, ttl=ttl)).items() >= before.items()


def test_a_large_folder_lists_each_entry_once_with_the_inode_that_stat_gives(larderfs, nginx, www):
    files = write_files(www, 1500, 1)
    mount = larderfs.mount(nginx.url)
    listed = sorted((entry.name, entry.inode()) for entry in os.scandir(mount.path))
    assert listed == [(name, (mount / name).stat().st_ino) for name in sorted(files)]


def test_reads_at_any_offset_give_the_files_bytes(larderfs, nginx, www):
    size = 3 * MIB + 17
    content = write_file(www / "file", size)
    spans = [(size - 5, 100), (size, 1), (size + MIB, 1), (2 * MIB - 1, 2), (MIB + 1, MIB), (0, 1)]
    with open(larderfs.mount(nginx.url) / "file", "rb") as file:
        for offset, length in spans:
            got = os.pread(file.fileno(), length, offset)
            assert digest(got) == digest(content[offset : offset + length]), offset


def test_statfs_answers_while_the_origin_is_stalled(larderfs, origin, www, spawn):
    write_file(www / "file", KIB)
    mount = larderfs.mount(origin.url, ttl=0, timeout=600)
    gate = origin.stall(None)
    spawn("cat", mount / "file")
    gate.wait_for()
    origin.forget()
    facts = os.statvfs(mount.path)
    assert facts.f_flag & os.ST_RDONLY
    assert facts.f_namemax == 255
    assert origin.traffic() == []
    gate.open()


def test_a_cached_file_reads_while_another_is_stalled(larderfs, origin, www, spawn):
    cached = write_file(www / "cached", MIB)
    cold = write_file(www / "cold", MIB)
    mount = larderfs.mount(origin.url, timeout=600)
    assert_reads(mount / "cached", cached)
    gate = origin.stall(None)
    reader = spawn("cat", mount / "cold")
    gate.wait_for()
    assert_reads(mount / "cached", cached)
    gate.open()
    assert digest(reader.output()) == digest(cold)


@pytest.mark.parametrize(
    "name, size, sharing",
    [
        ("file", MIB + 5, "MAP_PRIVATE"),
        ("file", MIB + 5, "MAP_SHARED"),
        ("stream.mp4", 9 * MIB, "MAP_PRIVATE"),
    ],
)
def test_a_cold_file_can_be_mapped(larderfs, nginx, www, spawn, name, size, sharing):
    content = write_file(www / name, size)
    mount = larderfs.mount(nginx.url, cache_size="64M")
    mapper = spawn(sys.executable, "-c", MAP_AND_PRINT, mount / name, sharing)
    assert digest(mapper.output()) == digest(content)


def test_a_wholly_cached_stream_can_be_mapped_shared(larderfs, nginx, www, spawn):
    content = write_file(www / "stream.mp4", 9 * MIB)
    mount = larderfs.mount(nginx.url, cache_size="64M")
    assert_reads(mount / "stream.mp4", content)
    mount.unmount()
    mount = larderfs.mount(nginx.url, cache_size="64M")
    mapper = spawn(sys.executable, "-c", MAP_AND_PRINT, mount / "stream.mp4", "MAP_SHARED")
    assert digest(mapper.output()) == digest(content)


@pytest.mark.parametrize(
    "name, when",
    [("file", always), ("file", past_the_start), ("stream.mp4", past_the_start)],
    ids=["open", "read", "stream-read"],
)
def test_a_stalled_reader_can_be_interrupted(larderfs, origin, www, spawn, name, when):
    content = write_file(www / name, 9 * MIB)
    mount = larderfs.mount(origin.url, cache_size="64M", timeout=600)
    gate = origin.stall(f"/{name}", when)
    reader = spawn("env", "--default-signal=INT", "cat", mount / name)
    gate.wait_for()
    reader.wait_until_blocked()
    reader.process.send_signal(signal.SIGINT)
    assert reader.wait() == -signal.SIGINT
    gate.open()
    assert_reads(mount / name, content)


def test_a_stalled_listing_can_be_interrupted(larderfs, origin, www, spawn):
    write_file(www / "folder/file", 1)
    mount = larderfs.mount(origin.url, timeout=600)
    gate = origin.stall("/folder/")
    ls = spawn("ls", mount / "folder")
    gate.wait_for()
    ls.process.terminate()
    assert ls.wait() == -signal.SIGTERM
    gate.open()
    assert os.listdir(mount / "folder") == ["file"]


@pytest.mark.parametrize("then_interrupt", [False, True])
def test_stopping_and_continuing_a_blocked_program_does_not_fail_it(
    larderfs, origin, www, spawn, then_interrupt
):
    content = write_file(www / "file", KIB)
    gate = origin.stall("/file")
    mount = larderfs.mount(origin.url)
    job = spawn("cat", mount / "file")
    gate.wait_for()
    job.process.send_signal(signal.SIGSTOP)
    os.statvfs(mount.path)  # the kernel delivers the interrupt first
    job.process.send_signal(signal.SIGCONT)
    if then_interrupt:
        job.process.send_signal(signal.SIGINT)
        assert job.wait() == -signal.SIGINT
    else:
        gate.open()
        assert job.output() == content
