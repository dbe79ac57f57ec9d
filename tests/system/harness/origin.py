"""An HTTP/1.1 origin inside the test's process, which misbehaves on demand.

Left alone it serves a folder as nginx would. Each correct Reply first passes through the hooks
for its path, which may change it, replace it or hold it back."""

import itertools
import os
import re
import socket
import socketserver
import struct
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler

from .pages import link_to, nginx_page
from .traffic import LOOPBACK, Request, Traffic, decode_path
from .waiting import wait_until


@dataclass
class Reply:
    status: int
    headers: dict = field(default_factory=dict)  # Content-Length is added, unless set; None omits
    body: bytes = b""
    cut_after: int | None = None  # hangs up after this many bytes of the body
    pause: tuple | None = None  # after so many bytes of the body, for so many seconds
    drip: float = 0  # seconds after each 10 kB of the body
    trailing: bytes = b""  # sent after the reply, even to a HEAD
    reset: bool = False  # hangs up with a TCP reset; with no cut_after, before the headers


def always(request):
    return True


def past_the_start(request):
    """Spares the request that opens a file, so that it is a read that meets the fault."""
    return request.offset > 0


def first(count, when=always):
    """Chooses only the first `count` of the requests that `when` chooses."""
    seen = itertools.count()
    return lambda request: when(request) and next(seen) < count


class Gate:
    """A hook that holds replies back until it is opened."""

    def __init__(self):
        self._held = []
        self._opened = threading.Event()

    def __call__(self, request, reply):
        self._held.append(request)
        self._opened.wait()

    def wait_for(self, count=1):
        wait_until(lambda: len(self._held) >= count, f"{count} request(s) to reach the origin")

    def open(self):
        self._opened.set()


def _byte_range(request, size):
    """The half-open range asked for, or None."""
    match = re.fullmatch(r"bytes=(\d+)-(\d*)|bytes=-(\d+)", request.headers.get("range", ""))
    if not match:
        return None
    start, last, suffix = match.groups()
    if suffix:
        return max(size - int(suffix), 0), size
    return int(start), min(int(last) + 1, size) if last else size


def _file_reply(request, file):
    facts = os.fstat(file.fileno())
    size = facts.st_size
    tag = f'"{facts.st_mtime_ns:x}-{size:x}"'
    modified = formatdate(facts.st_mtime, usegmt=True)
    headers = {"ETag": tag, "Last-Modified": modified, "Content-Type": "application/octet-stream"}
    asked = request.headers
    if asked.get("if-match", tag) != tag:
        return Reply(412)
    if asked.get("if-none-match", asked.get("if-modified-since")) in (tag, modified):
        return Reply(304, headers)
    if asked.get("if-range", tag) not in (tag, modified):
        return Reply(200, headers, file.read())
    return range_reply(request, headers, size, lambda at, to: os.pread(file.fileno(), to - at, at))


def range_reply(request, headers, size, read):
    """What is asked for of a file, whose bytes come from read(start, end)."""
    if not (span := _byte_range(request, size)):
        return Reply(200, headers | {"Accept-Ranges": "bytes"}, read(0, size))
    start, end = span
    request.offset = start
    if start >= end:
        return Reply(416, headers | {"Content-Range": f"bytes */{size}"})
    headers["Content-Range"] = f"bytes {start}-{end - 1}/{size}"
    return Reply(206, headers, read(start, end))


