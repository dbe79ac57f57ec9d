"""Bad options, URLs and cache folders: one line with the cause, and nothing changed."""

import os

import pytest

from harness.processes import run
from harness.trees import assert_same_tree, describe, make_plain_tree, write_file


@pytest.mark.parametrize(
    "option, value",
    [
        ("no_such_option", 1),
        ("cache_size", "10Q"),
        ("cache_size", "1023K"),
        ("cache_size", "-5M"),
        ("cache_size", ""),
        ("cache_size", True),
        ("cache_size", "99999999999999999999G"),
        ("ttl", -1),
        ("ttl", "soon"),
        ("policy", "fifo"),
        ("pnorm_form", "xor"),
        ("pnorm_p", 0.5),
        ("pnorm_p", "nan"),
        ("pnorm_size_weight", 1.5),
        ("pnorm_refill", "maybe"),
        ("max_connections", 0),
        ("timeout", "never"),
        ("cache_dir", ""),
    ],
)
def test_a_bad_option_is_named(larderfs, origin, option, value):
    assert option in larderfs.refusal(origin.url, status=2, **{option: value})
    assert not larderfs.cache_dir.exists()
    assert origin.connections == []


@pytest.mark.parametrize(
    "template",
    [
        "",
        "{www}",
        "file://{www}/",
        "ftp://{address}/",
        "http://",
        "http://127.0.0.1:99999/",
        "http://[::1/",
    ],
)
def test_a_url_that_is_not_http_is_refused(larderfs, www, dead_address, template):
    line = larderfs.refusal(template.format(www=www, address=dead_address), status=2)
    assert "url" in line.lower() or "http://" in line
    assert not larderfs.cache_dir.exists()


def test_an_origin_that_refuses_connections_is_reported(larderfs, dead_address):
    assert "connect" in larderfs.refusal(f"http://{dead_address}/", timeout=1).lower()
    assert not larderfs.cache_dir.exists()


def test_an_origin_that_never_answers_is_given_up_on(larderfs, origin):
    origin.stall(None)
    assert origin.url in larderfs.refusal(origin.url, timeout=1)
    assert not larderfs.cache_dir.exists()


@pytest.mark.parametrize("status", [401, 403, 404, 500])
def test_an_error_from_the_origin_is_reported_by_its_status(larderfs, origin, status):
    origin.fail(None, status)
    assert str(status) in larderfs.refusal(origin.url, timeout=1).replace(origin.url, "")
    assert not larderfs.cache_dir.exists()


def test_a_failed_start_leaves_no_default_cache_folder(larderfs, origin):
    larderfs.refusal(origin.url + "missing/", cache_dir=None)
    assert list(larderfs.cache_home.glob("larderfs/*")) == []


def test_a_failed_start_in_the_foreground_is_reported_too(larderfs, origin):
    result = larderfs.run("-f", origin.url + "missing/", larderfs.mountpoint, check=False)
    assert result.returncode == 1
    assert len(result.stderr.splitlines()) == 1


@pytest.mark.parametrize("name", ["missing", "www/file"])
def test_a_mountpoint_that_is_no_folder_is_named(larderfs, origin, www, scratch, name):
    write_file(www / "file", 1)
    assert str(scratch / name) in larderfs.refusal(origin.url, at=scratch / name)
    assert not larderfs.cache_dir.exists()


def test_a_cache_folder_that_cannot_be_made_is_named(larderfs, origin, www):
    write_file(www / "file", 1)
    assert str(www / "file") in larderfs.refusal(origin.url, cache_dir=www / "file/cache")


def test_an_unwritable_cache_folder_is_named(larderfs, origin, scratch):
    if os.geteuid() == 0:  # which could otherwise write anywhere
        larderfs.launcher = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"]
    (scratch / "locked").mkdir(0o500)
    assert "locked" in larderfs.refusal(origin.url, cache_dir=scratch / "locked/cache")
    assert os.listdir(scratch / "locked") == []


def test_a_folder_of_other_files_is_not_taken_for_a_cache(larderfs, origin):
    write_file(larderfs.cache_dir / "data/thesis.tex", 100)
    before = describe(larderfs.cache_dir), larderfs.cache_dir.stat().st_mode
    assert str(larderfs.cache_dir) in larderfs.refusal(origin.url)
    assert (describe(larderfs.cache_dir), larderfs.cache_dir.stat().st_mode) == before


def test_a_cache_from_a_newer_format_is_left_alone(larderfs, origin, www):
    make_plain_tree(www)
    mount = larderfs.mount(origin.url)
    assert_same_tree(mount.path, www)
    mount.unmount()
    (mount.cache_dir / "format").write_text("larderfs cache 2\n")
    before = describe(mount.cache_dir)
    assert "newer" in larderfs.refusal(origin.url)
    assert describe(mount.cache_dir) == before


def test_a_cache_in_use_is_refused_and_its_owner_goes_on(larderfs, origin, www, scratch):
    make_plain_tree(www)
    mount = larderfs.mount(origin.url)
    (scratch / "second").mkdir()
    assert "in use" in larderfs.refusal(origin.url, at=scratch / "second")
    assert_same_tree(mount.path, www)
    assert larderfs.status(mount)["url"] == origin.url


def test_a_start_that_fails_late_leaves_the_saved_listings_alone(larderfs, origin, www):
    for folder in range(20):
        for number in range(40):
            write_file(www / str(folder) / f"{number}{'x' * 200}", 0)
    mount = larderfs.mount(origin.url)
    run("ls", "-R", mount.path)
    mount.unmount()
    index = (mount.cache_dir / "index.db").read_bytes()
    (mount.cache_dir / "control").mkdir()
    assert "control" in larderfs.refusal(origin.url + "0/", cache_size="1M")
    assert (mount.cache_dir / "index.db").read_bytes() == index
