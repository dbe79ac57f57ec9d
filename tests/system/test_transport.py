"""TLS, connections, and replies that must not be believed."""

import ctypes
import errno
import os
import shutil
import struct
import time
from concurrent.futures import ThreadPoolExecutor
from collections import Counter

import pytest

from harness import BLOCK, KIB, MIB
from harness.certificates import make_certificate
from harness.origin import Reply, first, past_the_start
from harness.processes import run
from harness.trees import (
    assert_reads,
    assert_same_tree,
    digest,
    make_plain_tree,
    write_file,
    write_files,
)

SIZE = 6 * MIB
FAR = 5 * MIB + 1000
IN_CLOSE_NOWRITE, IN_OPEN = 0x10, 0x20


def test_tls_uses_http2_and_shares_its_connection(larderfs, serve, www):
    make_plain_tree(www)
    server = serve("nginx-tls")
    assert_same_tree(larderfs.mount(server.url, ca_file=server.ca_file).path, www)
    assert {request.protocol for request in server.traffic()} == {"HTTP/2.0"}
    assert server.traffic().to_files().connections() == 1


@pytest.mark.parametrize("fault", ["unknown-authority", "another-authority", "wrong-name"])
def test_a_certificate_that_does_not_verify_is_refused(larderfs, serve, scratch, fault):
    other = make_certificate(scratch / "other", subject="DNS:other.invalid")
    server = serve("nginx-tls", certificate=other if fault == "wrong-name" else None)
    ca_file = None if fault == "unknown-authority" else other.path
    assert "certificate" in larderfs.refusal(server.url, ca_file=ca_file).lower()
    assert server.traffic() == []
    assert not larderfs.cache_dir.exists()


@pytest.mark.skipif(os.geteuid() != 0, reason="standing in for the system's authorities needs root")
@pytest.mark.parametrize("in_bundle", [True, False])
def test_the_systems_authorities_are_parsed_once_or_found_in_their_folder(
    larderfs, serve, www, scratch, in_bundle
):
    files = write_files(www, 4, KIB)
    certificate = make_certificate(scratch / "site")
    server = serve(
        "nginx-lan", certificate=certificate, addresses=[], directives="keepalive_requests 1;"
    )
    folder = scratch / "certs"
    folder.mkdir()
    shutil.copy(certificate.path, folder)
    run("openssl", "rehash", folder)
    bundle = folder / "ca-certificates.crt"
    shutil.copy((certificate if in_bundle else make_certificate(scratch / "other")).path, bundle)
    libc = ctypes.CDLL(None)
    with open(libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC), "rb", buffering=0) as events:
        # Closes are watched too, since like events in a row are merged.
        libc.inotify_add_watch(events.fileno(), bytes(bundle), IN_OPEN | IN_CLOSE_NOWRITE)
        mount = larderfs.mount_with_binds(server.url, {folder: "/etc/ssl/certs"})
        for name, content in files.items():
            assert_reads(mount / name, content)
        masks = [mask for _, mask, _, _ in struct.iter_unpack("iIII", events.read(MIB))]
    assert server.traffic().connections() > len(files)
    assert masks.count(IN_OPEN) == 1 or not in_bundle


@pytest.mark.parametrize("path, options", [("/folder/", {}), ("/file", {"max_connections": 1})])
def test_a_server_that_is_slow_to_start_is_waited_for_and_asked_at_most_twice(
    larderfs, origin, www, path, options
):
    """Each reply takes 9 s, so a client that gave up on one would never get any."""
    content = write_file(www / "file", KIB)
    write_file(www / "folder/name", KIB)
    mount = larderfs.mount(origin.url, **options)
    origin.hook(path, lambda request, reply: time.sleep(9))
    assert os.listdir(mount / "folder") == ["name"]
    assert_reads(mount / "file", content)
    assert len([request for request in origin.traffic().to(path) if request.method == "GET"]) == 2
    assert not larderfs.status(mount)["offline"]


def test_a_slow_server_behind_a_quick_redirect_is_waited_for(larderfs, origin, www):
    content = write_file(www / "far/file", KIB)
    write_file(www / "file", KIB)
    origin.hook("/file", lambda request, reply: Reply(302, {"Location": "/far/file"}))
    origin.hook("/far/file", lambda request, reply: time.sleep(4))
    assert_reads(larderfs.mount(origin.url) / "file", content)
    assert [len(origin.traffic().to(path)) for path in ("/file", "/far/file")] == [1, 2]


