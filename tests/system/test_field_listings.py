"""Listings as servers in the field give them: in pages, behind proxies, and with odd links."""

import json
import os
from contextlib import closing

import pytest

from harness.origin import Origin, Reply, first
from harness.pages import links_page, webdav_page
from harness.trees import assert_reads, assert_same_tree, make_plain_tree, write_file
from harness.waiting import wait_until

NAMES = ["a.txt", "b.txt", "sub"]
SECRET = "s3cr3t"


def is_propfind(request):
    return request.method == "PROPFIND"


def gets_folder(request):
    return request.method != "PROPFIND" and request.path.endswith("/")


def names(folder):
    return sorted(os.listdir(folder))


def methods(origin, path):
    return [request.method for request in origin.traffic().to(path)]


def multistatus(href, entries, **headers):
    return Reply(207, {"Content-Type": "text/xml"} | headers, webdav_page(href, entries).encode())


def speak_webdav(origin):
    def answer(request, reply):
        folder = origin.root / request.path.lstrip("/")
        return multistatus(request.path, folder.iterdir()) if folder.is_dir() else Reply(404)

    origin.hook(None, answer, is_propfind)


def anchors(*pairs):
    return "<html><body>" + "".join(f'<a href="{link}">{text}</a>\n' for link, text in pairs)


@pytest.fixture
def tree(www):
    for name in ("a.txt", "b.txt", "sub/c.txt"):
        write_file(www / name, 5000)
    return www


@pytest.fixture
def webdav(origin, tree):
    """A WebDAV server whose root has an index page that links to nothing."""
    speak_webdav(origin)
    origin.page("/", links_page())
    return origin


@pytest.mark.parametrize("status", [408, 429, 500, 503])
def test_a_passing_failure_of_propfind_is_retried_at_mount(larderfs, webdav, status):
    webdav.fail("/", status, first(2, is_propfind))
    assert names(larderfs.mount(webdav.url).path) == NAMES


@pytest.mark.parametrize("remount", [False, True], ids=["later", "after-a-remount"])
@pytest.mark.parametrize("fault", ["503", "reset", "cut-short"])
def test_a_failing_propfind_leaves_the_listing_and_its_pins(larderfs, webdav, tree, fault, remount):
    mount = larderfs.mount(webdav.url, ttl=0, timeout=1)
    larderfs.run("pin", mount.path)
    if remount:
        mount.unmount()
    replies = {
        "503": Reply(503),
        "reset": Reply(207, reset=True),
        "cut-short": Reply(207, body=b'<multistatus xmlns="DAV:"><response>'),
    }
    webdav.hook("/", lambda request, reply: replies[fault], is_propfind)
    webdav.forget()
    if remount:
        mount = larderfs.mount(webdav.url, ttl=0, timeout=1)
    assert names(mount.path) == NAMES
    assert "PROPFIND" in methods(webdav, "/")
    mount.unmount()
    assert_same_tree(larderfs.mount(webdav.url, offline="yes").path, tree)


def test_a_server_that_always_fails_propfind_is_listed_by_its_pages(larderfs, origin, tree):
    origin.rounded = True
    write_file(tree / "big", 20_000)
    write_file(tree / "sub/big", 20_000)
    origin.fail(None, 500, is_propfind)
    assert_same_tree(larderfs.mount(origin.url, timeout=1).path, tree)
    assert methods(origin, "/sub/") == ["GET", "PROPFIND"]


@pytest.mark.parametrize("status", [403, 404, 405, 500, 503])
def test_webdav_is_tried_whatever_get_gives(larderfs, origin, tree, status):
    speak_webdav(origin)
    origin.fail(None, status, gets_folder)
    mount = larderfs.mount(origin.url)
    assert_same_tree(mount.path, tree)
    assert methods(origin, "/") == ["GET"] * (1 if status < 500 else 2) + ["PROPFIND"]
    assert methods(origin, "/sub/") == ["PROPFIND"]
    mount.unmount()
    write_file(tree / "new", 100)
    mount = larderfs.mount(origin.url, ttl=0)
    wait_until(lambda: "new" in os.listdir(mount.path), "a remount to reach the server")


