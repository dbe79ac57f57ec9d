"""larderfs among the system's own tools: mount(8), fstab, other users, syslog and bash."""

import os
import pwd
import re
import shlex
import shutil
import signal
import socket
import subprocess
import syslog
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest
from harness.mounts import SANITIZER_EXIT
from harness.processes import environment, run
from harness.waiting import PATIENCE, wait_until

COMPLETION = Path(__file__).resolve().parents[2] / "completion/larderfs"
TEXT = "the file's own bytes\n"
NOBODY = pwd.getpwnam("nobody")
USER = (NOBODY.pw_uid, NOBODY.pw_gid)
OWNER, MEMBER, STRANGER = (4001, 4001), (4002, 4100), (4003, 4003)

# Runs in a new mount namespace, and holds it until standard input ends.
SET_UP = """
    scratch=$1
    # A copy of another test's mount would keep its process alive after its unmount.
    awk '$3 == "fuse.larderfs" { print $2 }' /proc/self/mounts | while read -r copy; do
        umount -nlc "$copy" || true
    done
    mount -n -t tmpfs -o mode=755 tmpfs /run
    for folder in /etc /usr/local/bin "$(readlink -f /sbin)"; do
        layer=/run/layers$folder
        mkdir -p "$layer/upper" "$layer/work"
        mount -n -t overlay -o "lowerdir=$folder,upperdir=$layer/upper,workdir=$layer/work" \
            overlay "$folder"
    done
    ln -sf "$scratch/larderfs" /usr/local/bin/larderfs
    ln -sf "$scratch/larderfs" /sbin/mount.larderfs
    ln -sf "$scratch/larderfs" /sbin/mount.fuse.larderfs
    ln -sf "$scratch/fstab" "$scratch/fuse.conf" /etc/
    ln -sf /proc/self/mounts /etc/mtab
    mount -n -t tmpfs -o mode=755 tmpfs /dev
    mknod -m 666 /dev/null c 1 3
    mknod -m 666 /dev/urandom c 1 9
    mknod -m 666 /dev/fuse c 10 229
    ln -s "$scratch/syslog" /dev/log
    echo ready
    exec cat
"""


class System:
    """A mount namespace with larderfs installed, and its own /sbin, /etc, /run and /dev."""

    def __init__(self, program, folder, stack):
        self.program = folder / "larderfs"  # the build may be where other users cannot go
        self.fstab = folder / "fstab"
        self.fuse_conf = folder / "fuse.conf"
        self.home = folder / "home"
        self.mountpoint = self.home / "mnt"
        self.cache = f"cache_dir={self.home}/cache"
        shutil.copy(program, self.program)
        self.fstab.touch()
        self.fuse_conf.touch()
        self.mountpoint.mkdir(parents=True)
        for path in (self.home, self.mountpoint):
            os.chown(path, *USER)
        reports = f"log_path={self.home}/sanitizer:exitcode={SANITIZER_EXIT}"
        self._environment = environment(
            PATH="/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin",
            XDG_CACHE_HOME=str(self.home / "caches"),
            ASAN_OPTIONS=reports,
            UBSAN_OPTIONS=reports,
            TSAN_OPTIONS=reports,
        )
        self.syslog = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        self.syslog.bind(str(folder / "syslog"))
        self.syslog.settimeout(PATIENCE)
        self._holder = stack.enter_context(
            subprocess.Popen(
                ["unshare", "--mount", "--propagation=private", "sh", "-ec", SET_UP, "sh", folder],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
            )
        )
        assert self._holder.stdout.readline() == b"ready\n", "cannot set up the namespace"
        stack.callback(self._close)

    def run(self, *command, user=None, check=True):
        """`user` is a pair of user and group ids."""
        enter = ["nsenter", f"--mount=/proc/{self._holder.pid}/ns/mnt"]
        if user:
            enter += ["setpriv", f"--reuid={user[0]}", f"--regid={user[1]}", "--clear-groups"]
        return run(*enter, *command, check=check, env=self._environment)

    def mount(self, url, options="defaults", *flags, check=True):
        arguments = ["-t", "larderfs", *flags, "-o", f"{self.cache},{options}", url]
        return self.run("mount", *arguments, self.mountpoint, check=check)

    def unmount(self, command=("umount",), user=None):
        """Also checks that the serving process ends well."""
        [pid] = self.servers()
        self.run(*command, self.mountpoint, user=user)
        assert self.mounts() == []
        ended = wait_until(lambda: os.waitid(os.P_PID, pid, os.WEXITED | os.WNOHANG), "the exit")
        assert (ended.si_code, ended.si_status) == (os.CLD_EXITED, 0)

    def write_fstab(self, url, options, kind="larderfs"):
        self.fstab.write_text(f"{url} {self.mountpoint} {kind} {self.cache},{options} 0 0\n")

    def mounts(self):
        """The source, type and set of flags of everything on the mount point."""
        lines = map(str.split, Path(f"/proc/{self._holder.pid}/mounts").read_text().splitlines())
        return [(f[0], f[2], set(f[3].split(","))) for f in lines if f[1] == str(self.mountpoint)]

    def read(self, user=None):
        """The served file's text, or why it cannot be read."""
        result = self.run("cat", self.mountpoint / "file", user=user, check=False)
        return result.stdout or result.stderr.rpartition(": ")[2].strip()

    def servers(self):
        """The ids of the processes that run this test's copy of the program."""
        found = []
        for link in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                if (link / "exe").readlink() == self.program:
                    found.append(int(link.name))
        return found

    def _close(self):
        for pid in self.servers():
            with suppress(ProcessLookupError, ChildProcessError):
                os.kill(pid, signal.SIGKILL)
                os.waitpid(pid, 0)
        assert not "".join(path.read_text() for path in self.home.glob("sanitizer.*"))


