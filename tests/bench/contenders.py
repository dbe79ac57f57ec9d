"""The three file systems under comparison, each mounted as its own manual says."""

import math
import os
import shutil
import signal
import subprocess
import tempfile
import threading
import time
from contextlib import contextmanager
from pathlib import Path

from harness.mounts import is_mounted
from harness.processes import environment, run
from harness.waiting import wait_until


def rclone_remote(url):
    """Listed times spare it a request for each object of a bucket, as its manual advises."""
    if url.startswith("s3://"):
        return ["--s3-provider", "Other", "--s3-env-auth", "--use-server-modtime", f":s3:{url[5:]}"]
    return ["--http-url", url, ":http:"]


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
        *rclone_remote(url),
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
TRUST = {
    "larderfs": lambda path: ["-o", f"ca_file={path}"],
    "rclone": lambda path: ["--ca-cert", path],
    "httpdirfs": lambda path: ["--cacert", path],
}
# A workload that takes longer is ended, and shown as taking more than this many seconds.
PATIENCE = 60


class Contender:
    """One of them with an empty cache, which lasts from mount to mount until close()."""

    def __init__(self, name, folder):
        self.name = name
        self.pid = None
        self._home = Path(tempfile.mkdtemp(dir=folder))
        for part in ("mnt", "cache"):
            (self._home / part).mkdir()

    @contextmanager
    def mounted(self, url, ca_file=None, options=None, variables=None):
        """`options` are larderfs's."""
        at = self._home / "mnt"
        command = COMMANDS[self.name](url, at, self._home / "cache")
        if ca_file and url.startswith("https:"):
            command[1:1] = TRUST[self.name](ca_file)
        if options:
            command[1:1] = ["-o", options]
        process = subprocess.Popen(
            command,
            env=environment(HOME=str(self._home), **variables or {}),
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

    def timed_at_most(self, *command):
        """Seconds, or infinity."""
        start = time.perf_counter()
        process = subprocess.Popen(
            command, stdout=subprocess.DEVNULL, env=environment(), start_new_session=True
        )
        stopper = threading.Timer(PATIENCE, os.killpg, (process.pid, signal.SIGKILL))
        stopper.start()
        status = process.wait()
        stopper.cancel()
        assert status in (0, -signal.SIGKILL), f"{command} failed on {self.name}"
        return math.inf if status else time.perf_counter() - start

    def forget(self):
        shutil.rmtree(self._home / "cache")
        (self._home / "cache").mkdir()

    def close(self):
        shutil.rmtree(self._home)
