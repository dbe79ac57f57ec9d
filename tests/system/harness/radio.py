"""A radio link between two namespaces, packet by packet, so that TCP feels all of it.

It delays, has a steady rate or follows a recording, and can go dark. The kernel's own netem is not
on every machine. Each link is a process, so that it keeps time beside busy tests."""

import fcntl
import gzip
import os
import select
import struct
import subprocess
import sys
import time
from collections import deque
from contextlib import suppress
from itertools import count
from pathlib import Path

TUNSETIFF = 0x400454CA
IFF_TUN_NO_PI = 0x1001
PACKET = 1500
QUEUE_PACKETS = 1000


def read_recording(path):
    """The seconds at which a packet can cross, from a file in Mahimahi's format, maybe gzipped."""
    text = Path(path).read_bytes()
    text = gzip.decompress(text) if text.startswith(b"\x1f\x8b") else text
    return [int(word) / 1000 for word in text.split()]


def open_tun(name):
    """Makes the interface in the caller's namespace. It lasts while the descriptor is open."""
    tun = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    fcntl.ioctl(tun, TUNSETIFF, struct.pack("16sH22x", name.encode(), IFF_TUN_NO_PI))
    return tun


class Radio:
    """Joins two descriptors from open_tun(), and takes them over. Only the way down is limited."""

    def __init__(self, client, router, round_trip, megabits):
        self._process = subprocess.Popen(
            [sys.executable, __file__, *map(str, (client, router, round_trip, megabits))],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            pass_fds=(client, router),
        )
        os.close(client)
        os.close(router)
        self.carried()

    def carried(self):
        """The bytes that have reached the client."""
        return self._ask("carried")

    def go_dark(self):
        """Every packet is lost, and nobody is told."""
        self._ask("dark")

    def come_back(self):
        self._ask("light")

    def set_rate(self, megabits):
        self._ask(f"rate {megabits}")

    def play(self, recording):
        """From now on the link follows the file, and repeats it at its end."""
        self._ask(f"play {recording}")

    def close(self):
        self._process.kill()
        self._process.communicate()

    def _ask(self, command):
        print(command, file=self._process.stdin, flush=True)
        return int(self._process.stdout.readline())


class _Link:
    def __init__(self, client, router, round_trip, megabits):
        self.client, self.router = int(client), int(router)
        self.delay, self.rate = float(round_trip) / 2, float(megabits) * 1e6 / 8
        self.lines = {self.client: deque(), self.router: deque()}  # (due, packet), by receiver
        self.dark = False
        self.carried = self.free_at = self.credit = 0
        self.chances = None

    def obey(self, word, _, argument):
        if word in ("dark", "light"):
            self.dark = word == "dark"
        elif word == "rate":
            self.rate = float(argument) * 1e6 / 8
        elif word == "play":
            moments = read_recording(argument)
            start = time.monotonic()
            self.chances = (start + lap * moments[-1] + at for lap in count() for at in moments)
        print(self.carried, flush=True)

    def departure(self, length, now):
        """When a packet that joins the queue now will have left it."""
        if not self.chances:
            self.free_at = max(self.free_at, now) + length / self.rate
            return self.free_at
        if self.free_at < now:
            self.credit = 0
        while self.credit < length:
            self.free_at = next(self.chances)
            self.credit += PACKET if self.free_at >= now else 0
        self.credit -= length
        return self.free_at

    def take(self, sender):
        down = sender == self.router
        line = self.lines[self.client if down else self.router]
        with suppress(BlockingIOError):
            while packet := os.read(sender, 2 * PACKET):
                now = time.monotonic()
                if not self.dark and len(line) < QUEUE_PACKETS + self.delay * self.rate / PACKET:
                    left = self.departure(len(packet), now) if down else now
                    line.append((left + self.delay, packet))

    def deliver(self):
        """Returns the seconds until the next packet is due, or None."""
        for receiver, line in self.lines.items():
            while line and line[0][0] <= time.monotonic():
                packet = line.popleft()[1]
                with suppress(OSError):  # the interface may be down
                    if not self.dark:
                        os.write(receiver, packet)
                        self.carried += len(packet) if receiver == self.client else 0
        dues = [line[0][0] for line in self.lines.values() if line]
        return max(min(dues) - time.monotonic(), 0.0005) if dues else None

    def run(self):
        while True:
            for ready in select.select([sys.stdin, *self.lines], [], [], self.deliver())[0]:
                if ready is not sys.stdin:
                    self.take(ready)
                elif command := sys.stdin.readline().rstrip("\n"):
                    self.obey(*command.partition(" "))
                else:
                    return


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        _Link(*sys.argv[1:]).run()
