"""What the kernel does on behalf of NFS, overlayfs, signals and rewinddir."""

import ctypes
import errno
import mmap
import os
import signal
import struct
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from harness import KIB, MIB
from harness.origin import always, past_the_start
from harness.processes import run
from harness.trees import assert_reads, digest, write_file, write_files
from harness.waiting import wait_until

LIBC = ctypes.CDLL(None, use_errno=True)
AT_FDCWD = -100
HANDLE_BYTES = 128

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="needs root")

# Calls libc itself, because Python would hide an EINTR by trying again.
READ_WITHOUT_RETRYING = """
import ctypes, os, signal, sys
libc = ctypes.CDLL(None, use_errno=True)
number = int(sys.argv[2])
signal.signal(number, lambda *_: None)
signal.siginterrupt(number, False)
def checked(result):
    if result < 0:
        os._exit(ctypes.get_errno())
    return result
file, room = checked(libc.open(os.fsencode(sys.argv[1]), 0)), ctypes.create_string_buffer(1 << 20)
while length := checked(libc.read(file, room, len(room))):
    sys.stdout.buffer.write(room[:length])
"""

# Python tries again after each Ctrl-C, and here leaves a byte in a file for each.
READ_THROUGH_CTRL_C = """
import os, signal, sys
tally = os.open(sys.argv[3], os.O_WRONLY)
signal.signal(signal.SIGINT, lambda *_: os.write(tally, b"."))
sys.stdout.buffer.write(os.pread(os.open(sys.argv[1], 0), 1 << 17, int(sys.argv[2])))
"""

STALLS = pytest.mark.parametrize(
    "path, when",
    [("/folder/", always), ("/folder/film.mp4", always), ("/folder/film.mp4", past_the_start)],
    ids=["lookup", "open", "read"],
)


