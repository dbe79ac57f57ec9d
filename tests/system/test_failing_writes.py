"""Each write to the cache fails in turn: the first, then the second, until a run meets no fault.

A write is anything that changes the cache folder, whether the store makes it or SQLite does.
Successive writes take the four FAULTS in rotation. SWEEP_ALL=1 gives every write all four."""

import errno
import itertools
import os
import re
import shutil
from contextlib import closing

import pytest

from harness import BLOCK, MIB
from harness.faults import FailingLarderfs, Fault
from harness.processes import run
from harness.space import allocated_bytes, sample
from harness.trees import assert_reads, write_file

LIMIT = MIB
OPTIONS = {"cache_size": LIMIT, "ttl": 0}
# SQLite writes in pairs, and in this order either half meets both errors and both durations.
FAULTS = [(errno.ENOSPC, False), (errno.ENOSPC, True), (errno.EIO, True), (errno.EIO, False)]

pytestmark = [
    pytest.mark.time_limit(600),
    pytest.mark.parametrize("turn", range(len(FAULTS) if os.environ.get("SWEEP_ALL") else 1)),
]


def read_and_unmount(mount, www, names):
    for name in names:
        assert_reads(mount / name, (www / name).read_bytes())
        assert sample(mount) <= LIMIT, f"after reading {name}"
    mount.unmount()
    assert allocated_bytes(mount.cache_dir) <= LIMIT


@pytest.fixture
def sweep(larderfs, origin, www, scratch, turn):
    """sweep(names, start) reads those files, from a copy of the cache `start` or from none.

    Returns the kinds of write that were the first to fail, as in "punch /data/ID"."""

    def attempt(runner, names, start, fault):
        print(fault)
        if start:
            run("cp", "-a", "--sparse=always", start, runner.cache_dir)
        if mount := runner.mount_failing(origin.url, fault, **OPTIONS):
            read_and_unmount(mount, www, names)
        else:
            assert runner.log().splitlines()[-1].startswith("larderfs: cache folder ")
        # With nothing left behind, the next mount is that of the run which meets no fault.
        if start or runner.cache_dir.exists():
            read_and_unmount(runner.mount(origin.url, **OPTIONS), www, sorted(os.listdir(www)))
        return runner.faults()

    def first_faults(names, start, in_data):
        folder = scratch / "attempt"
        for number in itertools.count(1):
            fault = Fault(in_data, number, *FAULTS[(number + turn) % len(FAULTS)])
            folder.mkdir()
            with closing(FailingLarderfs(larderfs.program, folder)) as runner:
                faults = attempt(runner, names, start, fault)
            shutil.rmtree(folder)
            if not faults:
                return
            yield re.sub(r"/data/\w+", "/data/ID", faults[0])

    def run_sweep(names, start=None):
        # Counted apart, since the index commits by the clock and would shift the data's numbers.
        return {*first_faults(names, start, True), *first_faults(names, start, False)}

    return run_sweep


def test_a_new_cache_survives_any_failed_write(sweep, www):
    write_file(www / "file", 100)

    kinds = sweep(["file"])

    assert {"create /format", "create /dirty", "create /index.db", "write /data/ID"} <= kinds
    assert {"sync /index.db", "sync /index.db-wal"} <= kinds


def test_a_full_cache_left_by_a_crash_survives_any_failed_write(sweep, larderfs, origin, www):
    write_file(www / "replaced", 100)
    write_file(www / "stream", LIMIT)
    read_and_unmount(larderfs.mount(origin.url, **OPTIONS), www, ["replaced", "stream"])
    (larderfs.cache_dir / "dirty").touch()
    (larderfs.cache_dir / "data/99").write_bytes(b"not in the index")
    write_file(www / "replaced", 2 * BLOCK + 1, version=1)

    kinds = sweep(["replaced"], start=larderfs.cache_dir)

    calls = ["create", "truncate", "write", "punch", "delete"]
    assert {f"{call} /data/ID" for call in calls} <= kinds
    assert {"write /index.db", "write /index.db-wal"} <= kinds
