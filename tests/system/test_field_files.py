"""Files on servers as they really behave: logins, notices, mirrors, labels and broken probes."""

import gzip
import itertools
import os
import random
import shutil
from base64 import b64encode
from email.utils import formatdate

import pytest

from harness import KIB, MIB
from harness.certificates import make_certificate
from harness.origin import Reply, past_the_start
from harness.pages import links_page
from harness.trees import OLD, assert_eio, assert_reads, assert_same_tree, write_file, write_files
from harness.waiting import wait_until

HTML = {"Content-Type": "text/html"}
FORM = b'<html><form action="/in"><input name="password"></form></html>'


def is_head(request):
    return request.method == "HEAD"


# What nginx does once the file `expired` exists: to which paths, and how.
LOGINS = {
    "redirect of one file": ("/f.bin", "return 302 /login?rd=x;"),
    "redirect of all": ("/", "return 302 /login?rd=x;"),
    "redirect to a folder": ("/", "return 302 /login/;"),
    "redirect to nothing": ("/f.bin", "return 302 /nowhere;"),
    "form in place of one file": ("/f.bin", "rewrite ^ /login last;"),
    "form in place of all": ("/", "rewrite ^ /login last;"),
}


@pytest.mark.parametrize("login", LOGINS)
def test_an_expired_session_changes_nothing_over_https(larderfs, serve, www, scratch, login):
    path, action = LOGINS[login]
    content = write_file(www / "f.bin", 300 * KIB)
    write_file(www / "sub/g.bin", KIB)
    directives = f"""
        location /login {{ default_type text/html; return 200 '{FORM.decode()}'; }}
        location {path} {{ if (-f {scratch}/expired) {{ {action} }} }}
        location /.marker {{ }}"""
    certificate = make_certificate(scratch / "site")
    server = serve("nginx-lan", certificate=certificate, addresses=[], directives=directives)
    mount = larderfs.mount(server.url, ca_file=server.ca_file, ttl=0)
    larderfs.run("pin", mount.path)
    (scratch / "expired").touch()
    assert_reads(mount / "f.bin", content)
    assert larderfs.run("pin", mount.path, check=False).returncode == 1
    expected = "not there" if "nothing" in login else "login"
    assert expected in larderfs.status(mount)["trouble"]
    assert expected in larderfs.run("status", mount.path).stdout
    assert_same_tree(mount.path, www)
    (scratch / "expired").unlink()
    larderfs.run("pin", mount.path)
    assert "trouble" not in larderfs.status(mount)
    mount.unmount()
    assert_same_tree(larderfs.mount(server.url, offline=True).path, www)


@pytest.mark.parametrize("rounded", [False, True])
@pytest.mark.parametrize("framing", [{}, {"Content-Length": None}])
def test_a_notice_is_not_taken_for_a_listed_file(larderfs, origin, www, framing, rounded):
    origin.rounded = rounded
    content = write_file(www / "big.iso", 3 * MIB)
    mount = larderfs.mount(origin.url)
    origin.hook("/big.iso", lambda request, reply: Reply(200, HTML | framing, b"<p>Quota used up"))
    assert_eio((mount / "big.iso").read_bytes)
    assert larderfs.status(mount)["objects"] == 0
    origin.behave()
    assert_reads(mount / "big.iso", content)


@pytest.mark.parametrize("kind", ["text/plain", "application/json", "text/html"])
@pytest.mark.parametrize("name", ["big.iso", "page.html"])
@pytest.mark.parametrize("framing", [{}, {"Content-Length": None}])
def test_a_notice_of_any_type_replaces_no_pin(larderfs, origin, www, kind, name, framing):
    notice = Reply(200, {"Content-Type": kind} | framing, b'"Quota used up"')
    content = write_file(www / name, MIB)
    mount = larderfs.mount(origin.url, ttl=0)
    larderfs.run("pin", mount.path)
    origin.hook(f"/{name}", lambda *_: notice)
    assert larderfs.run("pin", mount.path, check=False).returncode == 1
    assert_reads(mount / name, content)


