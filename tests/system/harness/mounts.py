"""The program under test: running it, its mounts, and clearing up after both."""

import json
import os
import signal
import socket
import subprocess
from contextlib import ExitStack, suppress
from pathlib import Path

from .processes import children_running, environment, run
from .waiting import PATIENCE, wait_until

# Unlike the default of 1, this cannot be taken for an orderly refusal.
SANITIZER_EXIT = 99


def mount_flags(path):
    """The flags of the mount at `path`, or None. Asks the kernel alone, so it cannot hang."""
    for line in Path("/proc/self/mounts").read_bytes().splitlines():
        fields = line.split()
        if fields[1].replace(rb"\040", b" ") == os.fsencode(path):
            return set(fields[3].decode().split(","))
    return None


def is_mounted(path):
    return mount_flags(path) is not None


class Mount:
    """One serving process. `mount / "name"` is a path inside it."""

    def __init__(self, path, cache_dir, pid, popen=None):
        self.path = path
        self.cache_dir = cache_dir
        self.pid = pid
        self.expected_exit = 0
        self._popen = popen
        self._exit = None

    def __truediv__(self, name):
        return self.path / name

    def poll(self):
        """The exit status, negative for a signal, or None while the process runs."""
        if self._popen:
            return self._popen.poll()
        if self._exit is None:
            pid, status = os.waitpid(self.pid, os.WNOHANG)
            if pid:
                self._exit = os.waitstatus_to_exitcode(status)
        return self._exit

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def wait(self, patience=PATIENCE):
        """Waits for the process to end, and checks its exit status."""
        wait_until(lambda: self.poll() is not None, "larderfs to exit", patience)
        assert self.poll() == self.expected_exit, f"larderfs exited with {self.poll()}"

    def detach(self, lazy=False):
        """Unmounts, without waiting for the process."""
        run("fusermount3", "-uz" if lazy else "-u", self.path)

    def unmount(self):
        self.detach()
        self.wait()

    def crash(self):
        self.expected_exit = -signal.SIGKILL
        self.send_signal(signal.SIGKILL)
        self.wait()
        self.detach(lazy=True)


class Daemon(Mount):
    """A command with no mount. If it has a cache, that is its `path`."""

    def stop(self):
        self.stop_with(signal.SIGTERM)

    def crash(self):
        self.expected_exit = -signal.SIGKILL
        self.stop_with(signal.SIGKILL)

    def stop_with(self, number):
        self.send_signal(number)
        self.wait()


