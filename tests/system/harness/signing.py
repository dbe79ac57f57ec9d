"""Signing a served tree, changing it, and what may be wrong with its mirrors."""

import os
import shutil
import time

from . import BLOCK, MIB

NAME = "larderfs-manifest.bin"


def sign(larderfs, folder, key, age=0):
    """Returns what the command printed. With `age`, the manifest seems so many seconds old."""
    printed = larderfs.run("manifest", folder, "--key", key).stdout
    if age:
        os.utime(folder / NAME, (time.time() - age,) * 2)
    return printed


def signed_files(folder):
    return [name for name in os.listdir(folder) if name.startswith("larderfs-manifest")]


def patch(path, offset, length):
    """Changes bytes in place, and returns the new content."""
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(os.urandom(length))
    return path.read_bytes()


def in_place(www):
    patch(www / "dir/file", 5 * MIB + 7, (www / "dir/file").stat().st_size // 100)
    return "dir/file"


def appended(www):
    with open(www / "dir/file", "ab") as file:
        file.write(b"five.")
    return "dir/file"


def renamed(www):
    (www / "dir/file").rename(www / "dir/moved")
    return "dir/moved"


def copied_and_changed(www):
    shutil.copy(www / "dir/file", www / "dir/copy")
    patch(www / "dir/copy", 0, 9)
    return "dir/copy"


def shifted_by_a_block(www):
    (www / "dir/file").write_bytes(os.urandom(BLOCK) + (www / "dir/file").read_bytes())
    return "dir/file"


# Each changes dir/file, and returns the name to read.
UPDATES = [in_place, appended, renamed, copied_and_changed, shifted_by_a_block]


def garble(request, reply):
    reply.body = reply.body[:-1] + bytes([reply.body[-1] ^ 1])


FAULTS = {
    "wrong bytes": lambda server: server.hook("/file", garble),
    "out of date": lambda server: server.fail("/file", 404),
    "silent": lambda server: server.stall("/file"),
    "slow": lambda server: server.hook("/file", lambda _, reply: setattr(reply, "drip", 0.2)),
}
