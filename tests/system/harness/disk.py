"""An ext4 file system on a loop device, and what a power cut would leave of it. Needs root."""

import itertools
import os
import shutil
from contextlib import contextmanager

from . import MIB
from .processes import run

SIZE = 32 * MIB


def is_available():
    return os.geteuid() == 0 and os.path.exists("/dev/loop-control") and shutil.which("mkfs.ext4")


class Disk:
    """The image holds only what the file system has sent to its device. What it still keeps in
    memory is missing from a copy of the image, as it would be from a disk that has lost power."""

    def __init__(self, folder):
        folder.mkdir()
        self.path = folder / "live"
        self._folder = folder
        self._image = folder / "image"
        self._numbers = itertools.count()
        with open(self._image, "wb") as image:
            image.truncate(SIZE)
        run("mkfs.ext4", "-q", "-b4096", "-Elazy_itable_init=0,lazy_journal_init=0", self._image)
        self.path.mkdir()
        run("mount", "-o", "loop", self._image, self.path)

    def commit_journal(self):
        """As any other program's fsync does: names and deletions reach the disk, but no data."""
        file = os.open(self.path / f"bystander{next(self._numbers)}", os.O_CREAT | os.O_WRONLY)
        os.fsync(file)
        os.close(file)

    def cut(self):
        """Returns a copy of the image at one instant. Its writers should have been stopped."""
        # The kernel may write at any time, so only two readings that agree are of one instant.
        content = self._image.read_bytes()
        while content != (again := self._image.read_bytes()):
            content = again
        copy = self._folder / f"cut{next(self._numbers)}"
        copy.write_bytes(content)
        return copy

    @contextmanager
    def restarted(self, copy):
        """Mounts a copy, which replays its journal, and yields its root. Deletes it afterwards."""
        root = self._folder / "restarted"
        root.mkdir(exist_ok=True)
        run("mount", "-o", "loop", copy, root)
        try:
            yield root
        finally:
            run("umount", "--lazy", root)
            copy.unlink()

    def close(self):
        """The loop device goes with the mount."""
        run("umount", "--lazy", self.path)
