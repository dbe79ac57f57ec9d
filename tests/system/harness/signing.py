"""Signing a served tree."""

import errno
import os
import time

import pytest

NAME = "larderfs-manifest.bin"


def sign(larderfs, folder, key, age=0):
    """Returns what the command printed. With `age`, the manifest seems so many seconds old."""
    printed = larderfs.run("manifest", folder, "--key", key).stdout
    if age:
        os.utime(folder / NAME, (time.time() - age,) * 2)
    return printed


def signed_files(folder):
    return [name for name in os.listdir(folder) if name.startswith("larderfs-manifest")]


def assert_eio(action):
    with pytest.raises(OSError) as failure:
        action()
    assert failure.value.errno == errno.EIO
