"""Index pages that are odd, hostile or out of date."""

import codecs
import errno
import os
from contextlib import closing

import pytest

from harness.origin import Origin
from harness.pages import links_page
from harness.trees import assert_reads, assert_same_tree, make_awkward_tree, write_file, write_files
from harness.waiting import wait_until

LINKS = ["a.txt", "b%20c.txt", "sub/"]
CLEAN = links_page(*LINKS)


def with_text(text, head=""):
    return CLEAN.replace("entry", text).replace("<body>", f"<head>{head}</head><body>")


def is_head(request):
    return request.method == "HEAD"


@pytest.fixture
def tree(www):
    """The folder /pub/, for which LINKS are the right links."""
    for name in ("a.txt", "b c.txt", "sub/d.txt"):
        write_file(www / "pub" / name, 12_345)
    return www / "pub"


PAGES = {
    "clean": (CLEAN, "text/html"),
    "latin-1": (with_text("café").encode("latin-1"), "text/html; charset=ISO-8859-1"),
    "undeclared-latin-1": (with_text("café").encode("latin-1"), "text/html"),
    "shift-jis": (with_text("表示ソ").encode("shift_jis"), "text/html; charset=Shift_JIS"),
    "shift-jis-in-meta": (
        with_text("表示ソ", '<meta charset="Shift_JIS">').encode("shift_jis"),
        "text/html",
    ),
    "byte-order-mark": (codecs.BOM_UTF8 + CLEAN.encode(), "text/html"),
    "upper-case-tags": (
        "<HTML><BODY>" + "".join(f'<A HREF="{link}">x</A>' for link in LINKS),
        "text/html",
    ),
    "base": (
        links_page(*(f"pub/{link}" for link in LINKS)).replace(
            "<body>", '<head><base href="/"></head><body>'
        ),
        "text/html",
    ),
    "absolute-paths": (links_page(*(f"/pub/{link}" for link in LINKS)), "text/html"),
    "dot-slash": (links_page(*(f"./{link}" for link in LINKS)), "text/html"),
    "every-link-twice": (links_page(*LINKS, *LINKS, "./%61.txt"), "text/html"),
    "sort-links": (links_page("?C=N;O=D", "./?sort=size&amp;order=up", *LINKS), "text/html"),
    "parents-and-breadcrumbs": (
        links_page("../", "..", "/", "/pub/", "/pub", "./", "", "#top", "/other/", *LINKS),
        "text/html",
    ),
    "folder-with-no-slash": (links_page("a.txt", "b%20c.txt", "sub"), "text/html"),
}


@pytest.mark.parametrize("page", PAGES)
def test_an_odd_page_gives_the_same_tree_as_a_clean_one(larderfs, origin, tree, page):
    origin.page("/pub/", *PAGES[page])
    assert_same_tree(larderfs.mount(origin.url + "pub/").path, tree)


def test_links_may_be_whole_urls(larderfs, origin, tree):
    origin.page("/pub/", links_page(*(f"{origin.url}pub/{link}" for link in LINKS)))
    assert_same_tree(larderfs.mount(origin.url + "pub/").path, tree)


def test_a_bad_percent_escape_stands_for_itself(larderfs, origin, tree):
    names = ["100%", "%zz", "50%2"]
    for name in names:
        write_file(tree / name, 100)
    origin.page("/pub/", links_page(*names, *LINKS))
    assert_same_tree(larderfs.mount(origin.url + "pub/").path, tree)


def test_a_name_that_is_not_utf8_keeps_its_bytes(larderfs, nginx, www):
    write_file(www / os.fsdecode(b"caf\xe9"), 100)
    assert_same_tree(larderfs.mount(nginx.url).path, www)


def test_awkward_names_survive_a_remount_from_the_saved_listings(larderfs, origin, www):
    make_awkward_tree(www)
    mount = larderfs.mount(origin.url)
    assert_same_tree(mount.path, www)
    mount.unmount()
    origin.forget()
    assert_same_tree(larderfs.mount(origin.url).path, www)
    assert [r for r in origin.traffic() if r.path != "/"] == []


