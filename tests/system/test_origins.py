"""Origins that are odd, unreliable or in the middle of a change."""

import dataclasses
import errno
import gzip
import itertools
import os
import time
from contextlib import closing
from email.utils import formatdate

import pytest

from harness import BLOCK, KIB, MIB
from harness.origin import Origin, Reply, always, first
from harness.pages import links_page
from harness.trees import OLD, assert_reads, assert_same_tree, write_file, write_files

SIZE = 3 * MIB
FAR = SIZE - 100 * KIB


def is_file(request):
    return not request.path.endswith("/")


def is_head(request):
    return request.method == "HEAD"


def read_far(mount):
    with open(mount / "file", "rb") as file:
        return os.pread(file.fileno(), KIB, FAR)


def assert_fails(action, *codes):
    with pytest.raises(OSError) as failure:
        action()
    assert failure.value.errno in codes


@pytest.fixture
def unsized(origin, www):
    """Files whose sizes the listing does not tell."""
    for size in (0, 1, 12_345, MIB + 7):
        write_file(www / f"size-{size}", size)
    origin.page("/", links_page(*os.listdir(www)))


def whole_file(origin, request, reply):
    """The reply of a server that knows no ranges."""
    if reply.status not in (200, 206, 416):
        return reply
    body = (origin.root / request.path[1:]).read_bytes()
    return Reply(200, reply.headers | {"Content-Range": None, "Accept-Ranges": None}, body)


def chunked(request, reply):
    reply.headers |= {"Content-Length": None, "Transfer-Encoding": "chunked"}
    chunk = b"%x\r\n%s\r\n" % (len(reply.body), reply.body) if reply.body else b""
    reply.body = chunk + b"0\r\n\r\n"


def until_close(request, reply):
    reply.headers["Content-Length"] = None
    reply.cut_after = len(reply.body)


@pytest.mark.parametrize("status", [403, 501])
def test_sizes_are_found_although_head_is_refused(larderfs, origin, www, unsized, status):
    origin.fail(None, status, when=is_head)
    assert_same_tree(larderfs.mount(origin.url).path, www)
    assert any(map(is_head, origin.traffic()))


def test_a_change_is_seen_although_head_is_refused(larderfs, origin, www):
    origin.fail(None, 405, when=is_head)
    old = write_file(www / "file", MIB)
    mount = larderfs.mount(origin.url, ttl=0)
    assert_reads(mount / "file", old)
    origin.forget()
    assert_reads(mount / "file", old)
    assert origin.traffic().downloaded() < KIB
    assert_reads(mount / "file", write_file(www / "file", MIB, mtime=OLD + 1, version=1))


def test_a_head_that_always_says_zero_is_not_believed(larderfs, origin, www, unsized):
    origin.hook(None, lambda request, reply: Reply(200), lambda r: is_head(r) and is_file(r))
    assert_same_tree(larderfs.mount(origin.url).path, www)


@pytest.mark.parametrize("framing", [chunked, until_close])
@pytest.mark.parametrize("ranges", ["ranges", "no-ranges"])
def test_sizes_are_found_with_no_content_length(larderfs, origin, www, unsized, framing, ranges):
    if ranges == "no-ranges":
        origin.hook(None, lambda request, reply: whole_file(origin, request, reply), is_file)
    origin.hook(None, framing)
    assert_same_tree(larderfs.mount(origin.url).path, www)


@pytest.mark.parametrize("manner", ["offered", "forced", "forced-and-chunked"])
@pytest.mark.parametrize("listed", ["sizes-listed", "sizes-unlisted"])
def test_gzip_gives_the_files_own_bytes_and_size(larderfs, origin, www, unsized, manner, listed):
    def compress(request, reply):
        reply = whole_file(origin, request, reply) if is_file(request) else reply
        if reply.status == 200:
            reply.body = gzip.compress(reply.body, 1)
            reply.headers |= {"Content-Encoding": "gzip", "Vary": "Accept-Encoding"}
        return reply

    def accepts_gzip(request):
        return "gzip" in request.headers.get("accept-encoding", "")

    if listed == "sizes-listed":
        origin.behave()
    origin.hook(None, compress, accepts_gzip if manner == "offered" else always)
    if manner == "forced-and-chunked":
        origin.hook(None, chunked)
    assert_same_tree(larderfs.mount(origin.url).path, www)