@pytest.fixture
def system(program, scratch, www, origin):
    if os.geteuid() != 0:
        pytest.skip("only root can make a mount namespace with devices and several users")
    (www / "file").write_text(TEXT)
    with ExitStack() as stack:
        yield System(program, scratch, stack)


def test_mount_mounts_by_type_and_umount_ends_the_process(system, origin):
    system.mount(origin.url, "rw,suid,dev", "-v", "-s", "-n")
    [(source, kind, flags)] = system.mounts()
    assert (source, kind) == (origin.url, "fuse.larderfs")
    assert {"ro", "nosuid", "nodev"} <= flags
    assert system.read() == TEXT
    system.unmount()


def test_a_fake_mount_checks_the_options_and_does_nothing(system, origin):
    system.mount(origin.url, "ttl=5", "--fake")
    assert system.mount(origin.url, "ttl=soon", "--fake", check=False).returncode == 2
    assert not system.mounts() and not system.servers() and not origin.connections


def test_mount_passes_on_a_refusal(system, origin):
    origin.fail(None, 403)
    result = system.mount(origin.url, check=False)
    assert result.returncode == 1
    assert re.fullmatch(r"larderfs: .*403.*\n", result.stderr)
    assert not system.mounts() and not system.servers()


def test_mounting_again_by_name_is_refused(system, origin):
    system.mount(origin.url)
    assert system.mount(origin.url, "ttl=5", check=False).returncode == 1
    system.unmount()


def test_a_remount_is_refused_and_the_mount_goes_on(system, origin):
    system.mount(origin.url)
    result = system.run("mount", "-o", "remount,ttl=5", system.mountpoint, check=False)
    assert result.returncode == 2 and "larderfs set" in result.stderr
    assert system.read() == TEXT
    system.unmount()


@pytest.mark.parametrize(
    "kind, options",
    [
        ("larderfs", "defaults,_netdev,nofail"),
        ("fuse.larderfs", "noauto,user,noatime,comment=c"),
        ("larderfs", 'x-systemd.automount,x-systemd.idle-timeout=5min,x-systemd.after="a,b"'),
    ],
)
def test_an_fstab_line_mounts(system, origin, kind, options):
    system.write_fstab(origin.url, options, kind)
    system.run("mount", system.mountpoint)
    assert system.read() == TEXT
    system.unmount()