def test_links_to_other_hosts_are_neither_entries_nor_followed(larderfs, origin, tree, www):
    with closing(Origin(www)) as other:
        foreign = [other.url + "pub/x", other.url.removeprefix("http:") + "pub/y/"]
        origin.page("/pub/", links_page(*foreign, "javascript:sort()", *LINKS))
        assert_same_tree(larderfs.mount(origin.url + "pub/").path, tree)
        assert other.connections == []


@pytest.mark.parametrize(
    "link",
    ["%2e%2e", "..%2Fsecret", "x%2Fy", "x%00y", "n" * 256],
    ids=["dot-dot", "escape", "slash", "nul", "too-long"],
)
def test_a_link_that_cannot_be_a_name_is_skipped_and_logged(larderfs, origin, tree, link):
    origin.page("/pub/", links_page(link, *LINKS))
    assert_same_tree(larderfs.mount(origin.url + "pub/").path, tree)
    assert "skip" in larderfs.log().lower()
    assert {r.path for r in origin.traffic()} <= {
        "/pub/",
        "/pub/a.txt",
        "/pub/b c.txt",
        "/pub/sub/",
        "/pub/sub/d.txt",
    }


def test_bare_links_to_empty_files_and_folders_get_the_right_type(larderfs, origin, www):
    write_file(www / "file", 0)
    (www / "folder").mkdir()
    (www / "folder.txt").mkdir()
    origin.page("/", links_page("file", "folder", "folder.txt"))
    assert_same_tree(larderfs.mount(origin.url).path, www)


def test_a_long_listing_asks_for_rounded_sizes_in_parallel(larderfs, origin, www, spawn):
    files = write_files(www, 30, 12_345)
    origin.rounded = True
    mount = larderfs.mount(origin.url)
    # The first few are answered, since one stat does not yet show that all sizes are wanted.
    gate = origin.stall(None, when=lambda r: is_head(r) and r.path >= "/file005")
    ls = spawn("ls", "-l", mount.path)
    gate.wait_for(4)
    gate.open()
    assert [line.split()[4] for line in ls.output().splitlines()[1:]] == [b"12345"] * len(files)


@pytest.mark.parametrize("rounded", [False, True], ids=["exact", "rounded"])
def test_a_listed_entry_that_gives_404_is_missing_alone(larderfs, origin, tree, rounded):
    origin.rounded = rounded
    origin.fail("/pub/a.txt", 404)
    origin.fail("/pub/sub/", 404)
    mount = larderfs.mount(origin.url + "pub/", timeout=600)
    with pytest.raises(FileNotFoundError):
        (mount / "a.txt").read_bytes()
    with pytest.raises(FileNotFoundError):
        os.listdir(mount / "sub")
    assert_reads(mount / "b c.txt", (tree / "b c.txt").read_bytes())


def test_a_name_that_is_not_listed_is_missing_without_a_request(larderfs, origin, tree):
    mount = larderfs.mount(origin.url + "pub/")
    with pytest.raises(FileNotFoundError):
        (mount / "A.TXT").stat()
    assert origin.traffic().to_files() == []


@pytest.mark.parametrize("fault", ["stalls", "gives-503"])
def test_a_file_whose_size_cannot_be_had_does_not_vanish(larderfs, origin, tree, fault):
    origin.rounded = True
    if fault == "stalls":
        origin.stall("/pub/a.txt")
    else:
        origin.fail("/pub/a.txt", 503)
    mount = larderfs.mount(origin.url + "pub/", timeout=1)
    with pytest.raises(OSError) as failure:
        (mount / "a.txt").stat()
    assert failure.value.errno == errno.EIO
    assert "a.txt" in os.listdir(mount.path)
    origin.behave()
    wait_until(lambda: os.path.isfile(mount / "a.txt"), "the file to answer again")
    assert_same_tree(mount.path, tree)