def test_a_webdav_folder_that_has_gone_is_missing_although_get_fails(larderfs, origin, tree):
    speak_webdav(origin)
    origin.fail(None, 503, gets_folder)
    origin.fail("/sub/", 404, is_propfind)
    with pytest.raises(FileNotFoundError):
        os.listdir(larderfs.mount(origin.url) / "sub")


def test_a_well_behaved_server_gets_one_request_a_folder(larderfs, origin, tree):
    origin.fail("/", 503, first(1))
    mount = larderfs.mount(origin.url)
    assert names(mount.path) == NAMES and names(mount / "sub") == ["c.txt"]
    assert [(r.method, r.path) for r in origin.traffic()] == [("GET", "/")] * 2 + [("GET", "/sub/")]


@pytest.mark.parametrize("path", ["sub/", "sub"])
@pytest.mark.parametrize(
    "get, propfind, named", [(405, 403, 403), (405, 401, 401), (403, 405, 403), (404, 501, 404)]
)
def test_a_refusal_names_the_request_that_mattered(larderfs, origin, path, get, propfind, named):
    origin.fail(None, get)
    origin.fail(None, propfind, is_propfind)
    assert f"HTTP {named}" in larderfs.refusal(origin.url + path)


def serve_in_pages(origin, style):
    """The root, with one entry on each page."""

    def answer(request, reply):
        entries = sorted(origin.root.iterdir())
        number = int(request.query.partition("mk=")[2].partition("&")[0] or 0)
        entry, link = entries[number], f"?mk={number + 1}" if number + 1 < len(entries) else ""
        header = link and f'</>; rel=first; title="a, <b>", <{origin.url}{link}>; rel="next"'
        if style == "webdav":
            return multistatus("/", [entry], Link=header or None)
        page = links_page(entry.name + "/" * entry.is_dir())
        if style == "anchor":
            page, header = page + (link and f'<a rel="next" href="{link}">more</a>'), None
        return Reply(200, {"Content-Type": "text/html", "Link": header or None}, page.encode())

    origin.fail("/", 405)
    origin.hook("/", answer, is_propfind if style == "webdav" else gets_folder)


@pytest.mark.parametrize("style", ["webdav", "header", "anchor"])
def test_a_listing_in_pages_is_whole(larderfs, origin, tree, style):
    serve_in_pages(origin, style)
    assert_same_tree(larderfs.mount(origin.url + "?key=1", debug="yes").path, tree)
    asked = [r.query for r in origin.traffic().to("/") if r.status != 405]
    assert asked == ["key=1", "mk=1&key=1", "mk=2&key=1"]
    assert "mk=" not in larderfs.log()


@pytest.mark.parametrize("style", ["webdav", "header"])
@pytest.mark.parametrize("status", [200, 403, 404, 503])
def test_a_page_that_fails_never_leaves_part_of_a_folder(larderfs, origin, tree, style, status):
    serve_in_pages(origin, style)
    mount = larderfs.mount(origin.url, ttl=0, timeout=1)
    origin.fail("/", status, lambda request: request.query == "mk=2")
    assert names(mount.path) == NAMES
    mount.unmount()
    larderfs.refusal(origin.url, cache_dir=tree.parent / "empty", timeout=1)


@pytest.mark.parametrize("fault", ["loop", "over 2000 pages", "same site"])
def test_pages_that_never_end_or_lead_away_are_refused(larderfs, origin, tree, fault):
    with closing(Origin(tree)) as other:
        links = {
            "loop": lambda request: "?again",
            "over 2000 pages": lambda request: f"?{int(request.query or 0) + 1}",
            "same site": lambda request: other.url,
        }
        origin.hook("/", lambda request, reply: reply.headers.update(
            Link=f"<{links[fault](request)}>; rel=next"))
        assert fault in larderfs.refusal(origin.url)
        assert other.connections == []