def test_the_fuse_type_also_works_through_the_generic_helper(system, origin):
    system.run("rm", "/sbin/mount.fuse.larderfs")
    system.write_fstab(origin.url, "_netdev", "fuse.larderfs")
    system.run("mount", system.mountpoint)
    assert system.read() == TEXT
    system.unmount()


@pytest.mark.parametrize(
    "kind, path",
    [
        ("larderfs", "/"),
        ("fuse.larderfs", ""),
        ("larderfs", "/folder"),
        ("larderfs", "/file"),
        ("larderfs", "/?token=secret"),  # which the mount table leaves out
    ],
)
def test_mounting_all_twice_mounts_once(system, origin, www, kind, path):
    (www / "folder").mkdir()
    (www / "folder/file").write_text(TEXT)
    system.write_fstab(origin.url.rstrip("/") + path, "_netdev", kind)
    for _ in range(2):
        assert system.run("mount", "-a").stderr == ""
        assert len(system.mounts()) == 1
    assert system.read() == TEXT
    system.unmount()


@pytest.mark.parametrize("options, flags", [("noauto", []), ("_netdev", ["-O", "no_netdev"])])
def test_mounting_all_passes_over_a_line_that_says_so(system, origin, options, flags):
    system.write_fstab(origin.url, options)
    system.run("mount", "-a", *flags)
    assert not system.mounts() and not origin.connections


def test_only_allow_other_lets_other_users_in(system, origin):
    system.mount(origin.url)
    assert system.read(STRANGER) == "Permission denied"
    system.unmount()
    system.mount(origin.url, "allow_other")
    assert system.read(STRANGER) == TEXT
    system.unmount()


@pytest.mark.parametrize(
    "umask, folder_mode, file_mode, readers",
    [
        ("000", 555, 444, [OWNER, MEMBER, STRANGER]),
        ("027", 550, 440, [OWNER, MEMBER]),
        ("077", 500, 400, [OWNER]),
    ],
)
def test_uid_gid_and_umask_decide_who_reads(system, origin, umask, folder_mode, file_mode, readers):
    ids = f"{OWNER[0]} {MEMBER[1]}"
    system.mount(origin.url, f"allow_other,uid={OWNER[0]},gid={MEMBER[1]},umask={umask}")
    shown = system.run("stat", "-c", "%u %g %a", system.mountpoint, system.mountpoint / "file")
    assert shown.stdout.splitlines() == [f"{ids} {folder_mode}", f"{ids} {file_mode}"]
    for user in (OWNER, MEMBER, STRANGER):
        assert system.read(user) == (TEXT if user in readers else "Permission denied")
    system.unmount()


def test_a_user_mounts_through_fusermount3(system, origin):
    system.run("larderfs", "-o", system.cache, origin.url, system.mountpoint, user=USER)
    assert system.read(USER) == TEXT
    assert system.read(STRANGER) == "Permission denied"
    owner = system.run("stat", "-c", "%u %g", system.mountpoint / "file", user=USER).stdout
    assert tuple(map(int, owner.split())) == USER
    assert origin.url in system.run("larderfs", "status", system.mountpoint, user=USER).stdout
    system.unmount(("fusermount3", "-u"), USER)


def test_a_user_needs_leave_from_fuse_conf_to_allow_others(system, origin):
    command = ["larderfs", "-o", f"{system.cache},allow_other", origin.url, system.mountpoint]
    refused = system.run(*command, user=USER, check=False)
    assert refused.returncode == 1
    assert re.fullmatch(r"larderfs: .*user_allow_other.*\n", refused.stderr)
    system.fuse_conf.write_text("user_allow_other\n")
    system.run(*command, user=USER)
    assert system.read(STRANGER) == TEXT
    system.unmount(("fusermount3", "-u"), USER)


@pytest.mark.parametrize("kind", ["larderfs", "fuse.larderfs"])
def test_a_user_mounts_and_unmounts_a_line_with_the_user_option(system, origin, kind):
    system.write_fstab(origin.url, "noauto,user,_netdev", kind)
    system.run("mount", system.mountpoint, user=USER)
    [pid] = system.servers()
    ids = re.search(r"^Uid:(.*)", Path(f"/proc/{pid}/status").read_text(), re.M)[1]
    assert set(ids.split()) == {str(USER[0])}
    assert system.read(USER) == TEXT
    system.unmount(user=USER)


