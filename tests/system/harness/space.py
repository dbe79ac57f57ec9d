"""Watching how much disk a mount's cache takes."""

import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

from .processes import thread_states
from .trees import walk
from .waiting import wait_until


def allocated_bytes(folder):
    """As du counts them, but with the folder at rest: nothing may change it meanwhile."""
    return 512 * (folder.stat().st_blocks + sum(facts.st_blocks for _, facts in walk(folder)))


def wait_until_at_rest(mount):
    """The kernel reports a close late, and a file counts as open until its blocks are written."""

    def holds_data():
        with suppress(FileNotFoundError):
            return any("/data/" in os.readlink(f) for f in Path(f"/proc/{mount.pid}/fd").iterdir())
        return True

    wait_until(lambda: not holds_data(), "every file to be let go", interval=0.002)


def _deleted_bytes(mount):
    """A deleted file keeps its space for as long as it is open."""
    files = [
        link.stat()
        for link in Path(f"/proc/{mount.pid}/fd").iterdir()
        if os.readlink(link).startswith(f"{mount.cache_dir}/")
    ]
    return 512 * sum({f.st_ino: f.st_blocks for f in files if f.st_nlink == 0}.values())


def sample(mount):
    """The bytes allocated at one instant.

    The process is stopped meanwhile, or the sum could count both a victim and its successor."""
    mount.send_signal(signal.SIGSTOP)
    try:
        wait_until(lambda: thread_states(mount.pid) == {"T"}, "larderfs to stop", interval=0.0005)
        return allocated_bytes(mount.cache_dir) + _deleted_bytes(mount)
    finally:
        mount.send_signal(signal.SIGCONT)


@contextmanager
def watching_space(mount, interval=0.003):
    """Yields a list that gains samples throughout the block, and one at its end."""
    samples = []
    finished = threading.Event()

    def watch():
        while not finished.wait(interval):
            samples.append(sample(mount))
        samples.append(sample(mount))

    with ThreadPoolExecutor(1) as pool:
        watcher = pool.submit(watch)
        try:
            yield samples
        finally:
            finished.set()
        watcher.result()
