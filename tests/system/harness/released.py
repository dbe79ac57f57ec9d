"""The released program, for tests that put it on a network with this one."""

import fcntl
import os
import shutil
import subprocess
from pathlib import Path

import pytest

COMMIT = "b9914a7"
REPOSITORY = Path(__file__).resolve().parents[3]
# What make and the tests hand down is meant for this build, and not for that one.
INHERITED = ("MAKEFLAGS", "MFLAGS", "MAKELEVEL", "CFLAGS", "CPPFLAGS", "LDFLAGS", "LD_PRELOAD")


def git(*arguments):
    """The tests may run as root in another user's clone."""
    command = ["git", "-c", f"safe.directory={REPOSITORY}", "-C", REPOSITORY, *arguments]
    return subprocess.run(command, capture_output=True)


def has_history():
    if not (REPOSITORY / ".git").exists() or not shutil.which("git"):
        return False
    return git("cat-file", "-e", f"{COMMIT}^{{commit}}").returncode == 0


def build(folder):
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    subprocess.run(["tar", "-x"], input=git("archive", COMMIT).stdout, cwd=folder, check=True)
    environment = {name: value for name, value in os.environ.items() if name not in INHERITED}
    for command in (
        ["autoreconf", "-i"],
        ["./configure", "--disable-dependency-tracking", "CFLAGS=-O0 -pipe"],
        ["make", "-s", f"-j{os.cpu_count()}", "larderfs"],
    ):
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        if done.returncode != 0:
            pytest.fail(f"{command[0]} failed for {COMMIT}:\n{done.stderr[-2000:]}", pytrace=False)


@pytest.fixture(scope="session")
def released(program):
    """$LARDERFS_RELEASED, or else a build of the released commit, kept beside `program`."""
    if os.environ.get("LARDERFS_RELEASED"):
        return Path(os.environ["LARDERFS_RELEASED"]).resolve()
    path = program.parent / f"larderfs-{COMMIT}"
    if not path.exists() and not has_history():
        pytest.skip(f"building the released program needs git and commit {COMMIT}")
    with open(program.parent / f"released-{COMMIT}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # one worker builds, and the others wait for it
        if not path.exists():
            folder = program.parent / f"released-{COMMIT}"
            build(folder)
            (folder / "larderfs").rename(path)
            shutil.rmtree(folder)
    return path