def test_a_background_mount_logs_to_syslog(system, origin):
    system.mount(origin.url, "debug")
    [pid] = system.servers()
    assert system.read() == TEXT
    line = ""
    while "/file" not in line:
        line = system.syslog.recv(4096).decode()
    priority = syslog.LOG_DAEMON | syslog.LOG_DEBUG
    assert re.match(rf"<{priority}>.* larderfs\[{pid}\]: [A-Z]+ {origin.url}file", line)
    system.unmount()


@pytest.fixture
def complete(program, scratch):
    """complete(text) is the set of replies to a tab after `larderfs text`."""
    (scratch / "a folder").mkdir()
    (scratch / "a.log").touch()

    def replies(text, program=program):
        line = f"larderfs {text}"
        # As bash splits it.
        words = re.findall(r"[=:]+|[^=:\s]+", line) + [""] * line.endswith(" ")
        replaced = re.search(r"[^=:\s]*$", line)[0]
        script = f"""
            . {shlex.quote(str(COMPLETION))}
            COMP_LINE={shlex.quote(line)} COMP_POINT={len(line)}
            COMP_WORDS=({shlex.join(words)}) COMP_CWORD={len(words) - 1}
            function=$(complete -p larderfs | cut -d ' ' -f 3)
            $function {shlex.join([str(program), replaced, words[-2]])}
            for reply in "${{COMPREPLY[@]}}"; do echo "$reply"; done
        """
        result = run("bash", "-c", script, cwd=scratch)
        assert result.stderr == ""
        return set(result.stdout.splitlines())

    return replies


@pytest.mark.parametrize(
    "text, expected",
    [
        ("s", {"set", "sim", "status"}),
        ("--f", {"--foreground"}),
        ("-o cache_", {"cache_dir=", "cache_size="}),
        ("-ooff", {"-ooffline"}),
        ("-o ttl=5,met", {"5,metered="}),
        ("-o offline,stream_policy=", {"pbc", "lru"}),
        ("-o policy=pn", {"pnorm", "pnorm-auto"}),
        ("-o cache_dir=a", {"a folder"}),
        ("-o ttl=5,ca_file=a", {"a folder", "a.log"}),
        ("-o ttl=", set()),
        ("http://127.0.0.1:1/ a", {"a folder"}),
        ("status a", {"a folder", "a.log"}),
        ("status a.log --", {"--json", "--prometheus", "--watch"}),
        ("status a.log --json --", {"--watch"}),
        *[(f"{name} a.log a.", {"a.log"}) for name in ("pin", "unpin", "fetch", "evict")],
        ("unpin --", {"--all"}),
        ("check a", {"a folder"}),
        ("check cache a", set()),
        ("set a", {"a folder"}),
        ("set mnt ttl=5 max_r", {"max_rate="}),
        ("sim tr", {"trace"}),
        ("sim trace a.", {"a.log"}),
        ("sim trace --plot a.", {"a.log"}),
        ("sim trace --format ", {"table", "csv", "json"}),
        ("sim trace --format=j", {"json"}),
        ("sim stream --policy lru,p", {"lru,pbc"}),
        ("sim stream --seed ", set()),
        ("sim nonsense --s", set()),
    ],
)
def test_bash_completes(complete, text, expected):
    assert complete(text) == expected


def test_completion_offers_every_command_option_and_flag_in_the_help(complete, program):
    usage, options = run(program, "--help").stdout.split("\nOptions")
    assert complete("") >= set(re.findall(r"^ +larderfs ([a-z]+)", usage, re.M))
    assert complete("-o ") == set(re.findall(r"^ +(\w+=?)", options, re.M))
    experiments = complete("sim ") - {"--help"}
    assert experiments >= {"trace", "stream", "push", "coop", "adhoc"}
    for name in experiments:
        flags = re.findall(r"^ +(--\S+)", run(program, "sim", name, "--help").stdout, re.M)
        assert complete(f"sim {name} --") == {*flags, "--help"}


def test_completion_is_silent_when_the_program_is_missing(complete, scratch):
    assert complete("-o ", program=scratch / "missing") == set()