class Larderfs:
    """Runs the program for one test, with every default path inside `folder`.

    Keyword arguments that are not named below are mount options. Mounts share one mountpoint and
    one cache folder unless told otherwise, so a second mount() is a remount."""

    def __init__(self, program, folder, show_logs=True):
        self.program = program
        self._show_logs = show_logs
        self.launcher = []  # a command through which run() starts the program
        self.mountpoint = folder / "mnt"
        self.cache_dir = folder / "cache"
        self.cache_home = folder / "xdg"
        self._logs = folder / "logs"
        self._mounts = []
        self._mountpoints = {self.mountpoint}
        self.mountpoint.mkdir()
        self._logs.mkdir()
        reports = f"log_path={self._logs}/sanitizer:exitcode={SANITIZER_EXIT}:print_stacktrace=1"
        self._environment = environment(
            HOME=str(folder),
            XDG_CACHE_HOME=str(self.cache_home),
            ASAN_OPTIONS=reports,
            UBSAN_OPTIONS=reports,
            TSAN_OPTIONS=f"{reports}:suppressions={Path(__file__).with_name('tsan.supp')}",
        )

    def run(self, *arguments, check=True):
        result = run(*self.launcher, self.program, *arguments, check=check, env=self._environment)
        assert 0 <= result.returncode != SANITIZER_EXIT, f"larderfs crashed:\n{result.stderr}"
        return result

    def mount(self, url, at=None, background=False, **options):
        """Returns a Mount that is ready for use."""
        at = at or self.mountpoint
        at.mkdir(exist_ok=True)
        start = self._start_in_background if background else self._start_in_foreground
        return start(
            self._arguments(url, at, **options),
            at.absolute(),
            options.get("cache_dir", self.cache_dir),
        )

    def mount_with_binds(self, url, binds, unprivileged=False, **options):
        """Mounts where each key of `binds` stands in for its value, such as /etc/hosts. Needs root.

        The process has a mount namespace of its own, which the Daemon's `path` leads into."""
        # Copies of other tests' mounts would keep those from ending.
        script = "umount --all --lazy --types fuse.larderfs; "
        script += "".join(f"mount --bind '{ours}' '{theirs}' && " for ours, theirs in binds.items())
        script += "exec " + "unshare --map-root-user --mount " * unprivileged + '"$@"'
        launcher = ["unshare", "--mount", "--propagation=private", "sh", "-c", script, "sh"]
        popen = self._popen(["-f", *self._arguments(url, self.mountpoint, **options)], launcher)
        inside = Path(f"/proc/{popen.pid}/root{self.mountpoint}")
        self._mounts.append(Daemon(inside, self.cache_dir, popen.pid, popen))
        wait_until(lambda: os.path.ismount(inside) or popen.poll() is not None, "the mount")
        assert popen.poll() is None, f"larderfs did not mount:\n{self.log()}"
        return self._mounts[-1]

    def library(self, name):
        """One that the makefile has built for LD_PRELOAD."""
        path = self.program.parent / f"tests/system/{name}.so"
        assert path.is_file(), f"{path} is missing: run make check-system"
        return path

    def preload(self, name, **settings):
        """Every process from now on loads the library, and has these variables."""
        self.export(LD_PRELOAD=self.library(name), **settings)

    def export(self, **variables):
        """Every process from now on has these."""
        self._environment |= variables

    def use_bus(self, address):
        """Every process from now on takes this for the system bus."""
        self._environment["DBUS_SYSTEM_BUS_ADDRESS"] = address

    def start(self, *arguments):
        """Returns a Daemon, which may not be ready yet."""
        popen = self._popen(arguments)
        self._mounts.append(Daemon(None, None, popen.pid, popen))
        return self._mounts[-1]

    def start_engine(self, command, url, cache_dir, **options):
        """Runs `receive` or `peer`, and returns a Daemon that answers `status`."""
        daemon = self.start(command, *self._options(cache_dir=cache_dir, **options), url)
        daemon.path = daemon.cache_dir = cache_dir

        def is_ready():
            with suppress(OSError):
                return self.peek(daemon)
            return daemon.poll() is not None

        wait_until(is_ready, f"{command} to start")
        assert daemon.poll() is None, f"larderfs did not start:\n{self.log()}"
        return daemon

    def refusal(self, url, at=None, status=1, **options):
        """Checks that mounting fails in one line and leaves nothing running; returns the line.

        The manual promises a `status` of 2 for bad arguments, and 1 for any other failure."""
        at = at or self.mountpoint
        result = self.run(*self._arguments(url, at, **options), check=False)
        assert result.returncode == status, result.stderr
        assert result.stdout == ""
        assert len(result.stderr.splitlines()) == 1, result.stderr
        assert result.stderr.startswith("larderfs: ")
        assert not is_mounted(at)
        wait_until(lambda: not self._strays(), "the refused mount's process to end")
        return result.stderr

    def status(self, mount):
        return json.loads(self.run("status", mount.path, "--json").stdout)

    def peek(self, mount):
        """The same from the control socket, for polling without starting a process each time."""
        with socket.socket(socket.AF_UNIX) as control:
            control.connect(str(mount.cache_dir / "control"))
            control.sendall(b'{"command": "status"}\n')
            return json.loads(control.makefile().readline())

    def right_guesses(self, mount):
        """How many files were prefetched and then opened."""
        prefetch = self.peek(mount)["prefetch"]
        return prefetch["files"] - prefetch["wasted_files"]

    def log(self):
        """What the foreground mounts have written so far."""
        return self._read_logs("output")

    def kill(self):
        """Ends every process, which also frees whatever is blocked on a mount. Any thread."""
        for pid in children_running(self.program):
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)

    def close(self):
        """Unmounts, and checks that every process ended well. Clears up even if one did not."""
        with ExitStack() as always:
            always.callback(self._clear_up)
            for mount in reversed(self._mounts):
                if isinstance(mount, Daemon):
                    mount.send_signal(signal.SIGTERM)
                elif mount.poll() is None and is_mounted(mount.path):
                    mount.detach()
                mount.wait()
        assert not self._read_logs("sanitizer.*"), "a sanitizer made a report"

    def _arguments(self, url, at, **options):
        self._mountpoints.add(at.absolute())
        return [*self._options(**options), url, at]

    def _options(self, **options):
        """An option set to None is left out; True is a flag; a list repeats the option."""
        words = [
            name if value is True else f"{name}={value}"
            for name, values in ({"cache_dir": self.cache_dir} | options).items()
            for value in (values if isinstance(values, list) else [values])
            if value is not None
        ]
        return ["-o", ",".join(words)] if words else []

    def _popen(self, arguments, launcher=()):
        with open(self._logs / "output", "ab") as log:
            return subprocess.Popen(
                [*launcher, self.program, *arguments],
                env=self._environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    def _start_in_foreground(self, arguments, at, cache_dir):
        popen = self._popen(["-f", *arguments])
        mount = Mount(at, cache_dir, popen.pid, popen)
        wait_until(lambda: is_mounted(at) or mount.poll() is not None, "the mount to appear")
        assert mount.poll() is None, f"larderfs did not mount:\n{self.log()}"
        self._mounts.append(mount)
        os.statvfs(at)  # returns once the process answers the kernel
        return mount

    def _start_in_background(self, arguments, at, cache_dir):
        self.run(*arguments)
        assert is_mounted(at), "larderfs returned before the mount existed"
        [pid] = self._strays()
        self._mounts.append(Mount(at, cache_dir, pid))
        return self._mounts[-1]

    def _strays(self):
        return children_running(self.program) - {mount.pid for mount in self._mounts}

    def _read_logs(self, pattern):
        return "".join(p.read_text(errors="backslashreplace") for p in self._logs.glob(pattern))

    def _clear_up(self):
        self.kill()
        for path in self._mountpoints:
            while is_mounted(path):
                run("fusermount3", "-uz", path)
        if self._show_logs:
            print(self._read_logs("*"), end="")  # pytest shows it if the test failed
