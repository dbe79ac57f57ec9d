"""Starting and stopping."""

import os
import signal
import stat
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from harness import MIB
from harness.mounts import is_mounted
from harness.origin import past_the_start
from harness.trees import assert_reads, assert_same_tree, digest, make_plain_tree, write_file


@pytest.fixture
def stalled(larderfs, origin, www, spawn):
    """A mount, a reader blocked on it, and the gate that holds up the download."""
    write_file(www / "file", 2 * MIB)
    mount = larderfs.mount(origin.url, timeout=600)
    gate = origin.stall("/file", past_the_start)
    reader = spawn("cat", mount / "file")
    gate.wait_for()
    reader.wait_until_blocked()
    return mount, reader, gate


def test_it_goes_to_the_background_only_once_the_mount_works(larderfs, origin, www):
    make_plain_tree(www)
    gate = origin.stall("/")
    with ThreadPoolExecutor(1) as pool:
        starting = pool.submit(larderfs.mount, origin.url, background=True)
        gate.wait_for()
        assert not starting.done()
        gate.open()
        assert_same_tree(starting.result().path, www)


def test_a_background_mount_leaves_the_callers_session(larderfs, nginx):
    mount = larderfs.mount(nginx.url, background=True)
    assert os.getsid(mount.pid) != os.getsid(0)
    assert os.readlink(f"/proc/{mount.pid}/cwd") == "/"


def test_relative_paths_keep_their_meaning_in_the_background(
    larderfs, nginx, www, scratch, monkeypatch
):
    make_plain_tree(www)
    monkeypatch.chdir(scratch)
    mount = larderfs.mount(nginx.url, at=Path("here"), background=True, cache_dir="relative")
    assert_same_tree(mount.path, www)
    assert os.listdir(scratch / "relative/data") != []
    mount.send_signal(signal.SIGTERM)
    mount.wait()
    assert not is_mounted(scratch / "here")


@pytest.mark.parametrize("background", [False, True], ids=["foreground", "background"])
@pytest.mark.parametrize("ending", ["unmount", "SIGTERM"])
def test_it_exits_cleanly_with_its_cache_saved(larderfs, nginx, www, background, ending):
    content = write_file(www / "file", MIB)
    mount = larderfs.mount(nginx.url, background=background)
    assert_reads(mount / "file", content)
    if ending == "unmount":
        mount.detach()
    else:
        mount.send_signal(signal.SIGTERM)
    mount.wait()
    assert not is_mounted(mount.path)
    assert not (mount.cache_dir / "control").exists()
    nginx.forget()
    assert_reads(larderfs.mount(nginx.url) / "file", content)
    assert nginx.traffic().downloaded() == 0


def test_sigterm_with_a_read_in_flight_fails_the_read_and_exits_cleanly(stalled):
    mount, reader, _ = stalled
    mount.send_signal(signal.SIGTERM)
    mount.wait()
    assert not is_mounted(mount.path)
    assert reader.wait() == 1


def test_a_lazy_unmount_lets_a_read_in_flight_finish(stalled, www):
    mount, reader, gate = stalled
    mount.detach(lazy=True)
    gate.open()
    assert digest(reader.output()) == digest((www / "file").read_bytes())
    mount.wait()


def test_unmounting_does_not_wait_for_an_abandoned_download(stalled):
    mount, reader, _ = stalled
    reader.close()
    mount.unmount()
    assert not is_mounted(mount.path)


def test_a_remount_may_follow_an_unmount_at_once(larderfs, nginx, www):
    content = write_file(www / "file", MIB)
    for _ in range(5):
        mount = larderfs.mount(nginx.url, background=True)
        assert_reads(mount / "file", content)
        mount.detach()
    assert nginx.traffic().downloaded() == len(content)


def test_it_mounts_again_after_being_killed(larderfs, origin, www, stalled):
    mount, _, gate = stalled
    mount.crash()
    gate.open()
    assert_same_tree(larderfs.mount(origin.url).path, www)


def test_each_url_has_a_private_cache_folder_by_default(larderfs, nginx, www, scratch):
    for version, name in enumerate(["one", "two"]):
        write_file(www / name / "file", 100, version)
        mount = larderfs.mount(f"{nginx.url}{name}/", at=scratch / name, cache_dir=None)
        assert_same_tree(mount.path, www / name)
    folders = list((larderfs.cache_home / "larderfs").iterdir())
    assert [stat.S_IMODE(folder.stat().st_mode) for folder in folders] == [0o700, 0o700]
    assert {(folder / "format").read_text() for folder in folders} == {"larderfs cache 1\n"}
