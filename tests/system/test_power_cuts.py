"""A pin that has been reported outlasts a power cut, in its old version or its new one.

The cache is on an ext4 image, which is copied with no sync and then mounted. Other moments:
CUT_SEED=7 make check-system PYTEST_FLAGS='-k power_cut'"""

import os
import random
import signal
import threading
from contextlib import closing, contextmanager

import pytest

from harness import BLOCK, KIB
from harness.disk import Disk, is_available
from harness.processes import thread_states
from harness.trees import assert_same_tree, digest, write_file
from harness.waiting import wait_until

SEED = int(os.environ.get("CUT_SEED", 1))
SIZES = {"a": 100, "b": 3 * KIB, "deep/c": BLOCK + 1, "deep/d": 5 * BLOCK, "film.mp4": 12 * BLOCK}


@pytest.fixture
def disk(scratch, resources):
    if not is_available():
        pytest.skip("a loop-mounted ext4 image needs root, loop devices and mkfs.ext4")
    return resources.enter_context(closing(Disk(scratch / "disk")))


@pytest.fixture
def restart(larderfs, disk, scratch):
    """restart(copy, url) mounts, offline, the cache in a copy of the disk."""

    @contextmanager
    def mount_copy(copy, url):
        with disk.restarted(copy) as root:
            mount = larderfs.mount(url, scratch / "after", cache_dir=root / "cache", offline=True)
            try:
                yield mount
            finally:
                mount.unmount()

    return mount_copy


def cut_power(disk, mount, commit_journal):
    """The mount goes on afterwards, as if the cut had not happened."""
    mount.send_signal(signal.SIGSTOP)
    try:
        wait_until(lambda: thread_states(mount.pid) == {"T"}, "larderfs to stop", interval=0.001)
        if commit_journal:
            disk.commit_journal()
        return disk.cut()
    finally:
        mount.send_signal(signal.SIGCONT)


def publish(www, folder, version):
    """Returns {path: digest}. Every other file changes its size with its version."""
    return {
        f"{folder}/{name}": digest(write_file(www / folder / name, size + i % 2 * version, version))
        for i, (name, size) in enumerate(SIZES.items())
    }


@pytest.mark.parametrize("read_before", [False, True])
def test_a_pin_outlasts_a_power_cut_just_after_it_is_reported(
    larderfs, nginx, www, disk, restart, read_before
):
    publish(www, "maps", 0)
    mount = larderfs.mount(nginx.url, cache_dir=disk.path / "cache")
    if read_before:
        assert_same_tree(mount.path, www)
        mount.unmount()
        mount = larderfs.mount(nginx.url, cache_dir=disk.path / "cache")
    larderfs.run("pin", mount / "maps")
    with restart(cut_power(disk, mount, commit_journal=False), nginx.url) as after:
        assert larderfs.peek(after)["pins"] == ["maps"]
        assert_same_tree(after.path, www)


def test_a_power_cut_after_a_refresh_has_dropped_the_old_version_leaves_the_new(
    larderfs, origin, www, disk, restart
):
    for name in ("quick", "slow"):
        write_file(www / name, 3 * BLOCK)
    mount = larderfs.mount(origin.url, cache_dir=disk.path / "cache", ttl=0)
    larderfs.run("pin", mount.path)
    old_files = set((mount.cache_dir / "data").iterdir())
    # The refresh cannot end, so the sync at its end is no help.
    origin.stall("/slow", when=lambda request: request.method == "GET")
    write_file(www / "slow", 3 * BLOCK, version=1)
    new = write_file(www / "quick", 3 * BLOCK, version=1)
    wait_until(lambda: not all(map(os.path.exists, old_files)), "an old version to be dropped")
    with restart(cut_power(disk, mount, commit_journal=True), origin.url) as after:
        assert digest((after / "quick").read_bytes()) == digest(new)
        assert len((after / "slow").read_bytes()) == 3 * BLOCK


def test_every_reported_pin_is_whole_after_power_cuts_at_seeded_moments(
    larderfs, origin, www, disk, restart, spawn, program
):
    chance = random.Random(SEED)
    # The versions that each file of a reported pin may have.
    reported = {name: {content} for name, content in publish(www, "maps", 0).items()}
    mount = larderfs.mount(origin.url, cache_dir=disk.path / "cache", ttl=0)
    larderfs.run("pin", mount / "maps")
    requests_left = [0]
    due = threading.Event()

    def count_down(request, reply):
        requests_left[0] -= 1
        if requests_left[0] <= 0:
            due.set()

    origin.hook(None, count_down)
    for version in range(1, 17):
        folder = chance.choice(["maps", "music", "notes"])
        latest = publish(www, folder, version)
        for name in latest.keys() & reported.keys():
            reported[name].add(latest[name])
        requests_left[0] = chance.randint(3, 16)
        due.clear()
        pin = spawn(program, "pin", mount / folder)
        wait_until(lambda: due.is_set() or pin.process.poll() is not None, "the moment", 20, 0.001)
        if pin.process.poll() == 0:
            reported |= {name: {content} for name, content in latest.items()}
        with restart(cut_power(disk, mount, chance.random() < 0.5), origin.url) as after:
            for name, versions in reported.items():
                assert digest((after / name).read_bytes()) in versions, (SEED, version, name)
        assert pin.wait() == 0
        reported |= {name: {content} for name, content in latest.items()}
