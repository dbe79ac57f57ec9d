"""Mounts of real servers, whose listing formats the program has to detect."""

import json
import os

import pytest

from harness import KIB, MIB
from harness.processes import run
from harness.servers import KINDS
from harness.trees import (
    OLD,
    assert_reads,
    assert_same_tree,
    make_awkward_tree,
    make_film,
    make_plain_tree,
    write_file,
    write_files,
)

EXACT_KINDS = ["nginx", "nginx-json", "nginx-webdav", "apache-webdav", "caddy-json", "caddy-html"]
ROUNDED_KINDS = ["nginx-rounded", "apache-fancy", "apache-table", "lighttpd"]


def test_a_mount_of_nginx_equals_the_tree_and_its_film_can_be_probed(larderfs, nginx, www):
    make_plain_tree(www)
    make_film(www / "film.mp4", seconds=2)
    mount = larderfs.mount(nginx.url, background=True, cache_dir=None, cache_size="200M")
    run("diff", "-r", mount.path, www)
    probe = json.loads(run("ffprobe", "-of", "json", "-show_streams", mount / "film.mp4").stdout)
    assert [stream["codec_type"] for stream in probe["streams"]] == ["video", "audio"]
    assert probe["streams"][0]["nb_frames"] == "50"


@pytest.mark.parametrize("kind", KINDS)
def test_the_mount_equals_the_served_tree_whatever_the_names(larderfs, serve, www, kind):
    make_awkward_tree(www)
    server = serve(kind)
    assert_same_tree(larderfs.mount(server.url, ca_file=server.ca_file).path, www)


@pytest.mark.parametrize("kind", EXACT_KINDS)
def test_a_long_listing_with_exact_sizes_asks_nothing_per_file(larderfs, serve, www, kind):
    files = write_files(www, 200, 12_345)
    server = serve(kind)
    mount = larderfs.mount(server.url)
    rows = [line.split() for line in run("ls", "-l", mount.path).stdout.splitlines()[1:]]
    assert {row[-1]: row[4] for row in rows} == dict.fromkeys(files, "12345")
    assert abs((mount / "file000").stat().st_mtime - OLD) < 60
    mount.unmount()
    assert server.traffic().to_files() == []
    assert 1 <= len(server.traffic()) <= 4


@pytest.mark.parametrize("kind", ROUNDED_KINDS)
def test_rounded_sizes_are_asked_for_only_when_they_are_wanted(larderfs, serve, www, kind):
    files = write_files(www / "folder", 30, 12_345)
    server = serve(kind)
    mount = larderfs.mount(server.url + "folder/")
    assert run("ls", mount.path).stdout.split() == list(files)
    assert server.traffic().to_files() == []
    assert {(mount / name).stat().st_size for name in files} == {12_345}
    asked = sorted((r.method, r.path) for r in server.traffic().to_files())
    if kind == "lighttpd" and not asked:
        return  # newer versions, such as 1.4.79, also give the exact size in an attribute
    assert asked == [("HEAD", f"/folder/{name}") for name in files]


@pytest.mark.parametrize("kind", ["nginx", "nginx-webdav", "apache-fancy", "caddy-json", "python"])
def test_a_root_url_needs_no_trailing_slash(larderfs, serve, www, kind):
    make_plain_tree(www / "my films")
    mount = larderfs.mount(serve(kind).url + "my%20films")
    assert_same_tree(mount.path, www / "my films")


def test_a_url_needs_no_path(larderfs, nginx, www):
    make_plain_tree(www)
    assert_same_tree(larderfs.mount(nginx.url.rstrip("/")).path, www)


@pytest.mark.parametrize("kind", ["nginx", "python"])
@pytest.mark.parametrize("size", [0, 3 * MIB + KIB])
def test_the_url_of_a_file_mounts_as_a_folder_holding_it(larderfs, serve, www, kind, size):
    content = write_file(www / "disc images/the one.iso", size)
    write_file(www / "disc images/another.iso", 1)
    mount = larderfs.mount(serve(kind).url + "disc%20images/the%20one.iso")
    assert os.listdir(mount.path) == ["the one.iso"]
    assert (mount / "the one.iso").stat().st_size == size
    assert_reads(mount / "the one.iso", content)


@pytest.mark.parametrize("kind", ["nginx", "apache-fancy", "caddy-json", "python"])
def test_a_listing_too_long_to_parse_on_the_loop_is_whole(larderfs, serve, www, kind):
    names = {f"{number:04}-{'n' * 60}" for number in range(3000)}
    for name in names:
        (www / name).touch()
    assert set(os.listdir(larderfs.mount(serve(kind).url).path)) == names


def test_symlinks_that_webdav_leaves_out_come_from_the_index(larderfs, serve, www):
    content = write_file(www / "sub/file", 5000)
    (www / "sub/a link").symlink_to("file")
    server = serve("apache-both")
    mount = larderfs.mount(server.url)
    assert sorted(os.listdir(mount / "sub")) == ["a link", "file"]
    assert (mount / "sub/file").stat().st_size == len(content)
    assert server.traffic().to_files() == []
    assert_reads(mount / "sub/a link", content)
