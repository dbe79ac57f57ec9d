"""Mounts whose writes to the cache fail, by way of failing_writes.c."""

import subprocess
from dataclasses import dataclass

from .mounts import Larderfs, Mount, is_mounted
from .waiting import wait_until


@dataclass
class Fault:
    in_data: bool  # whether the writes to data files are counted, or all the others
    number: int
    code: int
    onward: bool


class FailingLarderfs(Larderfs):
    """mount() is as ever; mount_failing() meets a fault."""

    def __init__(self, program, folder):
        super().__init__(program, folder)
        self._report = folder / "faults"
        self._report.touch()
        # Looking for leaks takes a third of a short run, and mount() has no fault to leak on.
        self._environment["LSAN_OPTIONS"] = "detect_leaks=0"

    def faults(self):
        """The faults met so far, as in "write /data/1"."""
        return self._report.read_text().splitlines()

    def mount_failing(self, url, fault, **options):
        """Returns None if the mount is refused because of the fault."""
        settings = {
            "LSAN_OPTIONS": "",
            "LD_PRELOAD": self.library("failing_writes"),
            "FAIL_FOLDER": self.cache_dir,
            "FAIL_IN_DATA": str(int(fault.in_data)),
            "FAIL_AT": str(fault.number),
            "FAIL_ONWARD": str(int(fault.onward)),
            "FAIL_ERRNO": str(fault.code),
            "FAIL_REPORT": self._report,
        }
        with open(self._logs / "output", "ab") as log:
            popen = subprocess.Popen(
                [self.program, "-f", *self._arguments(url, self.mountpoint, **options)],
                env=self._environment | settings,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        mount = Mount(self.mountpoint, self.cache_dir, popen.pid, popen)
        wait_until(lambda: is_mounted(mount.path) or mount.poll() is not None, "a mount or an exit")
        if mount.poll() is None:
            self._mounts.append(mount)
            return mount
        assert mount.poll() == 1 and self.faults(), f"larderfs exited with {mount.poll()}"
        return None
