"""Streaming through a real mount, nginx and a slow relay. Run by `make bench-stream`.

Prints each figure beside its target, and fails if one is missed."""

import os
import random
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from harness import KIB, MIB
from harness.media import Player, make_media
from harness.mounts import Larderfs
from harness.processes import run
from harness.relay import Relay
from harness.servers import Server
from harness.space import allocated_bytes, watching_space
from harness.trees import write_file

FILM_RATE = 10e6 / 8
# A player shows a frame this much later than it reads it; a read later than that is a stall.
PLAYER_SLACK = 0.25


class Bench:
    def __init__(self, folder, server):
        self.folder, self.server, self.www = folder, server, server.root
        self.missed = 0

    @contextmanager
    def mount(self, megabits=50, **options):
        """A cold mount behind a relay of its own."""
        with tempfile.TemporaryDirectory(dir=self.folder) as home, ExitStack() as stack:
            relay = stack.enter_context(closing(Relay(self.server, megabits=megabits)))
            larderfs = stack.enter_context(
                closing(Larderfs(Path(os.environ["LARDERFS"]), Path(home)))
            )
            yield larderfs.mount(relay.url, **options), relay

    def report(self, name, figure, target=None, met=True):
        verdict = f"{target:<24}{'met' if met else 'MISSED'}" if target else ""
        print(f"{name:<56}{figure:<34}{verdict}", flush=True)
        self.missed += not met


@contextmanager
def copying(paths):
    copies = [subprocess.Popen(["cat", path], stdout=subprocess.DEVNULL) for path in paths]
    try:
        yield
    finally:
        for copy in copies:
            copy.kill()
            copy.wait()


def playback(bench):
    write_file(bench.www / "film.mkv", 64 * MIB)
    for number in range(3):
        with open(bench.www / f"disc{number}.iso", "wb") as disc:
            disc.truncate(4096 * MIB)
    for name, copies, outage in (
        ("alone", 0, 0),
        ("beside a copy", 1, 0),
        ("beside three copies", 3, 0),
        ("with a 5 s outage", 0, 5),
        ("with a copy and the outage", 1, 5),
    ):
        with bench.mount() as (mount, relay):
            with copying(mount / f"disc{number}.iso" for number in range(copies)):
                time.sleep(2 if copies else 0)
                before, began = relay.carried(), time.monotonic()
                player = Player(mount / "film.mkv", FILM_RATE, seconds=32 if outage else 15)
                if outage:
                    time.sleep(20)
                    relay.go_dark(outage)
                player.finish()
                use = (relay.carried() - before) / relay.rate / (time.monotonic() - began - outage)
        late = max(lateness for _, lateness in player.lateness)
        settled = max(lateness for due, lateness in player.lateness if due > 1)
        bench.report(
            f"film {name}: start-up, link in use", f"{player.start_up * 1000:.0f} ms, {use:.0%}"
        )
        bench.report(
            "  latest read; after the first second",
            f"{late * 1000:.0f} ms; {settled * 1000:.0f} ms",
            f"under {PLAYER_SLACK * 1000:.0f} ms",
            late < PLAYER_SLACK,
        )


def seek_times(file, piece, lead_in):
    places = random.Random(1)
    for _ in range(20):
        for _ in range(lead_in // piece):
            file.read(piece)
        file.seek(places.randrange(4000 * MIB))
        began = time.monotonic()
        for _ in range(256 * KIB // piece):
            file.read(piece)
        yield time.monotonic() - began


def seeks(bench):
    with open(bench.www / "long.mkv", "wb") as film:
        film.truncate(4096 * MIB)
    for name, piece, lead_in in (
        ("one read", 256 * KIB, 0),
        ("in 32 KiB reads", 32 * KIB, 0),
        ("out of read-ahead", 256 * KIB, 4 * MIB),
    ):
        with bench.mount() as (mount, relay), open(mount / "long.mkv", "rb", buffering=0) as file:
            ideal = relay.round_trip + 256 * KIB / relay.rate
            ratios = [seconds / ideal for seconds in seek_times(file, piece, lead_in)]
        median = statistics.median(ratios)
        bench.report(
            f"seek and 256 KiB, {name}: median, worst",
            f"{median:.2f}x, {max(ratios):.2f}x of {ideal * 1000:.0f} ms",
            "at most 1.5x",
            median <= 1.5,
        )


def probes(bench):
    (bench.www / "media").mkdir()
    make_media(bench.www / "media", seconds=12, megabits=10)
    for path in sorted((bench.www / "media").iterdir()):
        with bench.mount() as (mount, relay):
            run("ffprobe", mount / "media" / path.name)
            mount.unmount()
            fetched = relay.carried()
        bench.report(
            f"ffprobe on {path.name}, {path.stat().st_size / 1e6:.0f} MB",
            f"{fetched / KIB:.0f} KiB",
            "under 1024 KiB" if path.suffix == ".mp4" else None,
            fetched < MIB or path.suffix != ".mp4",
        )


def fetched_by_viewers(bench, policy, titles, starts, rate, cache):
    with bench.mount(megabits=0, cache_size=cache, stream_policy=policy) as (mount, relay):
        with watching_space(mount, interval=0.2) as samples:
            players = [
                Player(mount / title, rate, 256 * KIB, delay=start)
                for title, start in zip(titles, starts)
            ]
            for player in players:
                player.finish()
        mount.unmount()
        return relay.carried(), max(*samples, allocated_bytes(mount.cache_dir))


def saving(lru, pbc):
    return f"{lru / MIB:.0f}, {pbc / MIB:.0f} MiB: {1 - pbc / lru:.0%} fewer"


def sharing(bench):
    """Poisson arrivals and Zipf popularity, as in the PBC paper, at a scale of seconds."""
    size, rate, cache, viewers = 64 * MIB, 2 * MIB, 64 * MIB, 24
    names = [f"title{number}.mp4" for number in range(4)]
    for name in names:
        write_file(bench.www / name, size)
    fetched = {"lru": [], "pbc": []}
    fullest = 0
    for seed in (1, 2, 3):
        draws = random.Random(seed)
        titles = draws.choices(names, [1 / rank for rank in range(1, 5)], k=viewers)
        starts = sorted(draws.uniform(0, 30) for _ in titles)
        for policy, runs in fetched.items():
            carried, peak = fetched_by_viewers(bench, policy, titles, starts, rate, cache)
            runs.append(carried)
            fullest = max(fullest, peak)
        bench.report(
            f"{viewers} viewers, seed {seed}: lru, pbc",
            saving(fetched["lru"][-1], fetched["pbc"][-1]),
        )
    lru, pbc = sum(fetched["lru"]), sum(fetched["pbc"])
    bench.report("  all three", saving(lru, pbc), "at least 40% fewer", pbc <= 0.6 * lru)
    bench.report(
        "  the cache at its fullest",
        f"{fullest / cache:.1%} of its size",
        "at most 100%",
        fullest <= cache,
    )


def main(chosen):
    parts = {part.__name__: part for part in (playback, seeks, probes, sharing)}
    if unknown := set(chosen) - set(parts):
        sys.exit(f"no such part: {', '.join(unknown)} (use {', '.join(parts)})")
    with tempfile.TemporaryDirectory(prefix="larderfs-") as name:
        folder = Path(name)
        (folder / "www").mkdir()
        with closing(Server("nginx", folder / "www", folder / "server")) as server:
            server.start()
            bench = Bench(folder, server)
            for part in chosen or parts:
                parts[part](bench)
    return 1 if bench.missed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
