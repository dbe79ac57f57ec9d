"""Running other programs, and looking at the processes that the tests started."""

import ctypes
import os
import pwd
import subprocess
from pathlib import Path

from .waiting import PATIENCE, wait_until

PR_SET_CHILD_SUBREAPER = 36


def environment(**extra):
    """The caller's, less proxies and AWS's settings, which would take the traffic off loopback."""
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.lower().endswith("_proxy") and not name.startswith("AWS_")
    }
    return kept | {"LC_ALL": "C.UTF-8", "TZ": "UTC"} | extra


def run(*command, check=True, env=None, **options):
    """Runs a command to its end and returns the CompletedProcess, with its output as text."""
    result = subprocess.run(
        command,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="backslashreplace",
        timeout=2 * PATIENCE,
        env=env or environment(),
        **options,
    )
    if check:
        assert result.returncode == 0, f"{command}:\n{result.stdout}{result.stderr}"
    return result


def as_nobody():
    """Options for run() or Popen that drop root."""
    nobody = pwd.getpwnam("nobody")
    return {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": [], "cwd": "/"}


def adopt_orphans():
    """Makes a program that goes to the background our child, so that we see how it exits."""
    arguments = map(ctypes.c_ulong, (1, 0, 0, 0))
    if ctypes.CDLL(None, use_errno=True).prctl(PR_SET_CHILD_SUBREAPER, *arguments) != 0:
        raise OSError(ctypes.get_errno(), "cannot adopt orphans")


def _read(path):
    try:
        return path.read_bytes()
    except OSError:  # the process has just gone
        return b""


def _stat_fields(folder):
    """The fields of a /proc folder's stat, from the state on; empty if the process has gone."""
    return _read(folder / "stat").rpartition(b")")[2].decode().split()


def thread_states(pid):
    """The set of state letters of a process's threads."""
    tasks = Path(f"/proc/{pid}/task").iterdir()
    return {fields[0] for fields in map(_stat_fields, tasks) if fields}


def children_running(program):
    """The ids of our own live children, adopted ones too, that were started as `program`."""
    return {
        int(folder.name)
        for folder in Path("/proc").iterdir()
        if folder.name.isdigit()
        and _stat_fields(folder)[1:2] == [str(os.getpid())]
        and _read(folder / "cmdline").split(b"\0")[0] == os.fsencode(program)
    }


class Job:
    """A command that runs beside the test, such as a reader that is meant to block."""

    def __init__(self, command, output_path):
        self._output_path = output_path
        with open(output_path, "wb") as output:
            self.process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=output, env=environment()
            )

    def wait_until_blocked(self):
        wait_until(lambda: thread_states(self.process.pid) <= {"S", "D"}, "a command to block")

    def wait(self):
        return self.process.wait(PATIENCE)

    def output(self):
        """Waits for the command to succeed, and returns what it wrote."""
        assert self.wait() == 0
        return self._output_path.read_bytes()

    def close(self):
        self.process.kill()
        self.wait()
