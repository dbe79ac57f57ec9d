"""A client with two radio links to a router, and a server behind that. Needs root.

    client ── wifi ──┐
       └───── cell ──┴── router ── server

Each is a network namespace with no name and no way to the machine's own network. The thread that
makes the Road stays in the server's until close(); `with road.client:` starts things in the
client's. The client begins on wifi."""

import os
from pathlib import Path

from .lan import Namespace, ip
from .processes import run
from .radio import Radio, open_tun

NETWORKS = {"wifi": "10.77.1", "cell": "10.77.2"}


class Road:
    address, spare_address = "10.77.0.1", "10.77.0.2"  # the server's

    def __init__(self, round_trip=0.04, megabits=50):
        self.round_trip = round_trip
        self._server = Namespace().__enter__()
        self.router, self.client = Namespace(), Namespace()
        self.radios = {}
        router = f"/proc/{os.getpid()}/fd/{self.router.descriptor}"
        ip(
            "link set lo up",
            f"link add eth0 type veth peer name eth0 netns {router}",
            f"address add {self.address}/24 dev eth0",
            f"address add {self.spare_address}/24 dev eth0",
            "link set eth0 up",
            "route add default via 10.77.0.254",
        )
        with self.router:
            Path("/proc/sys/net/ipv4/ip_forward").write_text("1")
            ip("address add 10.77.0.254/24 dev eth0", "link set eth0 up")
        for name in NETWORKS:
            self._add_link(name, round_trip, megabits)
        self.wifi, self.cell = self.radios.values()
        self.join("wifi")

    def _add_link(self, name, round_trip, megabits):
        with self.router:
            far = open_tun(name)
            ip(f"address add {NETWORKS[name]}.1/24 dev {name}", f"link set {name} up")
        with self.client:
            near = open_tun(name)
            # A link-local address would come and go at moments of its own.
            ip(f"link set {name} addrgenmode none", f"link set {name} up", "link set lo up")
        self.radios[name] = Radio(near, far, round_trip, megabits)

    def join(self, name):
        """The client gets an address on this link, and sends through it from now on."""
        with self.client:
            ip(f"address replace {NETWORKS[name]}.2/24 dev {name}",
               f"route replace default dev {name}")

    def leave(self, name):
        """The link goes, and takes its address and routes with it."""
        with self.client:
            ip(f"address flush dev {name}", f"link set {name} down", f"link set {name} up")

    def hand_over(self):
        self.wifi.go_dark()
        self.leave("wifi")
        self.join("cell")

    def reroute(self):
        """Wifi goes silent but keeps its address, and the default route moves."""
        self.wifi.go_dark()
        self.join("cell")

    def forget_connections(self):
        """The router drops the connections that exist, as one does that has lost its address
        translations. The client sees no change."""
        ports = ", ".join(map(str, self.connections()))
        rules = f"tcp sport {{ {ports} }} drop; tcp dport {{ {ports} }} drop;"
        with self.router:
            run("nft", "table ip test { chain forward { type filter hook forward priority 0;"
                f" {rules} }}; }}")

    def retire(self, address):
        """The server is no longer at this one of its addresses."""
        run("nft", "table ip test { chain input { type filter hook input priority 0;"
            f" ip daddr {address} drop; }}; }}")

    def connections(self):
        """The local ports of the client's open connections."""
        with self.client:
            rows = Path("/proc/thread-self/net/tcp").read_text().splitlines()[1:]
        established = "01"
        return {int(row.split()[1][9:], 16) for row in rows if row.split()[3] == established}

    def close(self):
        for radio in self.radios.values():
            radio.close()
        self._server.__exit__()
        for namespace in (self.client, self.router, self._server):
            namespace.close()