def checked(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def handle_of(path):
    handle = ctypes.create_string_buffer(struct.pack("I", HANDLE_BYTES), 8 + HANDLE_BYTES)
    mount_id = ctypes.byref(ctypes.c_int())
    checked(LIBC.name_to_handle_at(AT_FDCWD, os.fsencode(path), handle, mount_id, 0))
    return handle


@contextmanager
def descriptor(number):
    try:
        yield number
    finally:
        os.close(number)


def open_by_handle(mount, handle):
    with descriptor(os.open(mount.path, os.O_RDONLY)) as root:
        return descriptor(checked(LIBC.open_by_handle_at(root, handle, os.O_RDONLY)))


def forget_inodes(mount):
    """A remount drops the unused names of this one file system, and with them their inodes."""
    run("mount", "-i", "-o", "remount,ro", mount.path)
    os.statvfs(mount.path)


@needs_root
@pytest.mark.parametrize("make", [Path.touch, Path.mkdir], ids=["files", "folders"])
def test_an_old_file_handle_never_opens_something_else(larderfs, nginx, www, make):
    folders = "abcdef"
    for folder in folders:
        (www / folder).mkdir()
        for number in range(300):
            make(www / folder / f"{number:03}")
    mount = larderfs.mount(nginx.url)
    old = {}
    # Each folder's nodes may take the memory of those before.
    for folder in folders:
        new = {path.stat().st_ino: handle_of(path) for path in (mount / folder).iterdir()}
        for number, handle in old.items():
            try:
                with open_by_handle(mount, handle) as file:
                    assert os.fstat(file).st_ino == number
            except OSError as error:
                assert error.errno == errno.ESTALE
        old |= new
        forget_inodes(mount)


@needs_root
def test_a_file_handle_outlasts_new_listings_of_an_unchanged_file(larderfs, nginx, www):
    content = write_file(www / "file", KIB)
    mount = larderfs.mount(nginx.url, ttl=0)
    handle = handle_of(mount / "file")
    write_file(www / "another", 1)
    assert_reads(mount / "file", content)
    with open_by_handle(mount, handle) as file:
        assert os.read(file, MIB) == content


@contextmanager
def overlay(mount, scratch):
    merged, empty = scratch / "merged", scratch / "empty"
    merged.mkdir()
    empty.mkdir()
    options = f"lowerdir={mount.path}:{empty}"
    if run("mount", "-t", "overlay", "-o", options, "overlay", merged, check=False).returncode:
        pytest.skip("overlayfs cannot be mounted here")
    try:
        yield merged
    finally:
        run("umount", "--lazy", merged)


@needs_root
@pytest.mark.parametrize("cached, options", [(True, {}), (False, {"stream_mmap": True})])
@pytest.mark.parametrize("second", ["overlay", "mount"])
def test_a_film_under_overlayfs_has_many_openers(
    larderfs, nginx, www, scratch, cached, options, second
):
    content = write_file(www / "film.mp4", 9 * MIB)
    mount = larderfs.mount(nginx.url, ttl=300 if second == "overlay" else 0, **options)
    if cached:
        assert_reads(mount / "film.mp4", content)
    with overlay(mount, scratch) as merged, open(merged / "film.mp4", "rb") as first:
        with open((merged if second == "overlay" else mount) / "film.mp4", "rb") as file:
            with mmap.mmap(file.fileno(), 0, mmap.MAP_SHARED, mmap.PROT_READ) as view:
                assert view[:KIB] == content[:KIB]
        assert_reads(merged / "film.mp4", content)
        assert digest(first.read()) == digest(content)


@needs_root
def test_a_file_without_validators_is_opened_again_under_overlayfs(larderfs, origin, www, scratch):
    def strip(request, reply):
        reply.headers |= {"ETag": None, "Last-Modified": None}

    content = write_file(www / "file", KIB)
    origin.hook("/file", strip)
    mount = larderfs.mount(origin.url, ttl=0)
    with overlay(mount, scratch) as merged:
        for version in range(1, 4):
            assert_reads(merged / "file", content)
            os.statvfs(mount.path)  # the kernel delivers the close first
            # Nothing but the bytes shows this change, and the old pages must not hide it.
            content = write_file(www / "file", KIB, version, (www / "file").stat().st_mtime)


def test_a_second_opener_does_not_wait_for_the_firsts_stalled_pages(larderfs, origin, www, spawn):
    write_file(www / "film.mp4", 9 * MIB)
    mount = larderfs.mount(origin.url, stream_mmap=True, timeout=600)
    gate = origin.stall("/film.mp4", past_the_start)
    spawn("cat", mount / "film.mp4")
    gate.wait_for()
    time.sleep(1)  # for a slow read to count as stalled
    try:
        assert spawn("head", "-c", "0", mount / "film.mp4").wait() == 0
    finally:
        gate.open()


def stalled_reader(larderfs, origin, spawn, path, when, handled):
    mount = larderfs.mount(origin.url, timeout=600)
    gate = origin.stall(path, when)
    film = mount / "folder/film.mp4"
    reader = spawn(sys.executable, "-c", READ_WITHOUT_RETRYING, film, str(int(handled)))
    gate.wait_for()
    reader.wait_until_blocked()
    return gate, reader


def tick(job, number):
    for _ in range(5):
        job.process.send_signal(number)
        time.sleep(0.05)


@STALLS
@pytest.mark.parametrize("number", [signal.SIGALRM, signal.SIGRTMIN, signal.SIGUSR1])
def test_a_timers_signal_fails_no_call(larderfs, origin, www, spawn, path, when, number):
    content = write_file(www / "folder/film.mp4", 9 * MIB)
    gate, reader = stalled_reader(larderfs, origin, spawn, path, when, number)
    tick(reader, number)
    gate.open()
    assert digest(reader.output()) == digest(content)


@STALLS
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR2, signal.SIGKILL])
def test_a_fatal_signal_ends_a_wait_that_a_timers_did_not(
    larderfs, origin, www, spawn, path, when, number
):
    write_file(www / "folder/film.mp4", 9 * MIB)
    _, reader = stalled_reader(larderfs, origin, spawn, path, when, signal.SIGALRM)
    tick(reader, signal.SIGALRM)
    reader.process.send_signal(number)
    assert reader.wait() == -number


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT])
def test_a_request_to_end_reaches_its_handler_at_once(larderfs, origin, www, spawn, number):
    write_file(www / "folder/film.mp4", 9 * MIB)
    _, reader = stalled_reader(larderfs, origin, spawn, "/folder/film.mp4", always, number)
    reader.process.send_signal(number)
    assert reader.wait() == errno.EINTR