def test_a_link_to_look_inside_a_file_leaves_it_a_file(larderfs, origin, tree):
    origin.page("/", anchors(
        ("a.txt", "a.txt"), ("a.txt/", "View Contents"), ("b.txt/", "View Contents"),
        ("sub", "icon"), ("sub/", "sub"), ("b.txt", "b.txt")))
    assert_same_tree(larderfs.mount(origin.url).path, tree)


def test_aiohttp_mounts_although_its_folders_have_no_slash(larderfs, serve, www):
    make_plain_tree(www)
    assert_same_tree(larderfs.mount(serve("aiohttp").url).path, www)


@pytest.mark.parametrize("text", ["sub/", "sub"])
@pytest.mark.parametrize("status", [200, 403, 404])
def test_a_folder_needs_no_slash_whatever_that_url_answers(larderfs, origin, tree, text, status):
    origin.page("/", anchors(("/a.txt", "a.txt"), ("/b.txt", "b.txt"), ("/sub", text)))
    page = links_page("/sub/c.txt").encode()
    origin.hook("/sub", lambda request, reply: Reply(status, {"Content-Type": "text/html"}, page))
    assert_same_tree(larderfs.mount(origin.url).path, tree)
    assert text == "sub" or origin.traffic().to("/sub") == []
    assert origin.traffic().to("/a.txt/") == []


@pytest.mark.parametrize("shape", [NAMES, {"files": NAMES}], ids=["array", "object"])
def test_json_of_an_unknown_shape_is_asked_for_again_as_html(larderfs, origin, tree, shape):
    reply = Reply(200, {"Content-Type": "application/json"}, json.dumps(shape).encode())
    origin.hook(None, lambda *_: reply, lambda r: "json" in r.headers.get("accept", ""))
    assert_same_tree(larderfs.mount(origin.url).path, tree)
    assert (methods(origin, "/"), methods(origin, "/sub/")) == (["GET", "GET"], ["GET"])


def guard_by_query(origin, status, key=SECRET):
    origin.page("/", links_page(f"a.txt?k={key}", f"b.txt?k={key}#top", f"sub/?k={key}"))
    origin.page("/sub/", links_page(f"c.txt?k={key}"))
    origin.fail(None, status, lambda r: r.path != "/" and r.query != f"k={key}")


@pytest.mark.parametrize("status", [401, 403, 404])
def test_links_that_need_their_query_are_read_and_not_logged(larderfs, origin, tree, status):
    guard_by_query(origin, status)
    assert_same_tree(larderfs.mount(origin.url, debug="yes").path, tree)
    assert [r for r in origin.traffic().to("/sub/c.txt") if not r.query] == []
    assert "a.txt" in larderfs.log() and SECRET not in larderfs.log()


def test_a_query_outlasts_a_remount_and_is_renewed_with_its_listing(larderfs, origin, tree):
    guard_by_query(origin, 403)
    larderfs.mount(origin.url).unmount()
    origin.forget()
    mount = larderfs.mount(origin.url)
    assert_reads(mount / "a.txt", (tree / "a.txt").read_bytes())
    assert methods(origin, "/") == ["HEAD"]
    mount.unmount()
    origin.behave()
    guard_by_query(origin, 403, key="new")
    assert_same_tree(larderfs.mount(origin.url, ttl=0).path, tree)


def test_a_pin_fetches_files_in_subfolders_by_their_links(larderfs, origin, tree):
    guard_by_query(origin, 403)
    mount = larderfs.mount(origin.url)
    larderfs.run("pin", mount.path)
    mount.unmount()
    assert_same_tree(larderfs.mount(origin.url, offline="yes").path, tree)


def test_a_query_that_is_not_needed_is_not_sent(larderfs, origin, tree):
    origin.page("/", links_page("a.txt?view", "b.txt?delete=1", "b.txt", "sub/", "sub?zip"))
    assert_same_tree(larderfs.mount(origin.url).path, tree)
    assert {r.query for r in origin.traffic()} == {""}


