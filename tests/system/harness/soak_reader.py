"""A reader for the soak: soak_reader.py KIND SEED MOUNTPOINT FOLDER

It is a process of its own because a page fault can hold up every thread of one, the origin's too.
FOLDER/versions/NAME/NUMBER is every version there has been. The reader adds a byte to
FOLDER/checked/KIND for each handle that gave it something, and ends when FOLDER/stop exists, or
with a traceback at the first thing that is wrong."""

import errno
import itertools
import mmap
import os
import random
import struct
import subprocess
import sys
import tempfile
import time
from array import array
from contextlib import contextmanager
from pathlib import Path

WORD = struct.Struct("II")
LENGTHS = [1, 4096, 65536, 131072, 700_001]
# The folder that the "walk" reader goes through in order, so that its files are prefetched.
ALBUM = "album"
# From a failing origin, a replaced file, and a mount that has been killed.
EXCUSED = {errno.EIO, errno.ESTALE, errno.ENOTCONN, errno.ECONNABORTED}


def make_content(version, size):
    """Each word holds the version, which is never 0, and its own position."""
    count = size // WORD.size + 1
    words = array("I", [version]) * (2 * count)
    words[1::2] = array("I", range(count))
    return words.tobytes()[:size]


class Witness:
    """Holds one handle to the version that its first bytes name."""

    def __init__(self, versions, name, size):
        self._versions = versions / name
        self._size = size
        self.version = None

    def check(self, offset, got):
        """The first call needs a whole word."""
        if not self.version:
            self.version = self._versions / str(WORD.unpack_from(got)[0])
            assert self.version.exists(), f"{self.version} never existed, yet is at {offset}"
            assert self._size == self.version.stat().st_size, f"{self.version}: wrong size"
        with open(self.version, "rb") as file:
            right = os.pread(file.fileno(), len(got), offset)
        if got != right:
            bad = next((i for i, pair in enumerate(zip(got, right)) if pair[0] != pair[1]), None)
            where = "its end" if bad is None else f"{offset + bad}: {got[bad:bad + 16].hex()}"
            raise AssertionError(f"{self.version} is wrong from {where}")


def spans(chance, size):
    """Yields (offset, length), in runs and in jumps. The first starts with a whole word."""
    offset = chance.choice([0, chance.randrange(size // WORD.size) * WORD.size])
    length = max(chance.choice(LENGTHS), WORD.size)
    for _ in range(chance.choice([1, 3, 20])):
        yield offset, min(length, size - offset)
        offset, length = offset + length, chance.choice(LENGTHS)
        if offset >= size or chance.random() < 0.3:
            offset = chance.randrange(size)


def read_by_pread(file, size, witness, chance):
    for offset, length in spans(chance, size):
        end = offset + length
        while offset < end:  # the kernel hands over the pages before an error, then the error
            got = os.pread(file, end - offset, offset)
            assert got, f"{witness.version} ends at {offset}, not {size}"
            witness.check(offset, got)
            offset += len(got)
    assert os.pread(file, 1, size) == b"", f"{witness.version} goes on past {size}"


def read_by_mmap(file, size, witness, chance):
    """The kernel does the copying, so a page that cannot be had is EFAULT and not SIGBUS."""
    flags = chance.choice([mmap.MAP_PRIVATE, mmap.MAP_SHARED])
    try:
        with (
            open(os.memfd_create("copy"), "r+b", buffering=0) as copy,
            mmap.mmap(file, size, flags, mmap.PROT_READ) as mapping,
        ):
            for offset, length in spans(chance, size):
                with memoryview(mapping)[offset:][:length] as view:
                    copied = os.pwrite(copy.fileno(), view, 0)
                if copied < length:
                    return
                witness.check(offset, os.pread(copy.fileno(), copied, 0))
    except OSError as error:
        if error.errno != errno.EFAULT and (error.errno, flags) != (errno.ENODEV, mmap.MAP_SHARED):
            raise


def read_until_killed(file, size, witness, chance):
    with tempfile.TemporaryFile() as copy:
        with subprocess.Popen("cat", stdin=file, stdout=copy, stderr=subprocess.DEVNULL) as cat:
            if chance.random() < 0.5:  # or on a busy machine it might never get as far as a read
                while cat.poll() is None and not os.fstat(copy.fileno()).st_size:
                    time.sleep(0.002)
            time.sleep(chance.uniform(0, 0.02))
            cat.kill()
        if got := os.pread(copy.fileno(), size + 1, 0):
            witness.check(0, got)


KINDS = {
    "pread": read_by_pread,
    "mmap": read_by_mmap,
    "killed": read_until_killed,
    "walk": read_by_pread,
}


@contextmanager
def opened(path, **options):
    descriptor = os.open(path, os.O_RDONLY, **options)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def names_to_visit(kind, versions, chance):
    if kind == "walk":
        return itertools.cycle(f"{ALBUM}/{name}" for name in sorted(os.listdir(versions / ALBUM)))
    names = sorted(set(os.listdir(versions)) - {ALBUM})
    return (chance.choice(names) for _ in itertools.count())


def visit(read, name, mountpoint, versions, chance):
    """Reads one file through one handle. Returns whether any bytes were checked."""
    witness = None
    try:
        # Holding the root tells a file that has vanished from a mount that has.
        with opened(mountpoint) as root:
            if os.fstat(root).st_dev == versions.stat().st_dev:
                return False
            if chance.random() < 0.1:
                assert sorted(os.listdir(root)) == sorted(os.listdir(versions))
            with opened(name, dir_fd=root) as file:
                size = os.fstat(file).st_size
                witness = Witness(versions, name, size)
                read(file, size, witness, chance)
    except OSError as error:
        if error.errno not in EXCUSED:
            raise
    return bool(witness and witness.version)


def main(kind, seed, mountpoint, folder):
    chance = random.Random(seed)
    folder = Path(folder)
    names = names_to_visit(kind, folder / "versions", chance)
    with open(folder / "checked" / kind, "ab", buffering=0) as tally:
        while not (folder / "stop").exists():
            if visit(KINDS[kind], next(names), mountpoint, folder / "versions", chance):
                tally.write(b".")
            else:
                time.sleep(0.01)


if __name__ == "__main__":
    main(*sys.argv[1:])
