"""What the cache keeps, when it asks again, and how it copes with damage."""

import os

import pytest

from harness import BLOCK, KIB, MIB
from harness.trees import OLD, assert_reads, assert_same_tree, make_plain_tree, write_file
from harness.waiting import wait_until


def fill(larderfs, url, www):
    """Leaves all of `www` in the cache, with nothing mounted."""
    mount = larderfs.mount(url)
    assert_same_tree(mount.path, www)
    mount.unmount()


def data_file(larderfs):
    [path] = [path for path in (larderfs.cache_dir / "data").rglob("*") if path.is_file()]
    return path


def test_a_second_read_within_the_ttl_asks_nothing(larderfs, nginx, www):
    make_plain_tree(www)
    mount = larderfs.mount(nginx.url)
    assert_same_tree(mount.path, www)
    nginx.forget()
    assert_same_tree(mount.path, www)
    assert nginx.traffic() == []


@pytest.mark.parametrize("kind", ["nginx", "apache-fancy", "lighttpd", "caddy-json", "python"])
@pytest.mark.parametrize("ttl", [300, 0])
def test_a_remount_downloads_nothing_that_is_unchanged(larderfs, serve, www, kind, ttl):
    make_plain_tree(www)
    server = serve(kind)
    fill(larderfs, server.url, www)
    server.forget()
    assert_same_tree(larderfs.mount(server.url, ttl=ttl).path, www)
    bodies = [r for r in server.traffic().to_files() if r.method == "GET" and r.status != 304]
    assert [r for r in bodies if r.path != "/size-0"] == []


def test_a_partly_read_file_is_completed_after_a_remount(larderfs, origin, www):
    content = write_file(www / "file", 4 * MIB)
    mount = larderfs.mount(origin.url)
    with open(mount / "file", "rb") as file:
        file.read(MIB)
    mount.unmount()
    origin.forget()
    assert_reads(larderfs.mount(origin.url) / "file", content)
    assert origin.traffic().downloaded() <= 3 * MIB


def test_a_cache_folder_used_for_another_url_serves_none_of_its_bytes(larderfs, nginx, www):
    # The same name, size and time give the same ETag.
    write_file(www / "one/file", 100 * KIB, version=1, mtime=OLD)
    write_file(www / "two/file", 100 * KIB, version=2, mtime=OLD)
    fill(larderfs, nginx.url + "one/", www / "one")
    assert_same_tree(larderfs.mount(nginx.url + "two/").path, www / "two")


@pytest.mark.parametrize("ttl", [0, 1])
def test_an_open_after_the_ttl_revalidates_conditionally(larderfs, origin, www, ttl):
    content = write_file(www / "file", 100 * KIB)
    mount = larderfs.mount(origin.url, ttl=ttl)
    assert_reads(mount / "file", content)
    origin.forget()

    def read_and_see_requests():
        assert_reads(mount / "file", content)
        return origin.traffic().to("/file")

    requests = wait_until(read_and_see_requests, "a revalidation")
    assert all("if-none-match" in request.headers for request in requests)
    assert {request.status for request in requests} == {304}


@pytest.mark.parametrize("kind", ["nginx", "python"])
@pytest.mark.parametrize("size", [500 * KIB, 700 * KIB, KIB], ids=["same", "longer", "shorter"])
def test_an_open_after_the_ttl_sees_a_changed_file(larderfs, serve, www, kind, size):
    old = write_file(www / "file", 500 * KIB)
    mount = larderfs.mount(serve(kind).url, ttl=0)
    assert_reads(mount / "file", old)
    # One second later, which a listing that gives minutes does not show.
    new = write_file(www / "file", size, version=1, mtime=OLD + 1)
    assert_reads(mount / "file", new)
    assert (mount / "file").stat().st_size == size


def test_a_remount_after_the_ttl_downloads_only_what_changed(larderfs, nginx, www):
    make_plain_tree(www)
    fill(larderfs, nginx.url, www)
    nginx.forget()
    write_file(www / "size-1234", 1234, version=1)
    assert_same_tree(larderfs.mount(nginx.url, ttl=0).path, www)
    assert nginx.traffic().downloaded() == 1234


def test_a_listing_follows_the_origin_after_the_ttl(larderfs, nginx, www):
    write_file(www / "goes", 1)
    write_file(www / "becomes a folder", 1)
    mount = larderfs.mount(nginx.url, ttl=0)
    assert_same_tree(mount.path, www)
    (www / "goes").unlink()
    (www / "becomes a folder").unlink()
    write_file(www / "becomes a folder/inside", 2)
    write_file(www / "comes", 3)
    assert_same_tree(mount.path, www)
    assert not (mount / "goes").exists()


def test_flipped_bytes_in_the_cache_are_downloaded_again(larderfs, nginx, www):
    content = write_file(www / "file", 2 * MIB + 100)
    fill(larderfs, nginx.url, www)
    with open(data_file(larderfs), "r+b") as file:
        for offset in (0, 9 * BLOCK + 5, len(content) - 1):
            os.pwrite(file.fileno(), bytes([content[offset] ^ 1]), offset)
    nginx.forget()
    fill(larderfs, nginx.url, www)
    assert nginx.traffic().downloaded() >= 2 * BLOCK + 100
    nginx.forget()
    fill(larderfs, nginx.url, www)
    assert nginx.traffic().downloaded() == 0


@pytest.mark.parametrize(
    "damage", [os.unlink, lambda path: os.truncate(path, BLOCK + 1)], ids=["deleted", "truncated"]
)
def test_a_lost_data_file_is_downloaded_again(larderfs, nginx, www, damage):
    content = write_file(www / "file", MIB)
    fill(larderfs, nginx.url, www)
    damage(data_file(larderfs))
    assert_reads(larderfs.mount(nginx.url) / "file", content)
