"""Validators that move while the bytes do not, files that grow, and all faults mixed."""

import errno
import itertools
import os
import random
import threading
import time
from contextlib import contextmanager, suppress
from email.utils import formatdate

import pytest

from harness import KIB, MIB
from harness.origin import Reply
from harness.trees import OLD, assert_reads, digest, write_file

HTML = {"Content-Type": "text/html"}


def vary_tags(origin, path):
    numbers = itertools.count()
    origin.hook(path, lambda request, reply: reply.headers.update({"ETag": f'"{next(numbers)}"'}))


@pytest.mark.parametrize("command", ["read", "pin"])
def test_a_tag_that_moves_while_the_bytes_do_not_is_no_change(larderfs, origin, www, command):
    content = write_file(www / "file", 3 * MIB)
    vary_tags(origin, "/file")
    mount = larderfs.mount(origin.url)
    if command == "pin":
        larderfs.run("pin", mount / "file")
    for _ in range(2):
        assert_reads(mount / "file", content)
    origin.forget()
    assert_reads(mount / "file", content)
    assert origin.traffic() == []


def test_a_moving_tag_hides_no_change(larderfs, origin, www):
    old = write_file(www / "file", 3 * MIB)
    vary_tags(origin, "/file")
    with open(larderfs.mount(origin.url) / "file", "rb", buffering=0) as file:
        assert file.read(KIB) == old[:KIB]
        write_file(www / "file", 3 * MIB, version=1, mtime=OLD)
        with pytest.raises(OSError):
            os.pread(file.fileno(), KIB, 2 * MIB)


def test_a_time_in_the_future_is_no_change(larderfs, serve, www):
    """Apache then sends its own clock as the time, and a weak tag."""
    content = write_file(www / "file", 3 * MIB, mtime=2**32 - 1)
    assert_reads(larderfs.mount(serve("apache-plain").url) / "file", content)


def test_a_larger_file_with_the_same_start_is_not_read_cut_short(larderfs, nginx, www):
    old = write_file(www / "file", 8 * MIB, mtime=time.time() - 3)
    with open(larderfs.mount(nginx.url) / "file", "rb") as file:
        (www / "file").write_bytes(old[: 6 * MIB] + bytes(3 * MIB))
        with pytest.raises(OSError):
            file.read()


def assert_stale(action):
    with pytest.raises(OSError) as failure:
        action()
    assert failure.value.errno in (errno.ESTALE, errno.EIO)


@pytest.mark.parametrize("moves", ["time", "tag behind a redirect"])
def test_a_file_whose_validators_never_rest_can_be_pinned(larderfs, origin, other, www, moves):
    content = write_file(www / "file", 3 * MIB)
    times = (formatdate(OLD + number, usegmt=True) for number in itertools.count())
    if moves == "time":
        origin.hook(
            "/file", lambda _, r: r.headers.update({"ETag": None, "Last-Modified": next(times)})
        )
    else:
        origin.hook("/file", lambda *_: Reply(302, {"Location": other.url + "file"}))
        vary_tags(other, "/file")
    mount = larderfs.mount(origin.url)
    larderfs.run("pin", mount / "file")
    mount.unmount()
    assert_reads(larderfs.mount(origin.url, offline=True) / "file", content)


@pytest.mark.parametrize("changes", [None, 2, 7])
def test_after_a_seek_the_bytes_tell_a_moved_tag_from_a_change(larderfs, origin, www, changes):
    """`changes` is the mebibyte that differs: one not read so far, or one that was."""
    old = write_file(www / "file", 8 * MIB)
    with open(larderfs.mount(origin.url, metered=True) / "file", "rb", buffering=0) as file:
        for offset in (0, 7 * MIB):
            assert os.pread(file.fileno(), KIB, offset) == old[offset:][:KIB]
        vary_tags(origin, "/file")
        new = bytearray(old)
        for mebibyte in {2, changes} if changes else ():
            new[mebibyte * MIB] ^= 1
        (www / "file").write_bytes(new)
        if changes == 7:
            for _ in range(2):
                assert_stale(lambda: os.pread(file.fileno(), KIB, 2 * MIB))
            assert os.pread(file.fileno(), KIB, 7 * MIB) == old[7 * MIB:][:KIB]
        else:
            assert digest(file.read()) == digest(new)