def stored_page(kind):
    """A notice that is a file on the server, and so has validators."""
    headers = {"Content-Type": kind, "ETag": '"form"', "Last-Modified": formatdate(OLD - 444, True)}
    return Reply(200, headers, FORM)


@pytest.mark.parametrize("rounded", [False, True])
@pytest.mark.parametrize("kind", ["text/plain", "text/html"])
@pytest.mark.parametrize("redirected", [False, True])
def test_a_stored_notice_that_the_listing_contradicts_replaces_no_pin(
    larderfs, origin, www, rounded, kind, redirected
):
    files = {name: write_file(www / name, 100 * KIB) for name in ("f.bin", "f.html")}
    origin.rounded = rounded
    mount = larderfs.mount(origin.url, ttl=0)
    larderfs.run("pin", mount.path)
    origin.hook("/login", lambda *_: stored_page(kind))
    for name, content in files.items():
        instead = Reply(302, {"Location": "/login"}) if redirected else stored_page(kind)
        origin.hook(f"/{name}", lambda *_, instead=instead: instead)
        assert_reads(mount / name, content)
    assert larderfs.run("pin", mount.path, check=False).returncode == 1
    assert "login" in larderfs.status(mount)["trouble"]
    for name, content in files.items():
        assert_reads(mount / name, content)


def test_a_notice_from_the_same_minute_of_another_day_replaces_no_pin(larderfs, origin, www):
    content = write_file(www / "f.bin", 100 * KIB)
    origin.rounded = True
    mount = larderfs.mount(origin.url, ttl=0)
    larderfs.run("pin", mount.path)
    page = stored_page("text/html")
    page.headers["Last-Modified"] = formatdate(OLD + 86400, usegmt=True)
    origin.hook("/f.bin", lambda *_: page)
    assert larderfs.run("pin", mount.path, check=False).returncode == 1
    assert_reads(mount / "f.bin", content)


@pytest.mark.parametrize("rounded", [False, True])
def test_a_page_that_the_listing_confirms_is_the_file(larderfs, origin, www, rounded):
    """This server calls everything HTML, and keeps one file in a store under another name."""
    origin.rounded = rounded
    origin.hook(None, lambda request, reply: reply.headers.update(HTML))
    origin.hook("/stored", lambda *_: Reply(302, {"Location": "/.blobs/12ab"}))
    mount = larderfs.mount(origin.url, ttl=0)
    for version, size in enumerate([100 * KIB, 2 * KIB]):
        files = {name: write_file(www / name, size, version) for name in ("f.bin", "stored")}
        (www / ".blobs").mkdir(exist_ok=True)
        shutil.copy2(www / "stored", www / ".blobs/12ab")
        for name, content in files.items():
            assert_reads(mount / name, content)


@pytest.mark.parametrize("listed", ["sizes", "no sizes"])
def test_apaches_labels_for_archives_leave_their_bytes_alone(larderfs, serve, www, listed):
    packed = gzip.compress(random.Random(1).randbytes(400 * KIB))
    for name, content in {"a.tar.gz": packed, "B.GZ": packed, "a.tar.gz.sha256": b"abc\n"}.items():
        (www / name).write_bytes(content)
        os.utime(www / name, (OLD, OLD))
    server = serve("apache-encodings", fancy=listed == "sizes")
    assert_same_tree(larderfs.mount(server.url).path, www)


@pytest.mark.parametrize("size", [99, 100 * KIB, 400 * KIB])
def test_a_label_under_an_unknown_rule_is_told_by_the_listed_size(larderfs, origin, www, size):
    (www / "a.pack").write_bytes(gzip.compress(random.Random(1).randbytes(size)))
    os.utime(www / "a.pack", (OLD, OLD))
    origin.hook("/a.pack", lambda _, reply: reply.headers.update({"Content-Encoding": "gzip"}))
    assert_same_tree(larderfs.mount(origin.url).path, www)


