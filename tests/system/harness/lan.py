"""Hosts in network namespaces, joined by a bridge in one more, the hub. Needs root.

The namespaces have no names, so they end with the last process in them. Nothing in them can reach
the machine's own network."""

import ctypes
import json
import os
import subprocess

from .processes import run

CLONE_NEWNET = 0x40000000
_libc = ctypes.CDLL(None, use_errno=True)


def _check(result):
    if result != 0:
        raise OSError(ctypes.get_errno(), "cannot change network namespace")


def _current():
    return os.open("/proc/thread-self/ns/net", os.O_RDONLY)


def _feed(command, text):
    subprocess.run(command, input=text, text=True, check=True, timeout=60)


def ip(*lines):
    _feed(["ip", "-batch", "-"], "\n".join(lines) + "\n")


def limit_uplink(interface, megabits):
    """In the calling thread's namespace. The queue holds 50 ms."""
    shape = f"tbf rate {megabits}mbit burst 16k latency 50ms"
    run("tc", "qdisc", "replace", "dev", interface, "root", *shape.split())


class Namespace:
    """`with namespace:` moves the calling thread in, and so whatever it starts or opens."""

    def __init__(self):
        self._outside = [_current()]
        _check(_libc.unshare(CLONE_NEWNET))
        self.descriptor = _current()
        # Otherwise an IPv6 address is of no use for its first second or two.
        with open("/proc/sys/net/ipv6/conf/default/accept_dad", "w") as setting:
            setting.write("0")
        self.__exit__()

    def __enter__(self):
        self._outside.append(_current())
        _check(_libc.setns(self.descriptor, CLONE_NEWNET))
        return self

    def __exit__(self, *exception):
        outside = self._outside.pop()
        _check(_libc.setns(outside, CLONE_NEWNET))
        os.close(outside)

    def close(self):
        os.close(self.descriptor)


class Host(Namespace):
    def __init__(self, number):
        super().__init__()
        self.number = number
        self.address = f"10.76.0.{number}"
        self.hardware_address = f"02:00:00:00:00:{number:02x}"
        self.link_local_address = f"fe80::ff:fe00:{number:x}"
        self.port = f"port{number}"  # its side of the bridge

    def filter(self, *rules):
        """Replaces the nftables rules for what comes in."""
        chain = "chain input { type filter hook input priority 0;\n" + "\n".join(rules) + "\n}"
        with self:
            _feed(["nft", "-f", "-"], f"flush ruleset\ntable inet test {{\n{chain}\n}}\n")

    def lose(self, percent):
        self.filter(f"meta l4proto udp numgen random mod 1000 lt {round(10 * percent)} drop")

    def sent(self, interface="eth0"):
        """The bytes that have left, Ethernet headers included."""
        return self._counts(interface)["tx"]["bytes"]

    def received(self):
        return self._counts("eth0")["rx"]["bytes"]

    def limit_uplink(self, megabits):
        with self:
            limit_uplink("eth0", megabits)

    def _counts(self, interface):
        with self:
            [link] = json.loads(run("ip", "-j", "-s", "link", "show", interface).stdout)
        return link["stats64"]


class Lan:
    """The thread that makes it stays in the hub until close()."""

    address = "10.76.0.254"

    def __init__(self):
        self.hosts = []
        self._hub = Namespace().__enter__()
        ip(
            "link set lo up",
            # Left alone, a bridge takes the lowest address of its ports, and so changes it.
            "link add br0 address 02:00:00:00:00:fe type bridge mcast_snooping 0",
            f"address add {self.address}/24 dev br0",
            "link set br0 up",
        )

    def host(self, mtu=1500):
        """A new host, whose eth0 is on the bridge. It has no route beyond."""
        host = Host(len(self.hosts) + 1)
        self.hosts.append(host)
        self._plug(host, mtu)
        return host

    def replug(self, host):
        """Its eth0 goes, and another takes the name."""
        ip(f"link delete {host.port}")
        self._plug(host, 1500)

    def _plug(self, host, mtu):
        ip(
            f"link add {host.port} mtu {mtu} type veth peer name eth0 mtu {mtu} "
            f"address {host.hardware_address} netns /proc/{os.getpid()}/fd/{host.descriptor}",
            f"link set {host.port} master br0 up",
        )
        with host:
            ip("link set lo up", f"address add {host.address}/24 dev eth0", "link set eth0 up")

    def link_only(self, *pairs):
        """Lets these pairs of hosts hear each other, and no others. All still reach the hub."""
        rules = [
            f'iifname "{a.port}" oifname "{b.port}" accept'
            for pair in pairs
            for a, b in (pair, pair[::-1])
        ]
        chain = "chain forward { type filter hook forward priority 0; policy drop;\n"
        _feed(
            ["nft", "-f", "-"],
            "flush ruleset\ntable bridge test {\n" + chain + "\n".join(rules) + "\n}\n}\n",
        )

    def close(self):
        self._hub.__exit__()
        for namespace in (*self.hosts, self._hub):
            namespace.close()