@contextmanager
def growing(path, size):
    """Appends 20 kB every 0.1 s."""
    write_file(path, size, mtime=time.time())
    stopped = threading.Event()

    def append():
        chance = random.Random(1)
        with open(path, "ab", buffering=0) as file:
            while not stopped.wait(0.1):
                file.write(chance.randbytes(20_000))

    writer = threading.Thread(target=append)
    writer.start()
    try:
        yield
    finally:
        stopped.set()
        writer.join()


def assert_reads_as_opened(path, original, least):
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        content = file.read(100 * KIB)
        time.sleep(0.25)  # it grows meanwhile
        content += file.read()
    assert size >= least
    assert digest(content) == digest(original.read_bytes()[:size])


@pytest.mark.parametrize("kind", ["nginx", "apache-plain", "python"])
@pytest.mark.parametrize("size, ttl", [(KIB, 0), (3 * MIB, 0), (3 * MIB, None)])
def test_a_growing_file_reads_up_to_its_size_at_the_open(larderfs, serve, www, kind, size, ttl):
    with growing(www / "recording.ts", size):
        mount = larderfs.mount(serve(kind).url, ttl=ttl)
        for _ in range(2):
            least = (www / "recording.ts").stat().st_size if ttl == 0 else size
            assert_reads_as_opened(mount / "recording.ts", www / "recording.ts", least)


@pytest.mark.parametrize("ttl", [0, None])
def test_a_file_that_is_larger_at_every_request_is_read_and_pinned(larderfs, origin, www, ttl):
    def append(request, reply):
        with open(www / "log", "ab") as file:
            file.write(os.urandom(999))

    write_file(www / "log", MIB)
    origin.hook(None, append)
    mount = larderfs.mount(origin.url, ttl=ttl)
    assert_reads_as_opened(mount / "log", www / "log", MIB)
    larderfs.run("pin", mount / "log")
    mount.unmount()
    assert_reads_as_opened(larderfs.mount(origin.url, offline=True) / "log", www / "log", MIB)


def test_a_larger_replacement_is_not_read_at_the_size_of_the_one_before(larderfs, origin, www):
    def replace(size, version):
        return write_file(www / "log", size, version, mtime=time.time() - 5)

    def replace_again(request, reply):
        versions.append(replace(MIB + 2, 2))

    replace(MIB, 0)
    mount = larderfs.mount(origin.url, metered=True)
    versions = [replace(MIB + 1, 1)]
    origin.hook("/log", replace_again, lambda request: "=-" in request.headers.get("range", ""))
    with suppress(OSError), open(mount / "log", "rb", buffering=0) as file:
        seen = file.read(KIB), os.fstat(file.fileno()).st_size
        assert seen in [(version[:KIB], len(version)) for version in versions]
    assert len(versions) > 1
    assert_reads(mount / "log", versions[-1])


def test_a_file_that_grows_now_and_then_reads_on_after_a_seek(larderfs, nginx, www):
    def append():
        with open(www / "log", "ab") as file:
            file.write(os.urandom(999))
        os.utime(www / "log", (time.time() - 5,) * 2)

    write_file(www / "log", 8 * MIB)
    mount = larderfs.mount(nginx.url)
    append()
    with open(mount / "log", "rb", buffering=0) as file:
        content = (www / "log").read_bytes()
        assert os.pread(file.fileno(), KIB, 6 * MIB) == content[6 * MIB:][:KIB]
        append()
        assert digest(file.read()) == digest(content)


def test_a_login_in_place_of_a_tail_replaces_no_pin(larderfs, origin, www):
    def has_expired(request):
        ranges.append(request.headers.get("range", ""))
        return any(asked.startswith("bytes=-") for asked in ranges)

    old, ranges = write_file(www / "log.bin", 100 * KIB), []
    mount = larderfs.mount(origin.url, ttl=0)
    larderfs.run("pin", mount.path)
    origin.hook("/log.bin", lambda *_: Reply(200, HTML, b"<form></form>"), has_expired)
    write_file(www / "log.bin", 200 * KIB, mtime=time.time() - 3)
    assert larderfs.run("pin", mount.path, check=False).returncode == 1
    assert_reads(mount / "log.bin", old)


