"""The three file systems under comparison, each mounted as its own manual says."""

import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from harness.mounts import is_mounted
from harness.processes import environment, run
from harness.waiting import wait_until

COMMANDS = {
    "larderfs": lambda url, at, cache: [
        os.environ["LARDERFS"],
        "-f",
        "-o",
        f"cache_dir={cache}",
        url,
        at,
    ],
    "rclone": lambda url, at, cache: [
        "rclone",
        "mount",
        "--vfs-cache-mode",
        "full",
        "--cache-dir",
        cache,
        "--http-url",
        url,
        ":http:",
        at,
    ],
    "httpdirfs": lambda url, at, cache: [
        "httpdirfs",
        "-f",
        "--cache",
        "--no-range-check",
        "--cache-location",
        cache,
        url,
        at,
    ],
}


class Contender:
    """One of them with an empty cache, which lasts from mount to mount until close()."""

    def __init__(self, name, folder):
        self.name = name
        self.pid = None
        self._home = Path(tempfile.mkdtemp(dir=folder))
        for part in ("mnt", "cache"):
            (self._home / part).mkdir()

    @contextmanager
    def mounted(self, url, *arguments):
        at = self._home / "mnt"
        process = subprocess.Popen(
            [*COMMANDS[self.name](url, at, self._home / "cache"), *arguments],
            env=environment(HOME=str(self._home)),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        self.pid = process.pid
        try:
            wait_until(
                lambda: is_mounted(at) or process.poll() is not None, f"{self.name} to mount"
            )
            assert process.poll() is None, f"{self.name} did not mount"
            os.stat(at)
            yield at
        finally:
            run("fusermount3", "-uz", at, check=False)
            try:
                process.wait(60)
            finally:
                process.kill()

    def forget(self):
        shutil.rmtree(self._home / "cache")
        (self._home / "cache").mkdir()

    def close(self):
        shutil.rmtree(self._home)
