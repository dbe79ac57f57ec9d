"""A broadcast on a Lan: senders, receivers, and a tap."""

import itertools
import socket
import struct
from contextlib import contextmanager

from .trees import assert_same_tree
from .waiting import wait_until

GROUP, PORT = "239.255.76.1", 7600
HEADER = struct.Struct("!3sBBBBQQI")
SEAL, DATA = 1, 2
# No host has a route to it.
NOWHERE = "http://10.77.0.1/pub/"


class Air:
    def __init__(self, larderfs, lan, folder, group=f"{GROUP}:{PORT}", url=NOWHERE):
        self.larderfs, self.lan, self.folder = larderfs, lan, folder
        self.group, self.url = group, url
        self.station = lan.host()
        self._numbers = itertools.count()
        self.key = self.new_key()

    @contextmanager
    def running(self, program):
        """What is started meanwhile is another build."""
        ours, self.larderfs.program = self.larderfs.program, program
        try:
            yield
        finally:
            self.larderfs.program = ours

    def new_key(self):
        path = self.folder / f"key{next(self._numbers)}"
        self.larderfs.run("keygen", "cast", path)
        return path

    def cast(self, tree, host=None, **flags):
        flags = {
            "as": self.url,
            "group": self.group,
            "iface": "eth0",
            "key": self.key,
            "rate": "40mbit",
        } | flags
        with host or self.station:
            return self.larderfs.start("cast", tree, *(f"--{k}={v}" for k, v in flags.items()))

    def options(self, **options):
        cache = self.folder / f"cache{next(self._numbers)}"
        return {
            "cache_dir": cache,
            "receive": self.group,
            "receive_key": f"{self.key}.pub",
            "iface": "eth0",
        } | options

    def mount(self, host=None, **options):
        with host or self.lan.host():
            return self.larderfs.mount(
                self.url, self.folder / f"mnt{next(self._numbers)}", **self.options(**options)
            )

    def receive(self, host=None, **options):
        with host or self.lan.host():
            return self.larderfs.start_engine("receive", self.url, **self.options(**options))

    def status(self, receiver):
        return self.larderfs.peek(receiver)["broadcast"]

    def wait_for(self, receiver, condition, what):
        """Returns the status for which the condition held."""
        return wait_until(lambda: condition(status := self.status(receiver)) and status, what)

    def wait_until_whole(self, receiver, after=0):
        """`after` is a serial that does not count."""
        return self.wait_for(
            receiver,
            lambda s: s["serial"] > after and s["cached_files"] == s["files"],
            "the whole programme",
        )

    def wait_until_heard(self, receiver, packets):
        """Waits for this many more packets."""
        enough = self.status(receiver)["packets"] + packets
        return self.wait_for(receiver, lambda s: s["packets"] >= enough, "more packets")


def tap():
    """A socket in the present namespace that hears the group, and can send to it."""
    address = socket.inet_aton(GROUP)
    way = struct.pack("4s4si", address, bytes(4), socket.if_nametoindex("eth0"))
    listener = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    listener.setsockopt(socket.SOL_SOCKET, 33, 8 << 20)  # SO_RCVBUFFORCE
    listener.bind((GROUP, PORT))
    listener.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, way)
    listener.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, way)
    listener.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, 0)
    listener.settimeout(20)
    return listener


def record(listener):
    """The packets that have come so far."""
    packets = []
    listener.setblocking(False)
    try:
        while True:
            packets.append(listener.recv(9000))
    except BlockingIOError:
        listener.settimeout(20)
        return packets


def assert_cache_has(larderfs, air, receiver, tree):
    receiver.stop()
    mount = larderfs.mount(air.url, cache_dir=receiver.cache_dir, offline=True)
    assert_same_tree(mount.path, tree)
    mount.unmount()


def one_cycle(air, tree, **flags):
    """The packets of a cycle."""
    with air.lan.host(), tap() as listener:
        air.cast(tree, cycles=1, **flags).wait()
        return record(listener)


def replay(air, packets, receiver):
    """In steps, so that no buffer overflows."""
    with air.station, tap() as sender:
        for start in range(0, len(packets), 500):
            heard = air.status(receiver)["packets"] + len(packets[start : start + 500])
            for packet in packets[start : start + 500]:
                sender.sendto(packet, (GROUP, PORT))
            air.wait_for(receiver, lambda s: s["packets"] >= heard, "the packets to be read")


def is_data(packet):
    kind, part = HEADER.unpack_from(packet)[2:4]
    return kind != SEAL and part == DATA