@pytest.mark.parametrize("size", [KIB, MIB])
def test_a_file_that_is_replaced_by_a_larger_at_every_request_is_not_cut_short(
    larderfs, origin, www, size
):
    versions = [write_file(www / "state", size)]

    def replace(request, reply):
        count = len(versions)
        versions.append(write_file(www / "state", size + 99 * count, count, mtime=time.time() - 2))

    origin.hook(None, replace)
    mount = larderfs.mount(origin.url)
    for _ in range(3):
        assert_stale((mount / "state").read_bytes)
    origin.behave()
    assert_reads(mount / "state", versions[-1])


@pytest.mark.parametrize("seed", range(4))
def test_under_any_mix_of_faults_reads_give_one_version_and_pins_stay(
    larderfs, origin, other, www, seed
):
    chance = random.Random(seed)
    stored = HTML | {"ETag": '"form"', "Last-Modified": formatdate(OLD - 444, usegmt=True)}
    faults = [
        lambda request, reply: Reply(302, {"Location": other.url + "login?rd=x"}),
        lambda request, reply: Reply(302, {"Location": other.url + request.path[1:]}),
        lambda request, reply: Reply(200, HTML, b"<p>Back soon"),
        lambda request, reply: Reply(200, stored, b"<form>") if "kept" in request.path else None,
        lambda request, reply: Reply(503),
        lambda request, reply: Reply(404) if request.method == "HEAD" else None,
        lambda request, reply: reply.headers.update({"ETag": f'"{chance.random()}"'}),
        lambda request, reply: setattr(reply, "status", 200) if reply.status == 206 else None,
        lambda request, reply: setattr(reply, "cut_after", 70 * KIB),
    ]
    names = ["kept/a.bin", "kept/b.html", "kept/c", "loose/d.bin", "loose/e.html", "loose/f.json"]
    versions = {name: [write_file(www / name, 600 * KIB)] for name in names}
    other.page("/login", "<html><form></form></html>")
    mount = larderfs.mount(origin.url, ttl=0)
    larderfs.run("pin", mount / "kept")
    origin.hook(
        None,
        lambda request, reply: chance.choice(faults)(request, reply),
        lambda request: request.path[1:] in names and chance.random() < 0.3,
    )
    steps, read = random.Random(seed), 0
    for step in range(1, 61):
        name = steps.choice(names)
        if steps.random() < 0.3:
            # Odd seeds write at times of a moment ago, as a live server would.
            mtime = time.time() - 2 - step / 100 if seed % 2 else OLD + 60 * step
            size = steps.choice([600, 600, 700, 100]) * KIB
            versions[name].append(write_file(www / name, size, version=step, mtime=mtime))
        with suppress(OSError):
            assert digest((mount / name).read_bytes()) in map(digest, versions[name]), step
            read += 1
    assert read >= 30
    mount.unmount()
    mount = larderfs.mount(origin.url, offline=True)
    for name in names[:3]:
        assert digest((mount / name).read_bytes()) in map(digest, versions[name])


@pytest.mark.parametrize(
    "kind, most", [("nginx", [1, 2, 0, 4, 6]), ("apache-plain", [2, 4, 0, 7, 9])]
)
def test_a_tidy_server_is_asked_no_more_than_it_must_be(larderfs, serve, www, kind, most):
    """Requests to mount, to read, to read again, to do so past the ttl, and after a change."""

    def count(action):
        server.forget()
        action()
        counts.append(len(server.traffic()))

    def read_all():
        for name in ("a.txt", "b.html"):
            assert_reads(mount / name, (www / name).read_bytes())

    for name in ("a.txt", "b.html"):
        write_file(www / name, 200 * KIB)
    server, counts = serve(kind), []
    mount = larderfs.mount(server.url)
    counts.append(len(server.traffic()))
    count(read_all)
    count(read_all)
    mount.unmount()
    mount = larderfs.mount(server.url, ttl=0)
    count(read_all)
    write_file(www / "a.txt", 250 * KIB, version=1)
    count(read_all)
    assert all(count <= limit for count, limit in zip(counts, most, strict=True)), counts