def test_a_proxy_is_told_not_to_recode(larderfs, origin, www):
    def recodes(request):
        return "no-transform" not in request.headers.get("cache-control", "")

    content = write_file(www / "photo.jpg", MIB)
    origin.hook("/photo.jpg", lambda request, reply: Reply(200, {}, b"smaller"), recodes)
    assert_reads(larderfs.mount(origin.url) / "photo.jpg", content)


@pytest.mark.parametrize("status", [302, 308])
def test_a_version_stays_with_the_mirror_that_gave_it(larderfs, origin, serve, www, status):
    content = write_file(www / "film.mkv", 12 * MIB)
    mirrors = [serve("nginx"), serve("apache-plain")]
    turns = itertools.cycle(mirrors)
    origin.hook("/film.mkv", lambda *_: Reply(status, {"Location": next(turns).url + "film.mkv"}))
    mount = larderfs.mount(origin.url, ttl=0)
    assert_reads(mount / "film.mkv", content)
    assert len(origin.traffic().to("/film.mkv")) <= 2
    for _ in range(3):
        assert_reads(mount / "film.mkv", content)
    assert sum(mirror.traffic().downloaded() for mirror in mirrors) == len(content)


@pytest.mark.parametrize("ttl", [0, 300])
def test_a_later_mount_finds_that_mirror_again(larderfs, origin, serve, www, ttl):
    content = write_file(www / "film.mkv", 12 * MIB)
    mirrors = [serve("nginx"), serve("apache-plain")]
    turns = itertools.cycle(mirrors)
    origin.hook("/film.mkv", lambda *_: Reply(302, {"Location": next(turns).url + "film.mkv"}))
    mount = larderfs.mount(origin.url)
    with open(mount / "film.mkv", "rb", buffering=0) as file:
        os.pread(file.fileno(), KIB, 11 * MIB)
    mount.unmount()
    mount = larderfs.mount(origin.url, ttl=ttl)
    assert_reads(mount / "film.mkv", content)
    assert larderfs.status(mount)["downloaded_bytes"] < len(content)


def test_a_mirror_that_fails_is_left_for_the_next(larderfs, origin, other, serve, www):
    content = write_file(www / "file", 3 * MIB)
    turns = iter([other.url, *[serve("nginx").url] * 99])
    origin.hook("/file", lambda *_: Reply(302, {"Location": next(turns) + "file"}))
    other.fail("/file", 404, when=past_the_start)
    assert_reads(larderfs.mount(origin.url) / "file", content)


def test_a_redirect_that_moves_to_another_version_is_followed(larderfs, origin, www):
    contents = [write_file(www / f"store/v{n}", MIB, version=n, mtime=OLD) for n in range(2)]
    write_file(www / "latest", MIB)
    current = []
    origin.hook("/latest", lambda *_: Reply(302, {"Location": current[-1]}))
    origin.hook("/store/v0", lambda _, reply: reply.headers.update({"ETag": '"v0"'}))
    mount = larderfs.mount(origin.url, ttl=0)
    for number, content in enumerate(contents):
        current.append(f"/store/v{number}")
        assert_reads(mount / "latest", content)


LOGIN_REPLIES = {
    "form": ("/login?rd=x", Reply(200, HTML, FORM * 999)),
    "json": ("/login?rd=x", Reply(200, {"Content-Type": "application/json"}, b"{}")),
    "folder": ("/login/", Reply(200, HTML, FORM)),
    "401": ("/login", Reply(401)),
}


@pytest.mark.parametrize("login", LOGIN_REPLIES)
def test_a_login_behind_a_redirect_replaces_no_file_of_any_name(larderfs, origin, www, login):
    location, page = LOGIN_REPLIES[login]
    files = {name: write_file(www / name, KIB) for name in ("f.bin", "f.html", "f.json")}
    mount = larderfs.mount(origin.url, ttl=0)
    larderfs.run("pin", mount.path)
    origin.hook(location.partition("?")[0], lambda *_: page)
    for name, content in files.items():
        origin.hook(f"/{name}", lambda *_: Reply(302, {"Location": location}))
        assert_reads(mount / name, content)
    assert "login" in larderfs.status(mount)["trouble"]


