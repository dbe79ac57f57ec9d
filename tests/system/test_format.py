"""A cache written by each released format opens whole, with its pins, and with no network.

The fixtures in caches/ are never rewritten. A new format adds one, with

    SAVE_CACHE=$PWD/tests/system/caches/format-N.tar.gz \\
        make -C build check-system PYTEST_FLAGS='-k this_version_writes'
"""

import os
from pathlib import Path

import pytest

from harness import BLOCK, KIB, MIB
from harness.processes import run
from harness.trees import OLD, assert_reads

FIXTURES = sorted((Path(__file__).parent / "caches").glob("format-*.tar.gz"))
SIZES = {
    "pinned/日本 %41.txt": 1000,
    "pinned/deep/blocks": 2 * BLOCK + 1,
    "loose": 5 * KIB,
    "film.mp4": 9 * MIB,
}
# Of the film, only the opening and this block are cached.
PART = slice(100 * BLOCK, 101 * BLOCK)


def content_of(name):
    """Differs by name and offset, yet packs small."""
    lines = (
        f"{name} {number}\n".encode().ljust(4096, b".") for number in range(SIZES[name] // 4096 + 1)
    )
    return b"".join(lines)[: SIZES[name]]


def write_cache(larderfs, nginx, www, archive):
    for name in SIZES:
        (www / name).parent.mkdir(parents=True, exist_ok=True)
        (www / name).write_bytes(content_of(name))
        os.utime(www / name, (OLD, OLD))
    mount = larderfs.mount(nginx.url, metered=True)
    larderfs.run("pin", mount / "pinned")
    assert_reads(mount / "loose", content_of("loose"))
    with open(mount / "film.mp4", "rb", buffering=0) as film:
        os.pread(film.fileno(), BLOCK, PART.start)
    mount.unmount()
    run(
        "tar",
        "-czSf",
        archive,
        "--owner=0",
        "--group=0",
        "--numeric-owner",
        "-C",
        mount.cache_dir.parent,
        "cache",
    )


def assert_opens_whole(larderfs, archive, scratch):
    folder = scratch / "unpacked"
    folder.mkdir()
    run("tar", "-xf", archive, "--no-same-owner", "-C", folder)
    cache = folder / "cache"
    url = (cache / "pins").read_text().removesuffix("pinned\n")
    mount = larderfs.mount(url, cache_dir=cache, offline=True)
    assert sorted(os.listdir(mount.path)) == ["film.mp4", "loose", "pinned"]
    for name in SIZES.keys() - {"film.mp4"}:
        assert_reads(mount / name, content_of(name))
    with open(mount / "film.mp4", "rb", buffering=0) as film:
        assert os.pread(film.fileno(), BLOCK, PART.start) == content_of("film.mp4")[PART]
    status = larderfs.status(mount)
    assert (status["pins"], status["objects"]) == (["pinned"], 4)
    assert status["pinned_bytes"] > 2 * BLOCK
    mount.unmount()
    assert "No damage" in larderfs.run("check", cache).stdout
    (cache / "index.db").unlink()
    mount = larderfs.mount(url, cache_dir=cache, offline=True)
    assert_reads(mount / "pinned/deep/blocks", content_of("pinned/deep/blocks"))


@pytest.mark.parametrize("archive", FIXTURES, ids=lambda path: path.name)
def test_a_cache_of_a_released_format_opens_whole(larderfs, scratch, archive):
    assert_opens_whole(larderfs, archive, scratch)


def test_the_format_that_this_version_writes_has_a_fixture(larderfs, nginx, www, scratch):
    archive = os.environ.get("SAVE_CACHE", scratch / "cache.tar.gz")
    write_cache(larderfs, nginx, www, archive)
    assert_opens_whole(larderfs, archive, scratch)
    number = (larderfs.cache_dir / "format").read_text().split()[-1]
    assert f"format-{number}.tar.gz" in [path.name for path in FIXTURES]