class Origin:
    def __init__(self, root, port=0):
        self.root = root
        self.rounded = False  # whether listings round their sizes
        self.round_trip = 0  # seconds by which every reply is late
        self.connections = []  # every socket accepted so far
        self._hooks = []
        self._gates = []
        self._requests = []
        self._listener = _Listener(self, port)
        self.port = self._listener.server_address[1]
        self.url = f"http://{LOOPBACK}:{self.port}/"
        threading.Thread(target=self._listener.serve_forever, args=(0.01,), daemon=True).start()

    def hook(self, path, action, when=always):
        """Calls action(request, reply) for `path`, or for every path if that is None.

        The action changes the reply in place or returns another."""
        self._hooks.append((path, action, when))

    def fail(self, path, status, when=always):
        self.hook(path, lambda request, reply: Reply(status, body=b"failed\n"), when)

    def stall(self, path, when=always):
        """Returns the Gate at which these requests wait."""
        gate = Gate()
        self._gates.append(gate)
        self.hook(path, gate, when)
        return gate

    def page(self, path, body, content_type="text/html"):
        """Answers GET and HEAD of `path` with this page."""
        body = body.encode() if isinstance(body, str) else body
        self.hook(
            path,
            lambda request, reply: Reply(200, {"Content-Type": content_type}, body),
            when=lambda request: request.method != "PROPFIND",
        )

    def behave(self):
        """Drops every hook, and lets stalled requests go on."""
        self._hooks = []
        for gate in self._gates:
            gate.open()

    def traffic(self):
        """The requests received since forget(). A stalled one has status 0."""
        return Traffic(self._requests)

    def forget(self):
        self._requests = []

    def close(self):
        self.behave()
        self._listener.shutdown()
        for connection in self.connections:
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
        self._listener.server_close()

    def answer(self, request):
        self._requests.append(request)
        reply = self._correct_reply(request)
        for path, action, when in list(self._hooks):
            if path in (None, request.path) and when(request):
                reply = action(request, reply) or reply
        return reply

    def _correct_reply(self, request):
        if request.method == "PROPFIND":
            return Reply(405, {"Allow": "GET, HEAD"})
        if "\0" in request.path or ".." in request.path.split("/"):
            return Reply(400)
        target = self.root / request.path.lstrip("/")
        if os.path.isdir(target):
            if not request.path.endswith("/"):
                return Reply(301, {"Location": link_to(request.path) + "/"})
            page = nginx_page(request.path, target, self.rounded)
            return Reply(200, {"Content-Type": "text/html", "Server": "nginx"}, os.fsencode(page))
        if request.path.endswith("/") or not os.path.isfile(target):
            return Reply(404)
        with open(target, "rb") as file:
            return _file_reply(request, file)


class _Listener(socketserver.ThreadingTCPServer):
    request_queue_size = 128
    allow_reuse_address = True  # to listen on a port from reserve_port()

    def __init__(self, origin, port):
        super().__init__((LOOPBACK, port), _Connection)
        self.origin = origin

    def process_request(self, request, client_address):
        self.origin.connections.append(request)
        super().process_request(request, client_address)


class _Connection(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        with suppress(ConnectionError):  # a client may hang up whenever it likes
            super().handle()

    def do_GET(self):
        headers = {name.lower(): value for name, value in self.headers.items()}
        self.rfile.read(int(headers.get("content-length", 0)))
        request = Request(
            self.command,
            decode_path(self.path),
            self.request_version,
            client_port=self.client_address[1],
            headers=headers,
            query=self.path.partition("?")[2],
        )
        reply = self.server.origin.answer(request)
        time.sleep(self.server.origin.round_trip)
        body = b"" if self.command == "HEAD" else reply.body[: reply.cut_after]
        request.status, request.body_bytes = reply.status, len(body)
        if not reply.reset or reply.cut_after is not None:
            self._send(reply, body)
        if reply.reset:
            self._reset()

    do_HEAD = do_PROPFIND = do_GET

    def _reset(self):
        self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        # Closed here, because the server would first shut it down in good order.
        os.close(self.connection.detach())
        self.close_connection = True

    def _send(self, reply, body):
        length = None if reply.status == 304 else len(reply.body)
        headers = {"Date": formatdate(usegmt=True), "Content-Length": length} | reply.headers
        self.send_response_only(reply.status)
        for name, value in headers.items():
            if value is not None:
                self.send_header(name, value)
        self.end_headers()
        while reply.drip and body:
            self.wfile.write(body[:10_000])
            body = body[10_000:]
            time.sleep(reply.drip)
        split, seconds = reply.pause or (len(body), 0)
        self.wfile.write(body[:split])
        time.sleep(seconds)
        self.wfile.write(body[split:] + reply.trailing)
        framed = headers["Content-Length"] is not None or "Transfer-Encoding" in headers
        if reply.cut_after is not None or (body and not framed):
            self.close_connection = True
