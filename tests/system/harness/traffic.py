"""What real servers and the scripted origin have in common: a port and a record of requests."""

import socket
from dataclasses import dataclass, field
from urllib.parse import unquote

LOOPBACK = "127.0.0.1"


def reserve_port():
    """A bound socket that does not listen.

    While it is open, connections to its port are refused and the kernel gives the port to nobody
    else, yet a server that is told the number can listen there."""
    holder = socket.socket()
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind((LOOPBACK, 0))
    return holder


def decode_path(target):
    return unquote(target.partition("?")[0], errors="surrogateescape")


@dataclass
class Request:
    method: str
    path: str  # decoded
    protocol: str
    status: int = 0
    body_bytes: int = 0  # of the reply; http.server does not log them
    client_port: int = 0  # tells connections apart; http.server does not log it
    headers: dict = field(default_factory=dict)  # scripted origin only; names in lower case
    offset: int = 0  # scripted origin only: the first byte asked for
    query: str = ""  # scripted origin only


class Traffic(list):
    """Requests, oldest first."""

    def to(self, path):
        return Traffic(r for r in self if r.path == path)

    def to_files(self):
        return Traffic(r for r in self if not r.path.endswith("/"))

    def downloaded(self):
        """The bytes of file content that were sent."""
        return sum(r.body_bytes for r in self.to_files() if r.status in (200, 206))

    def connections(self):
        return len({r.client_port for r in self})
