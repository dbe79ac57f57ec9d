"""Real web servers on loopback, and their access logs."""

import http.client
import itertools
import json
import os
import re
import signal
import ssl
import subprocess

from .certificates import make_certificate
from .processes import environment
from .server_configs import ACCESS_RECIPES, RECIPES
from .traffic import LOOPBACK, Request, Traffic, decode_path, reserve_port
from .waiting import PATIENCE, wait_until

KINDS = list(RECIPES)
MARKER = "/.marker-"
LOG_LINE = re.compile(r'"(\S+) (\S+) (HTTP/\S+)" (\d+) (?:(\d+)|-)(?: (\d+))?$')


def _parse(line):
    if line.startswith("{"):
        entry = json.loads(line)
        asked = entry["request"]
        return Request(
            asked["method"],
            decode_path(asked["uri"]),
            asked["proto"],
            entry["status"],
            entry["size"],
            int(asked["remote_port"]),
        )
    if match := LOG_LINE.search(line):
        method, target, protocol, *numbers = match.groups("0")
        return Request(method, decode_path(target), protocol, *map(int, numbers))
    return None


class Server:
    """A server of one of KINDS that serves `root`, keeping its own files in `folder`.

    The kinds in ACCESS_RECIPES take `settings`."""

    def __init__(self, kind, root, folder, certificate=None, **settings):
        folder.mkdir()
        if kind.endswith("-tls") and not certificate:
            certificate = make_certificate(folder / "server")
        self.kind = kind
        self.root = root
        self.folder = folder
        self.certificate = certificate
        self.access_log = folder / "access.log"
        self.output = folder / "output"
        self._holder = reserve_port()
        self.port = self._holder.getsockname()[1]
        self.url = f"{'https' if certificate else 'http'}://{LOOPBACK}:{self.port}/"
        self.ca_file = certificate.path if certificate else None
        self._settings = settings
        self._process = None
        self._markers = itertools.count()
        self._forgotten = 0

    def start(self):
        command = (RECIPES | ACCESS_RECIPES)[self.kind](self, **self._settings)
        home = dict.fromkeys(("HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME"), str(self.folder))
        with open(self.output, "ab") as output:
            self._process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=environment(**home),
                cwd=self.folder,
                start_new_session=True,
            )
        wait_until(self._answers, f"{self.kind} to start")

    def stop(self):
        """Connections are refused from now on."""
        if self._process and self._process.poll() is None:
            os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait(PATIENCE)

    def close(self):
        self.stop()
        self._holder.close()

    def traffic(self):
        """The requests answered since forget()."""
        # A server logs after it replies; a request of our own shows when it has caught up.
        marker = self._send_marker()
        wait_until(lambda: self._logged().to(marker), f"{self.kind} to write its log")
        return Traffic([r for r in self._logged() if MARKER not in r.path][self._forgotten :])

    def forget(self):
        self._forgotten += len(self.traffic())

    def _logged(self):
        whole_lines = self.access_log.read_text(errors="replace").split("\n")[:-1]
        return Traffic(filter(None, map(_parse, whole_lines)))

    def _answers(self):
        assert self._process.poll() is None, f"{self.kind} failed:\n{self.output.read_text()}"
        try:
            return self._send_marker() and self.access_log.exists()
        except ConnectionError:
            return False

    def _send_marker(self):
        if self.certificate:
            context = ssl.create_default_context(cafile=self.ca_file)
            context.check_hostname = False  # some tests give the server a wrong name
            context.verify_flags = ssl.VERIFY_X509_PARTIAL_CHAIN  # or one that has an issuer
            client = http.client.HTTPSConnection(
                LOOPBACK, self.port, timeout=PATIENCE, context=context
            )
        else:
            client = http.client.HTTPConnection(LOOPBACK, self.port, timeout=PATIENCE)
        marker = f"{MARKER}{self.port}-{next(self._markers)}"  # a proxy passes its own on
        try:
            client.request("HEAD", marker)
            client.getresponse()
        finally:
            client.close()
        return marker