def test_the_mounted_query_is_not_saved_with_links_that_repeat_it(larderfs, origin, tree):
    origin.page("/", links_page(f"a.txt?token={SECRET}&k=7"))
    origin.fail("/a.txt", 403, lambda r: r.query != f"k=7&token={SECRET}")
    mount = larderfs.mount(f"{origin.url}?token={SECRET}")
    assert_reads(mount / "a.txt", (tree / "a.txt").read_bytes())
    mount.unmount()
    saved = b"".join(path.read_bytes() for path in mount.cache_dir.rglob("*") if path.is_file())
    assert b"?k=7" in saved and SECRET.encode() not in saved


def test_a_page_whose_links_all_lead_elsewhere_names_the_option(larderfs, origin, www):
    content = write_file(www / "store/p-1.0.tar.gz", 5000)
    origin.page("/simple/", links_page("p/"))
    origin.page("/simple/p/", links_page("../", "/simple", "../../store/p-1.0.tar.gz#sha256=0"))
    assert "links=any" in larderfs.refusal(origin.url + "simple/p/")
    mount = larderfs.mount(origin.url + "simple/")
    assert names(mount / "p") == []
    assert "links=any" in larderfs.log()
    mount.unmount()
    mount = larderfs.mount(origin.url + "simple/", links="any")
    assert names(mount / "p") == ["p-1.0.tar.gz"]
    assert_reads(mount / "p/p-1.0.tar.gz", content)


def test_an_empty_page_with_a_footer_is_an_empty_folder(larderfs, origin):
    origin.page("/", links_page("/about/terms.html", "/help/contact"))
    assert names(larderfs.mount(origin.url).path) == []


def test_a_file_on_another_site_gets_no_credentials(larderfs, origin, tree, scratch):
    (scratch / "token").write_text("bearer")
    (scratch / "token").chmod(0o600)
    with closing(Origin(tree)) as other:
        origin.page("/", links_page(f"{other.url}sub/c.txt?sig={SECRET}", other.url + "a.txt",
                                    "a.txt"))
        mount = larderfs.mount(
            origin.url + "?key=1", links="any", bearer_file=scratch / "token", debug="yes")
        larderfs.run("pin", mount.path)
        assert_reads(mount / "c.txt", (tree / "sub/c.txt").read_bytes())
        assert {(r.path, r.query, r.headers.get("authorization")) for r in other.traffic()} == {
            ("/sub/c.txt", f"sig={SECRET}", None)}
    assert SECRET not in larderfs.log()


@pytest.mark.parametrize("kind", ["nginx-webdav", "apache-webdav"])
@pytest.mark.parametrize("outer, inner", [("/pub/", "/"), ("/", "/pub/"), ("/x/y/", "/pub/")])
def test_webdav_mounts_through_a_proxy_that_changes_its_path(
    larderfs, serve, www, kind, outer, inner
):
    for name in ("a b.txt", "pub/b.txt", "pub/pub/c.txt"):
        write_file(www / name, 5000)
    (www / "pub/empty").mkdir()
    proxy = serve("nginx-stripping", backend=serve(kind), prefix=outer, backend_prefix=inner)
    assert_same_tree(larderfs.mount(proxy.url + outer[1:]).path, www / inner[1:])


@pytest.mark.parametrize("folder", ["", "sub"], ids=["root", "below"])
def test_a_folders_mtime_moves_only_when_its_names_change(larderfs, origin, tree, folder):
    origin.hook("/", lambda request, reply: Reply(
        200, {"Content-Type": "text/html"},
        links_page(*(e.name + "/" * e.is_dir() for e in tree.iterdir())).encode()))
    mount = larderfs.mount(origin.url, ttl=0.2)
    path = mount / folder
    os.listdir(path)
    before = path.stat().st_mtime
    origin.forget()
    wait_until(lambda: os.listdir(path) and origin.traffic().to(f"/{folder}/".replace("//", "/")),
               "the folder to be listed again")
    assert path.stat().st_mtime == before
    write_file(tree / folder / "new", 1)
    wait_until(lambda: "new" in os.listdir(path), "the new file")
    wait_until(lambda: path.stat().st_mtime > before, "the mtime to move")
    after = path.stat().st_mtime
    mount.unmount()
    assert (larderfs.mount(origin.url, offline="yes") / folder).stat().st_mtime == after
