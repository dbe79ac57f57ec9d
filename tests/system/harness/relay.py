"""A slow link on loopback: a TCP relay that delays, limits the rate, and can go dark.

All connections share the rate, a packet each in turn. A new connection costs a round trip, as
its handshake would. The relay is a process of its own, so that it keeps time beside busy tests."""

import asyncio
import socket
import subprocess
import sys
from contextlib import suppress

LOOPBACK = "127.0.0.1"
PACKET = 16 * 1024
# The link's queue. It also covers the event loop's coarse timers, which would waste capacity.
QUEUE_SECONDS = 0.005


class Relay:
    """Stands in front of `server`, at its `address`. A `megabits` of 0 is no limit."""

    def __init__(self, server, round_trip=0.04, megabits=50, address=LOOPBACK):
        self.round_trip = round_trip
        self.rate = megabits * 1e6 / 8
        self._process = subprocess.Popen(
            [sys.executable, __file__, address, str(server.port), str(round_trip), str(self.rate)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        self.port = int(self._process.stdout.readline())
        self.url = f"{server.url.partition(':')[0]}://{address}:{self.port}/"

    def carried(self):
        """The bytes sent towards clients so far, headers included."""
        return self._ask("carried")

    def go_dark(self, seconds):
        """Nothing gets through for this long, and no connection is told."""
        self._ask(f"dark {seconds}")

    def freeze(self):
        """The connections that exist are still acknowledged, but never forwarded again."""
        self._ask("freeze")

    def close(self):
        self._process.kill()
        self._process.communicate()

    def _ask(self, command):
        print(command, file=self._process.stdin, flush=True)
        return int(self._process.stdout.readline())


class _Link:
    def __init__(self, server, round_trip, rate):
        self.server, self.round_trip, self.rate = server, round_trip, rate
        self.now = asyncio.get_running_loop().time
        self.free_at = self.dark_until = self.frozen_at = 0
        self.carried = 0

    async def until(self, moment):
        while (delay := max(moment, self.dark_until) - self.now()) > 0:
            await asyncio.sleep(delay)

    async def send(self, source, line, downwards, earliest):
        limited = downwards and self.rate
        while packet := await source.read(PACKET if limited else 16 * PACKET):
            sent = max(self.now(), earliest, self.dark_until)
            if limited:
                sent = self.free_at = max(sent, self.free_at) + len(packet) / self.rate
            self.carried += len(packet) if downwards else 0
            await line.put((sent + self.round_trip / 2, packet))
            if limited:
                await self.until(sent - QUEUE_SECONDS)
        await line.put((self.now() + self.round_trip / 2, b""))

    async def receive(self, line, sink, opened_at):
        while True:
            due, packet = await line.get()
            await self.until(due)
            if not packet:
                return
            if opened_at < self.frozen_at:
                continue
            sink.write(packet)
            await sink.drain()

    async def serve(self, from_client, to_client):
        from_server, to_server = await asyncio.open_connection(*self.server, limit=1 << 18)
        up, down = asyncio.Queue(256), asyncio.Queue(256)
        senders = [
            self.send(from_client, up, False, self.now() + self.round_trip),
            self.send(from_server, down, True, 0),
        ]
        tasks = [
            asyncio.create_task(self.receive(up, to_server, self.now())),
            asyncio.create_task(self.receive(down, to_client, self.now())),
        ]
        ends = list(tasks)
        for sender, line in zip(senders, (up, down)):
            tasks.append(asyncio.create_task(self.guard(sender, line)))
        await asyncio.wait(ends, return_when=asyncio.FIRST_COMPLETED)
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        to_client.close()
        to_server.close()

    async def guard(self, sender, line):
        try:
            await sender
        except ConnectionError:
            await line.put((self.now() + self.round_trip / 2, b""))


async def _main(address, port, round_trip, rate):
    link = _Link((address, int(port)), float(round_trip), float(rate))
    listener = await asyncio.start_server(link.serve, address, 0, family=socket.AF_INET)
    print(listener.sockets[0].getsockname()[1], flush=True)
    while words := (await asyncio.to_thread(sys.stdin.readline)).split():
        if words[0] == "dark":
            link.dark_until = link.now() + float(words[1])
        elif words[0] == "freeze":
            link.frozen_at = link.now()
        print(link.carried, flush=True)


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        asyncio.run(_main(*sys.argv[1:]))