def test_a_page_is_read_from_a_store_that_names_it_by_a_hash(larderfs, origin, www):
    content = write_file(www / "A.HTML.en", KIB)
    write_file(www / "blob/12ab", KIB)
    (www / "blob/12ab").write_bytes(content)
    origin.hook("/A.HTML.en", lambda *_: Reply(302, {"Location": "/blob/12ab"}))
    origin.hook("/blob/12ab", lambda _, reply: reply.headers.update(HTML))
    assert_reads(larderfs.mount(origin.url) / "A.HTML.en", content)


BROKEN_HEADS = {
    "404": lambda request, reply: Reply(404),
    "410": lambda request, reply: Reply(410),
    "a body": lambda request, reply: setattr(reply, "trailing", b"stray bytes\r\n" * 9),
}


@pytest.mark.parametrize("fault", BROKEN_HEADS)
def test_a_broken_head_makes_no_file_vanish(larderfs, origin, www, fault):
    files = write_files(www, 6, 12_345)
    origin.page("/", links_page(*files))
    origin.hook(None, BROKEN_HEADS[fault], lambda r: is_head(r) and r.path != "/")
    mount = larderfs.mount(origin.url, ttl=0)
    for _ in range(2):
        assert_same_tree(mount.path, www)


@pytest.mark.parametrize("status", [400, 404, 416])
def test_an_empty_file_is_empty_however_its_first_byte_is_refused(larderfs, origin, www, status):
    write_file(www / "empty", 0)
    origin.page("/", links_page("empty"))
    origin.fail("/empty", status, when=lambda request: "range" in request.headers)
    assert (larderfs.mount(origin.url) / "empty").read_bytes() == b""


def test_webfs_is_read_with_its_empty_files(larderfs, serve, www):
    for name, size in {"empty": 0, "sub/one": 1, "sub/large": MIB + 7}.items():
        write_file(www / name, size)
    assert_same_tree(larderfs.mount(serve("webfs").url).path, www)


def test_a_part_under_status_200_is_read(larderfs, origin, www):
    content = write_file(www / "file", 3 * MIB)
    origin.hook("/file", lambda request, reply: setattr(reply, "status", 200))
    assert_reads(larderfs.mount(origin.url) / "file", content)
    assert origin.traffic().downloaded() == len(content)


def test_a_part_under_status_200_with_no_length_is_read(larderfs, origin, www):
    def sloppy(request, reply):
        reply.status, reply.headers["Content-Length"] = 200, None

    content = write_file(www / "file", 3 * MIB)
    origin.hook("/file", sloppy)
    assert_reads(larderfs.mount(origin.url) / "file", content)


@pytest.mark.parametrize("rounded", [False, True])
def test_pages_are_files_and_cost_no_more_than_others(larderfs, origin, www, rounded):
    def unknown_names_get_a_page(request, reply):
        if reply.status == 404:
            return Reply(200, HTML, b"<html>There is no such page here</html>")
        reply.headers |= HTML if request.path.endswith(".html") else {}

    files = {name: write_file(www / name, 2260) for name in ("doc.html", "doc.txt")}
    origin.rounded = rounded
    origin.hook(None, unknown_names_get_a_page)
    mount = larderfs.mount(origin.url)
    for name, content in files.items():
        assert_reads(mount / name, content)
    assert len(origin.traffic().to_files()) == 2 * len(origin.traffic().to("/doc.txt"))
    larderfs.run("set", mount.path, "ttl=0")
    assert_reads(mount / "doc.html", write_file(www / "doc.html", 226, version=1, mtime=OLD + 9))


