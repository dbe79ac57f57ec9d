"""The size limit holds on Btrfs, where `du` does not show all that a file keeps allocated."""

import os
import shutil

import pytest

from harness import MIB
from harness.disk import is_available
from harness.processes import run
from harness.trees import assert_reads, write_file


@pytest.fixture
def btrfs(scratch, resources):
    if not is_available() or not shutil.which("mkfs.btrfs"):
        pytest.skip("a loop-mounted Btrfs image needs root, loop devices and mkfs.btrfs")
    image, root = scratch / "image", scratch / "btrfs"
    root.mkdir()
    run("truncate", "-s", "400M", image)
    run("mkfs.btrfs", "-q", image)
    if run("mount", "-o", "loop", image, root, check=False).returncode != 0:
        pytest.skip("this kernel cannot mount Btrfs")
    resources.callback(run, "umount", "--lazy", root)
    return root


def used_bytes(root):
    run("sync", "-f", root)
    facts = os.statvfs(root)
    return (facts.f_blocks - facts.f_bfree) * facts.f_frsize


def test_blocks_evicted_from_streams_free_their_space(larderfs, nginx, www, btrfs):
    films = {f"{n}.mp4": write_file(www / f"{n}.mp4", 12 * MIB) for n in range(4)}
    before = used_bytes(btrfs)
    mount = larderfs.mount(nginx.url, cache_dir=btrfs / "cache", cache_size="16M")
    for name, content in films.items():
        assert_reads(mount / name, content)
        assert used_bytes(btrfs) - before <= 17 * MIB  # with the file system's own trees
