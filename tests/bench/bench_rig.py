"""What the benchmarks of real processes share."""

import os
import re
import subprocess
import tempfile
import time
from contextlib import closing, contextmanager
from pathlib import Path

from harness.mounts import Larderfs
from harness.processes import environment


class Table:
    """Prints figures as they come, each beside its target."""

    def __init__(self):
        self.missed = False

    def row(self, label, value, least=None, most=None):
        met = (least is None or value >= least) and (most is None or value <= most)
        bounds = [
            f"{word} {bound:g}"
            for word, bound in ((">=", least), ("<=", most))
            if bound is not None
        ]
        verdict = f"{', '.join(bounds)}: {'met' if met else 'MISSED'}" if bounds else ""
        print(f"{label:<62}{value:>10.3f}  {verdict}".rstrip(), flush=True)
        self.missed |= not met


@contextmanager
def workshop():
    """A scratch folder, and the program to run in it."""
    with tempfile.TemporaryDirectory(prefix="larderfs-bench-") as name:
        folder = Path(name).resolve()
        folder.chmod(0o755)
        with closing(Larderfs(Path(os.environ["LARDERFS"]), folder, show_logs=False)) as larderfs:
            try:
                yield folder, larderfs
            except Exception:
                print(larderfs.log()[-4000:])
                raise


def timed(action, *arguments):
    start = time.perf_counter()
    action(*arguments)
    return time.perf_counter() - start


def quietly(*command):
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL, env=environment())


def peak_mib(pid):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1024