@pytest.mark.parametrize("status", [403, 410, 429, 503])
def test_a_rivals_refusal_does_not_end_a_reply_under_way(larderfs, origin, www, status):
    content = write_file(www / "file", 200 * KIB)
    origin.fail("/file", status, when=lambda request: len(origin.traffic().to("/file")) > 1)
    origin.hook("/file", lambda request, reply: setattr(reply, "pause", (KIB, 2)), when=first(1))
    assert_reads(larderfs.mount(origin.url) / "file", content)
    assert [request.status for request in origin.traffic().to("/file")] == [200, status]


def test_a_reply_whose_end_is_late_is_not_asked_for_again(larderfs, origin, www):
    def withhold_last_chunk(request, reply):
        chunk = b"%x\r\n%s\r\n" % (len(reply.body), reply.body)
        reply.headers |= {"Transfer-Encoding": "chunked", "Content-Length": None}
        reply.body, reply.pause = chunk + b"0\r\n\r\n", (len(chunk), 3)

    content = write_file(www / "file", MIB)
    origin.hook("/file", withhold_last_chunk, when=first(1))
    assert_reads(larderfs.mount(origin.url) / "file", content)
    assert {request.status for request in origin.traffic().to("/file")} == {206}


@pytest.mark.parametrize("stalls", [1, 99])
@pytest.mark.parametrize("ranges", [True, False])
def test_a_body_that_pauses_is_neither_mixed_with_its_rivals_nor_given_up(
    larderfs, origin, www, stalls, ranges
):
    names = sorted(write_files(www, 50, 1))
    content = write_file(www / "large", 200 * KIB)

    def ignore_range(request, reply):
        return Reply(200, reply.headers | {"Content-Range": None}, content)

    def pause(request, reply):
        reply.pause = (len(reply.body) // 2, 1.5)

    if not ranges:
        origin.hook("/large", ignore_range)
    for path in ("/", "/large"):
        origin.hook(path, pause, when=first(stalls))
    mount = larderfs.mount(origin.url)
    assert sorted(os.listdir(mount.path)) == [*names, "large"]
    assert_reads(mount / "large", content)
    assert len(origin.traffic().to("/")) >= 2 <= len(origin.traffic().to("/large")) <= 4


def test_a_missing_ca_file_is_named(larderfs, serve, scratch):
    line = larderfs.refusal(serve("nginx-tls").url, status=2, ca_file=scratch / "none.pem")
    assert "none.pem" in line


def test_files_read_in_turn_share_a_connection(larderfs, nginx, www):
    files = write_files(www, 40, 10 * KIB)
    mount = larderfs.mount(nginx.url)
    for name in reversed(files):  # in order they may be prefetched, side by side
        assert_reads(mount / name, files[name])
    assert nginx.traffic().to_files().connections() == 1


@pytest.mark.parametrize("option, bound", [(3, 3), (None, 16)], ids=["three", "default"])
def test_connections_are_bounded(larderfs, origin, www, spawn, option, bound):
    files = write_files(www, 24, 10 * KIB)
    mount = larderfs.mount(origin.url, max_connections=option)
    gate = origin.stall(None, when=lambda request: request.path != "/")
    readers = {name: spawn("cat", mount / name) for name in files}
    for reader in readers.values():
        reader.wait_until_blocked()
    gate.wait_for(bound)
    gate.open()
    assert {name: reader.output() for name, reader in readers.items()} == files
    assert origin.traffic().to_files().connections() == bound


@pytest.mark.parametrize("name", ["file", "stream.mp4"])
def test_eight_readers_of_a_cold_file_share_one_download(larderfs, origin, www, spawn, name):
    content = write_file(www / name, 9 * MIB)
    mount = larderfs.mount(origin.url, cache_size="64M")
    gate = origin.stall(f"/{name}")
    readers = [spawn("cat", mount / name) for _ in range(8)]
    for reader in readers:
        reader.wait_until_blocked()
    gate.open()
    assert Counter(digest(reader.output()) for reader in readers) == {digest(content): 8}
    assert origin.traffic().downloaded() == len(content)


def test_a_small_read_downloads_little(larderfs, origin, www):
    content = write_file(www / "file", SIZE)
    mount = larderfs.mount(origin.url)
    assert read_far(mount) == content[FAR : FAR + KIB]
    mount.unmount()
    assert origin.traffic().downloaded() <= MIB


def read_far(mount):
    with open(mount / "file", "rb") as file:
        return os.pread(file.fileno(), KIB, FAR)


def partial(reply, content, start, end, total=SIZE):
    headers = reply.headers | {"Content-Range": f"bytes {start}-{end - 1}/{total}"}
    return Reply(206, headers, content[start:end])


def without_range(reply):
    return reply.headers | {"Content-Range": None}


def junk(reply):
    return bytes(len(reply.body))


# Each takes the offset asked for, the correct reply and the whole file.
LIES = {
    "another-range": lambda at, reply, content: partial(reply, content, 7, 7 + len(reply.body)),
    "range-starting-late": lambda at, reply, content: partial(
        reply, content, at + 1, at + len(reply.body)
    ),
    "no-content-range": lambda at, reply, content: Reply(206, without_range(reply), junk(reply)),
    "garbled-content-range": lambda at, reply, content: Reply(
        206, reply.headers | {"Content-Range": "bytes x-y/z"}, junk(reply)
    ),
    "another-total": lambda at, reply, content: partial(
        reply, bytes(SIZE), at, at + len(reply.body), total=SIZE + 1
    ),
    "another-etag": lambda at, reply, content: Reply(
        206, reply.headers | {"ETag": '"other"'}, junk(reply)
    ),
    "200-of-another-version": lambda at, reply, content: Reply(
        200, without_range(reply) | {"ETag": '"other"'}, bytes(SIZE)
    ),
    "200-with-only-the-range": lambda at, reply, content: Reply(
        200, without_range(reply), reply.body
    ),
    "500-dressed-as-a-range": lambda at, reply, content: Reply(500, reply.headers, junk(reply)),
    "204": lambda at, reply, content: Reply(204, without_range(reply)),
    "416": lambda at, reply, content: Reply(416, {"Content-Range": f"bytes */{SIZE}"}),
    "body-always-cut": lambda at, reply, content: Reply(206, reply.headers, reply.body, 100),
}


@pytest.mark.parametrize("lie", LIES)
def test_a_wrong_reply_never_becomes_a_wrong_byte(larderfs, origin, www, lie):
    content = write_file(www / "file", SIZE)
    origin.hook(
        "/file",
        lambda request, reply: LIES[lie](request.offset, reply, content),
        when=past_the_start,
    )
    mount = larderfs.mount(origin.url, timeout=1)
    try:
        assert read_far(mount) == content[FAR : FAR + KIB]
    except OSError as error:
        assert error.errno in (errno.EIO, errno.ESTALE)
    assert any(map(past_the_start, origin.traffic()))
    mount.unmount()
    origin.behave()
    assert_reads(larderfs.mount(origin.url) / "file", content)


@pytest.mark.parametrize("answer", ["the-whole-file", "one-block"])
def test_a_range_answered_otherwise_still_gives_the_right_bytes(larderfs, origin, www, answer):
    content = write_file(www / "file", SIZE)

    def answer_otherwise(request, reply):
        if answer == "the-whole-file":
            return Reply(200, without_range(reply), content)
        return partial(reply, content, request.offset, request.offset + len(reply.body[:BLOCK]))

    origin.hook("/file", answer_otherwise, when=lambda request: "range" in request.headers)
    mount = larderfs.mount(origin.url)
    assert read_far(mount) == content[FAR : FAR + KIB]
    assert_reads(mount / "file", content)


def test_a_read_that_makes_no_progress_fails_with_eio(larderfs, origin, www):
    write_file(www / "file", SIZE)
    origin.stall("/file", past_the_start)
    mount = larderfs.mount(origin.url, timeout=1)
    with pytest.raises(OSError) as failure:
        read_far(mount)
    assert failure.value.errno == errno.EIO


def test_an_open_file_never_mixes_two_versions(larderfs, nginx, www):
    old = write_file(www / "file", SIZE)
    mount = larderfs.mount(nginx.url)
    with open(mount / "file", "rb") as file:
        assert os.pread(file.fileno(), KIB, 0) == old[:KIB]
        new = write_file(www / "file", SIZE, version=1)
        try:
            assert os.pread(file.fileno(), KIB, FAR) == old[FAR : FAR + KIB]
        except OSError as error:
            # The kernel turns most errors of a read through the page cache into EIO.
            assert error.errno in (errno.ESTALE, errno.EIO)
    assert_reads(mount / "file", new)


def test_http2_streams_that_are_paused_and_cancelled_leave_the_others_whole(larderfs, serve, www):
    contents = {f"file{n}": write_file(www / f"file{n}", 24 * MIB) for n in range(4)}
    server = serve("nginx-tls")
    # So small a cache pauses the downloads again and again, to let the disk catch up.
    mount = larderfs.mount(server.url, ca_file=server.ca_file, cache_size="6M")

    def hop_then_read(name):
        with open(mount / name, "rb") as file:
            for offset in range(20 * MIB, 0, -4 * MIB):
                file.seek(offset)
                assert file.read(MIB) == contents[name][offset : offset + MIB]
        assert_reads(mount / name, contents[name])

    with ThreadPoolExecutor(len(contents)) as pool:
        list(pool.map(hop_then_read, contents))
    assert larderfs.log() == ""
