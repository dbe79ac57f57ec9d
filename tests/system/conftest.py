"""Fixtures. Each test has a scratch folder, servers and mounts of its own."""

import itertools
import os
import shutil
import signal
import tempfile
import threading
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

pytest.register_assert_rewrite("harness")

from harness import FAR_AWAY  # noqa: E402
from harness.bucket import Bucket  # noqa: E402
from harness.lan import Lan  # noqa: E402
from harness.mounts import Larderfs  # noqa: E402
from harness.origin import Origin  # noqa: E402
from harness.processes import Job, adopt_orphans  # noqa: E402
from harness.relay import Relay  # noqa: E402
from harness.released import released  # noqa: E402, F401
from harness.road import Road  # noqa: E402
from harness.servers import Server  # noqa: E402
from harness.traffic import LOOPBACK, reserve_port  # noqa: E402

# Only a test that hangs spends it.
TIME_LIMIT = 150


def pytest_configure():
    os.umask(0o022)  # under root, Apache reads the served tree as another user
    adopt_orphans()
    # Under nohup or &, these are ignored, which programs would inherit. A handler they do not.
    for number in (signal.SIGINT, signal.SIGHUP):
        if signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, lambda *_: None)


@pytest.fixture(scope="session")
def program():
    path = Path(os.environ.get("LARDERFS", "larderfs")).resolve()
    if not path.is_file():
        pytest.fail(f"{path} is missing: set LARDERFS to the built program", pytrace=False)
    return path


@pytest.fixture
def scratch():
    """Unlike tmp_path, this is open to other users, and short enough for a socket's path."""
    path = Path(tempfile.mkdtemp(prefix="larderfs-")).resolve()
    path.chmod(0o755)
    yield path
    shutil.rmtree(path)


@pytest.fixture
def resources(scratch):
    """Closes things after the mounts have gone, and before the scratch folder does."""
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def www(scratch):
    """The folder that is served; empty at first."""
    path = scratch / "www"
    path.mkdir()
    return path


@pytest.fixture
def serve(www, scratch, resources):
    """serve(kind) starts a real server."""
    numbers = itertools.count()

    def start(kind, **options):
        server = Server(kind, www, scratch / f"server{next(numbers)}", **options)
        resources.callback(server.close)
        server.start()
        return server

    return start


@pytest.fixture
def nginx(serve):
    return serve("nginx")


@pytest.fixture
def far(nginx, resources):
    """A relay to nginx, just far enough away for prefetch."""
    return resources.enter_context(closing(Relay(nginx, round_trip=0.008, megabits=0)))


@pytest.fixture
def origin(www, resources):
    return resources.enter_context(closing(Origin(www)))


@pytest.fixture
def bucket(resources):
    return resources.enter_context(closing(Bucket()))


@pytest.fixture
def other(www, resources):
    """A second server of the same tree."""
    return resources.enter_context(closing(Origin(www)))


@pytest.fixture
def lan(resources):
    """The test runs in the hub of a network of its own."""
    if os.geteuid() != 0:
        pytest.skip("making network namespaces needs root")
    return resources.enter_context(closing(Lan()))


@pytest.fixture
def road(resources):
    """The test runs on the server of a client with two links, each 40 ms away."""
    if os.geteuid() != 0 or not os.path.exists("/dev/net/tun"):
        pytest.skip("making network namespaces and their links needs root and /dev/net/tun")
    return resources.enter_context(closing(Road()))


@pytest.fixture
def lan_nginx(lan, serve):
    """nginx in the hub, at a `url` that the hosts can reach."""
    server = serve("nginx-lan", addresses=[lan.address])
    server.url = f"http://{lan.address}:{server.port}/"
    return server


@pytest.fixture
def lan_far(lan, lan_nginx, resources):
    """A relay to lan_nginx, whose `url` is far enough away for prefetch."""
    relay = Relay(lan_nginx, round_trip=FAR_AWAY, megabits=0, address=lan.address)
    return resources.enter_context(closing(relay))


@pytest.fixture
def dead_address(resources):
    """HOST:PORT at which connections are refused."""
    return f"{LOOPBACK}:{resources.enter_context(reserve_port()).getsockname()[1]}"


@pytest.fixture
def larderfs(request, program, scratch, resources):
    """A hung mount blocks its callers past any signal, so the time limit kills the mount."""
    marker = request.node.get_closest_marker("time_limit")
    limit = marker.args[0] if marker else TIME_LIMIT
    runner = Larderfs(program, scratch)
    finished = threading.Event()
    expired = threading.Event()

    def watch():
        while not finished.wait(1 if expired.is_set() else limit):
            expired.set()
            runner.kill()

    watchdog = threading.Thread(target=watch, daemon=True)
    watchdog.start()
    yield runner
    try:
        runner.close()
    finally:
        finished.set()
        watchdog.join()
        assert not expired.is_set(), f"the test took over {limit} s, so its mounts were killed"


@pytest.fixture
def key(larderfs, scratch):
    """For signing a manifest."""
    larderfs.run("keygen", "manifest", scratch / "signing")
    return scratch / "signing"


@pytest.fixture
def spawn(larderfs, scratch):
    """spawn(*command) starts a Job, which ends before the mounts do."""
    numbers = itertools.count()
    with ExitStack() as jobs:
        yield lambda *command: jobs.enter_context(
            closing(Job(command, scratch / f"job{next(numbers)}"))
        )