def test_an_alarm_ends_a_wait_that_gets_nowhere(larderfs, origin, www, spawn):
    write_file(www / "folder/film.mp4", 9 * MIB)
    _, reader = stalled_reader(larderfs, origin, spawn, "/folder/film.mp4", always, signal.SIGALRM)
    reader.process.send_signal(signal.SIGALRM)
    assert reader.wait() == errno.EINTR


@pytest.mark.parametrize("offset", [0, 5 * MIB], ids=["open", "read"])
def test_a_call_that_is_repeated_after_eintr_joins_its_first_request(
    larderfs, origin, www, scratch, spawn, offset
):
    content = write_file(www / "film.mp4", 9 * MIB)
    mount = larderfs.mount(origin.url, timeout=600)
    gate = origin.stall("/film.mp4", lambda request: request.offset == offset)
    tally = scratch / "tally"
    tally.touch()
    reader = spawn(
        sys.executable, "-c", READ_THROUGH_CTRL_C, mount / "film.mp4", str(offset), tally
    )
    gate.wait_for()
    for count in range(1, 5):
        reader.wait_until_blocked()
        reader.process.send_signal(signal.SIGINT)
        wait_until(lambda: tally.stat().st_size == count, "the call to be interrupted")
    gate.open()
    assert digest(reader.output()) == digest(content[offset : offset + 128 * KIB])
    assert [request.offset for request in origin.traffic().to("/film.mp4")].count(offset) == 1


def test_an_interrupted_open_that_is_not_repeated_gives_up_its_request(
    larderfs, origin, www, spawn
):
    write_file(www / "folder/film.mp4", 9 * MIB)
    _, reader = stalled_reader(larderfs, origin, spawn, "/folder/film.mp4", always, signal.SIGINT)
    [request] = origin.traffic().to("/folder/film.mp4")
    reader.process.send_signal(signal.SIGINT)
    assert reader.wait() == errno.EINTR

    def is_connected():
        return run("ss", "-Htn", "state", "established", f"sport = :{request.client_port}").stdout

    wait_until(lambda: not is_connected(), "the request to be dropped")


def open_folder(path):
    """os.listdir() of the descriptor ends with rewinddir()."""
    return descriptor(os.open(path, os.O_RDONLY | os.O_DIRECTORY))


@pytest.mark.parametrize("read_before", [True, False])
def test_rewinddir_shows_the_folder_as_it_is_now(larderfs, nginx, www, read_before):
    for name in ("stays", "goes"):
        write_file(www / "folder" / name, 1)
    mount = larderfs.mount(nginx.url, ttl=0)
    with open_folder(mount / "folder") as folder:
        if read_before:
            assert sorted(os.listdir(folder)) == ["goes", "stays"]
        else:
            time.sleep(1.1)  # a first read just after the open has the open's listing
        write_file(www / "folder/comes", 1)
        (www / "folder/goes").unlink()
        assert sorted(os.listdir(folder)) == ["comes", "stays"]


def test_a_pass_over_a_folder_keeps_its_names(larderfs, nginx, www):
    files = write_files(www, 1500, 1)
    mount = larderfs.mount(nginx.url, ttl=0)
    with os.scandir(mount.path) as entries:
        names = [next(entries).name]
        write_file(www / "0 listed first", 1)
        assert "0 listed first" in os.listdir(mount.path)
        assert sorted(names + [entry.name for entry in entries]) == sorted(files)


@pytest.mark.parametrize("ttl, passes, requests", [(300, 3, 0), (0, 1, 1)])
def test_reading_a_folder_costs_no_request_beyond_its_opens(
    larderfs, origin, www, ttl, passes, requests
):
    write_file(www / "file", 1)
    mount = larderfs.mount(origin.url, ttl=ttl)
    origin.forget()
    with open_folder(mount.path) as folder:
        for _ in range(passes):
            assert os.listdir(folder) == ["file"]
    assert len(origin.traffic()) == requests


def test_a_mount_ends_well_with_a_folder_open(larderfs, nginx, www):
    mount = larderfs.mount(nginx.url)
    with suppress(ConnectionError), open_folder(mount.path):
        mount.send_signal(signal.SIGTERM)
        mount.wait()