def test_cookies_stay_in_memory_and_with_the_host_that_set_them(larderfs, origin, other, www):
    def gate(request, reply):
        if request.headers.get("cookie") != "pass=s3cret":
            return Reply(302, {"Location": request.path, "Set-Cookie": "pass=s3cret; Path=/"})

    files = write_files(www, 2, MIB)
    elsewhere = other.url.replace("127.0.0.1", "localhost")
    origin.hook("/file001", lambda request, reply: Reply(302, {"Location": elsewhere + "file001"}))
    origin.hook(None, gate)
    mount = larderfs.mount(origin.url, debug=True)
    for name, content in files.items():
        assert_reads(mount / name, content)
    mount.unmount()
    assert other.traffic() and not any("cookie" in request.headers for request in other.traffic())
    assert "s3cret" not in larderfs.log()
    saved = [path.read_bytes() for path in mount.cache_dir.rglob("*") if path.is_file()]
    assert not any(b"s3cret" in content for content in saved)


@pytest.mark.parametrize("entry, admitted", [("machine localhost", True), ("default", False)])
@pytest.mark.parametrize("by_option", [True, False])
def test_a_login_host_gets_only_an_entry_of_its_own(
    larderfs, origin, other, www, scratch, entry, admitted, by_option
):
    def log_in(request, reply):
        if request.headers.get("authorization") != "Basic " + b64encode(b"me:two").decode():
            return Reply(401, {"WWW-Authenticate": 'Basic realm="in"'})
        return Reply(302, {"Location": origin.url + "file?ticket"})

    def gate(request, reply):
        if request.query == "ticket":
            return Reply(302, {"Location": "/file", "Set-Cookie": "in=1"})
        if "cookie" not in request.headers:
            return Reply(302, {"Location": other.url.replace("127.0.0.1", "localhost") + "in"})

    content = write_file(www / "file", MIB)
    netrc = scratch / ("netrc" if by_option else ".netrc")
    netrc.write_text(f"machine 127.0.0.1 login me password one\n{entry} login me password two\n")
    origin.hook("/file", gate)
    other.hook(None, log_in)
    mount = larderfs.mount(origin.url, netrc_file=netrc if by_option else None)
    if admitted:
        assert_reads(mount / "file", content)
    else:
        with pytest.raises(OSError):
            (mount / "file").read_bytes()
    sent = {request.headers.get("authorization") for request in other.traffic()} - {None}
    assert len(sent) == admitted


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_netrc_file_that_libcurl_cannot_read_is_named(larderfs, origin, scratch, encoding):
    (scratch / "netrc").write_text("machine 127.0.0.1 login a password b\n", encoding=encoding)
    assert "byte-order mark" in larderfs.refusal(origin.url, netrc_file=scratch / "netrc")


@pytest.mark.parametrize("auth, names", [(None, ["open"]), ("basic", ["open", "private"])])
def test_a_server_that_never_asks_gets_the_password_by_option(
    larderfs, origin, www, scratch, auth, names
):
    for name in ("open", "private"):
        write_file(www / name, KIB)
    page = Reply(200, HTML, links_page("open").encode())
    origin.hook("/", lambda *_: page, lambda request: "authorization" not in request.headers)
    (scratch / "secret").write_text("me:pw\n")
    mount = larderfs.mount(origin.url, credentials_file=scratch / "secret", auth=auth)
    assert sorted(os.listdir(mount.path)) == names


def test_a_wrong_certificate_at_the_start_is_an_outage(larderfs, serve, www, scratch):
    def restart(certificate):
        server.stop()
        server.certificate, server.ca_file = certificate, certificate.path
        server.start()

    write_file(www / "kept", KIB)
    server = serve("nginx-tls")
    right = server.certificate
    mount = larderfs.mount(server.url, ca_file=right.path)
    larderfs.run("pin", mount.path)
    mount.unmount()
    restart(make_certificate(scratch / "portal"))
    mount = larderfs.mount(server.url, ca_file=right.path, ttl=0)
    assert_same_tree(mount.path, www)
    status = larderfs.status(mount)
    assert status["offline"] and "certificate" in status["trouble"]
    write_file(www / "new", KIB)
    restart(right)
    wait_until(lambda: not larderfs.peek(mount)["offline"], "the mount to recover")
    assert_same_tree(mount.path, www)