@pytest.mark.parametrize("name", ["backup.tar.gz", "backup.tgz"])
def test_an_archive_labelled_with_its_own_encoding_is_not_unpacked(larderfs, origin, www, name):
    (www / name).write_bytes(gzip.compress(write_file(www / name, MIB), 1))
    os.utime(www / name, (OLD, OLD))
    origin.rounded = True
    origin.hook(
        f"/{name}", lambda request, reply: reply.headers.update({"Content-Encoding": "gzip"})
    )
    assert_same_tree(larderfs.mount(origin.url).path, www)


def breaking(**how):
    return lambda request, reply: dataclasses.replace(reply, **how)


def failing(status):
    return lambda request, reply: Reply(status, body=b"try later\n")


FAULTS = {
    "cut": breaking(cut_after=1000),
    "reset-in-the-body": breaking(cut_after=1000, reset=True),
    "reset-before-the-headers": breaking(reset=True),
    "500": failing(500),
    "503": failing(503),
    "429": failing(429),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_passing_fault_is_retried_in_listings_opens_and_reads(larderfs, origin, www, fault):
    content = write_file(www / "sub/file", SIZE)
    write_files(www / "sub", 20, 1)  # for a listing that is long enough to cut
    origin.hook("/sub/", FAULTS[fault], first(2))
    origin.hook("/sub/file", FAULTS[fault], first(2))
    origin.hook("/sub/file", FAULTS[fault], first(2, lambda request: request.offset >= BLOCK))
    mount = larderfs.mount(origin.url)
    assert sorted(os.listdir(mount / "sub")) == sorted(os.listdir(www / "sub"))
    assert_reads(mount / "sub/file", content)
    assert len(origin.traffic().to("/sub/")) >= 3
    assert len(origin.traffic().to("/sub/file")) >= 5


@pytest.mark.parametrize("fault", ["reset-before-the-headers", "503", "429"])
def test_a_lasting_fault_is_retried_with_back_off_until_eio(larderfs, origin, www, fault):
    content = write_file(www / "file", SIZE)
    origin.hook("/file", FAULTS[fault])
    mount = larderfs.mount(origin.url, timeout=1)
    assert_fails(lambda: read_far(mount), errno.EIO)
    assert 2 <= len(origin.traffic().to("/file")) <= 12
    origin.behave()
    assert_reads(mount / "file", content)


def test_a_body_that_is_cut_again_and_again_resumes_where_it_stopped(larderfs, origin, www):
    content = write_file(www / "file", MIB)
    origin.hook("/file", breaking(cut_after=100_001))
    assert_reads(larderfs.mount(origin.url) / "file", content)
    assert origin.traffic().downloaded() == len(content)


def test_a_cut_body_with_no_length_is_not_taken_for_the_whole(larderfs, origin, www):
    content = write_file(www / "file", 200 * KIB)
    origin.hook("/file", until_close)
    origin.hook("/file", breaking(cut_after=100_001), first(1))
    assert_reads(larderfs.mount(origin.url) / "file", content)


@pytest.mark.parametrize("status, form", [(429, "seconds"), (503, "date")])
def test_retry_after_is_obeyed(larderfs, origin, www, status, form):
    content = write_file(www / "file", KIB)
    times = []

    def put_off(request, reply):
        times.append(time.time())
        if len(times) == 1:
            when = 1 if form == "seconds" else formatdate(times[0] + 3, usegmt=True)
            return Reply(status, {"Retry-After": when})

    origin.hook("/file", put_off)
    assert_reads(larderfs.mount(origin.url) / "file", content)
    assert times[1] - times[0] >= 0.95


def test_a_retry_after_beyond_the_timeout_fails_without_asking_again(larderfs, origin, www):
    write_file(www / "file", KIB)
    origin.hook("/file", lambda request, reply: Reply(429, {"Retry-After": 3600}))
    assert_fails((larderfs.mount(origin.url) / "file").read_bytes, errno.EIO)
    assert len(origin.traffic().to("/file")) == 1
    assert "429" in larderfs.log()


@pytest.mark.parametrize("status", [429, 503])
def test_a_server_that_limits_requests_is_asked_at_its_pace(larderfs, serve, www, status):
    files = write_files(www, 100, 12_345)
    server = serve("nginx-limited", rate=100, status=status)
    mount = larderfs.mount(server.url)
    assert {(mount / name).stat().st_size for name in files} == {12_345}
    assert sum(request.status == status for request in server.traffic()) < len(files)


def test_one_file_that_is_put_off_does_not_hold_up_the_others(larderfs, origin, www):
    files = write_files(www, 2, MIB)
    origin.hook("/file000", lambda request, reply: Reply(503, {"Retry-After": 3600}))
    mount = larderfs.mount(origin.url, timeout=600)
    assert_fails((mount / "file000").read_bytes, errno.EIO)
    larderfs.run("fetch", mount / "file001")
    assert origin.traffic().downloaded() == len(files["file001"])


@pytest.mark.parametrize("status", [301, 307])
def test_a_signed_url_that_expires_is_asked_for_afresh(larderfs, origin, www, resources, status):
    """Each signature works once, and some of the replies are cut, so that they must be resumed."""
    content = write_file(www / "file", MIB)
    store = resources.enter_context(closing(Origin(www)))
    numbers = itertools.count()
    valid = set()

    def sign(request, reply):
        signature = f"signature-{next(numbers)}"
        valid.add(signature)
        return Reply(status, {"Location": f"{store.url}file?{signature}"})

    def verify(request, reply):
        if request.query not in valid:
            return Reply(403)
        valid.remove(request.query)
        reply.cut_after = 200 * KIB

    origin.hook("/file", sign)
    store.hook(None, verify)
    assert_reads(larderfs.mount(origin.url, debug=True) / "file", content)
    assert len(store.traffic()) > 3
    assert "signature-" not in larderfs.log()


def looping(request, reply):
    return Reply(302, {"Location": request.path})


def test_a_redirect_loop_fails_that_file_alone_and_is_logged(larderfs, origin, www):
    write_file(www / "file", KIB)
    content = write_file(www / "other", KIB)
    origin.hook("/file", looping)
    mount = larderfs.mount(origin.url)
    assert_fails((mount / "file").read_bytes, errno.EIO, errno.ELOOP)
    assert "redirect loop" in larderfs.log()
    assert len(origin.traffic().to("/file")) <= 11
    assert_reads(mount / "other", content)


def test_a_redirect_loop_at_mount_time_is_reported(larderfs, origin):
    origin.hook(None, looping)
    assert "redirect loop" in larderfs.refusal(origin.url)


VALIDATORS = {
    "strong-etag": {"Last-Modified": None},
    "time-alone": {"ETag": None},
    "weak-etag-and-time": {"ETag": 'W/"same"'},
    "weak-etag-alone": {"ETag": 'W/"same"', "Last-Modified": None},
    "none": {"ETag": None, "Last-Modified": None},
}


def use_validators(origin, kind):
    def relabel(request, reply):
        if "ETag" in VALIDATORS[kind] and request.headers.get("if-none-match") == 'W/"same"':
            reply = Reply(304, reply.headers | {"Content-Range": None})
        reply.headers |= VALIDATORS[kind]
        return reply

    origin.hook("/file", relabel)


@pytest.mark.parametrize("kind", VALIDATORS)
def test_a_file_replaced_mid_read_at_the_same_size_is_never_mixed(larderfs, origin, www, kind):
    def cut_the_old_version(request, reply):
        """Otherwise a download of the whole might finish before the change."""
        reply.cut_after = 300 * KIB
        replaced.append(write_file(www / "file", SIZE, version=1))

    replaced = []
    old = write_file(www / "file", SIZE)
    use_validators(origin, kind)
    gate = origin.stall("/file", when=lambda request: bool(replaced))
    origin.hook("/file", cut_the_old_version, first(1))
    mount = larderfs.mount(origin.url)
    with open(mount / "file", "rb", buffering=0) as file:
        assert os.pread(file.fileno(), KIB, 0) == old[:KIB]
        gate.open()
        # The kernel turns most errors of a read through the page cache into EIO.
        assert_fails(lambda: os.pread(file.fileno(), KIB, FAR), errno.ESTALE, errno.EIO)
    assert_reads(mount / "file", replaced[0])


@pytest.mark.parametrize("kind", VALIDATORS)
def test_a_change_that_the_listing_hides_is_seen_after_the_ttl(larderfs, origin, www, kind):
    old = write_file(www / "file", 300 * KIB)
    use_validators(origin, kind)
    mount = larderfs.mount(origin.url, ttl=0)
    assert_reads(mount / "file", old)
    assert_reads(mount / "file", write_file(www / "file", 300 * KIB, version=1, mtime=OLD + 1))
