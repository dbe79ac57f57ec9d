"""larderfs beside rclone on a network that moves. Needs root.

moves    hand-overs, dead connections and outages, on 40 ms links in network namespaces
far      a photo, mpv's seeks and an album, through a relay with 600 ms and 20 Mbit/s
--drive  a film over each recording in Mahimahi's format, beside the computed limit"""

import argparse
import json
import os
import random
import shutil
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from statistics import median

from bench_rig import Table, workshop
from contenders import Contender
from harness import KIB, MIB
from harness.certificates import make_certificate
from harness.media import Player, make_media
from harness.processes import environment, run
from harness.radio import PACKET, read_recording
from harness.relay import Relay
from harness.road import Road
from harness.servers import Server
from harness.trees import OLD, write_file, write_files
from harness.waiting import wait_until

NAMES = ["larderfs", "rclone"]
FAR, FAR_MEGABITS = 0.6, 20
PIECE = 32 * KIB


def timed(action, *arguments):
    start = time.monotonic()
    action(*arguments)
    return time.monotonic() - start


def blank_file(path, size):
    with open(path, "wb") as file:
        file.truncate(size)
    os.utime(path, (OLD, OLD))


@contextmanager
def on_the_road(tls=False, **link):
    """Yields a Road, nginx on its server, and the program."""
    with closing(Road(**link)) as road, workshop() as (folder, larderfs):
        (folder / "www").mkdir()
        certificate = tls and make_certificate(folder / "site", f"IP:{road.address},IP:127.0.0.1")
        server = Server(
            "nginx-lan", folder / "www", folder / "nginx", certificate, addresses=[road.address]
        )
        with closing(server):
            server.start()
            server.url = server.url.replace("127.0.0.1", road.address)
            yield road, server, larderfs


def mount_on(road, server, larderfs, url=None, **options):
    with road.client:
        return larderfs.mount(url or server.url, ca_file=server.ca_file, **options)


def longest_gap(larderfs, mount, move):
    """The longest wait for data from a move until more has come than can have been on its way."""
    moved = heard = time.monotonic()
    move()
    first = had = larderfs.peek(mount)["downloaded_bytes"]
    longest = 0
    while had < first + 8 * MIB:
        assert time.monotonic() < moved + 700, "the download never went on"
        time.sleep(0.005)
        if (has := larderfs.peek(mount)["downloaded_bytes"]) > had:
            longest = max(longest, time.monotonic() - heard)
            had, heard = has, time.monotonic()
    return longest


@contextmanager
def copying(larderfs, mount, *command):
    job = subprocess.Popen(command, stdout=subprocess.DEVNULL, env=environment())
    try:
        wait_until(lambda: larderfs.peek(mount)["downloaded_bytes"] > 4 * MIB, "a download")
        yield
        assert job.poll() is None, f"{command[0]} has failed"
    finally:
        job.kill()
        job.wait()


def busy_move(tls, move):
    """`move` is a method of Road, or None for a middlebox that stops forwarding."""
    with on_the_road(tls) as (road, server, larderfs), ExitStack() as stack:
        blank_file(server.root / "film.mkv", 1024 * MIB)
        relay = not move and stack.enter_context(closing(Relay(server, 0, 40, road.address)))
        mount = mount_on(road, server, larderfs, relay and relay.url)
        with copying(larderfs, mount, "cat", mount / "film.mkv"):
            return longest_gap(larderfs, mount, relay.freeze if relay else lambda: move(road))


def idle_move(tls, move):
    with on_the_road(tls) as (road, server, larderfs):
        crowd = write_files(server.root / "crowd", 15, 200 * KIB)
        write_file(server.root / "later", KIB)
        mount = mount_on(road, server, larderfs, prefetch="no")
        with ThreadPoolExecutor(len(crowd)) as pool:
            list(pool.map(lambda name: (mount / "crowd" / name).read_bytes(), crowd))
        move(road)
        return timed((mount / "later").read_bytes)


def outage(pin, routed, seconds=120):
    with on_the_road() as (road, server, larderfs):
        blank_file(server.root / "film.mkv", 1024 * MIB)
        mount = mount_on(road, server, larderfs, timeout=None if pin else 600)
        command = [larderfs.program, "pin"] if pin else ["cat"]
        with copying(larderfs, mount, *command, mount / "film.mkv"):
            road.wifi.go_dark()
            if routed:
                road.leave("wifi")
            time.sleep(seconds)
            return longest_gap(
                larderfs, mount, (lambda: road.join("cell")) if routed else road.wifi.come_back
            )


def known_offline():
    def fail(path):
        with suppress(OSError):
            path.read_bytes()
            raise AssertionError("a read succeeded with no network")

    with on_the_road() as (road, server, larderfs):
        first, *others = write_files(server.root, 6, KIB)
        mount = mount_on(road, server, larderfs)
        road.wifi.go_dark()
        fail(mount / first)
        return max(timed(fail, mount / name) for name in others)


def in_a_process(function, *arguments):
    """Starts it beside others, and returns a function that waits for its figure. A thread would
    not do, since closing a workshop ends every larderfs that its process has started."""
    reader, writer = os.pipe()
    if not (pid := os.fork()):
        try:
            os.write(writer, json.dumps(function(*arguments)).encode())
        except BaseException:
            sys.excepthook(*sys.exc_info())
        os._exit(0)
    os.close(writer)

    def result():
        with open(reader) as pipe:
            figure = pipe.read()
        os.waitpid(pid, 0)
        return json.loads(figure)

    return result


def moves(table, arguments):
    slow = [
        (f"{what} goes on after 2 minutes, {how}, s", in_a_process(outage, pin, routed), most)
        for what, pin in (("a copy", False), ("a pin", True))
        for how, routed, most in (("by a new route", True, 1), ("unannounced", False, 10))
    ]
    slow.append(("known to be offline: slowest EIO, s", in_a_process(known_offline), 0.5))
    time.sleep(10)
    kinds = [
        ("address removed", Road.hand_over, 1 + 3 * 0.04),
        ("rerouted, old path silent", Road.reroute, 3),
        ("silent with no sign", Road.forget_connections, 3),
    ]
    for tls, protocol in ((False, "HTTP/1.1"), (True, "HTTP/2")):
        for state, measure, cases in (
            ("busy", busy_move, [*kinds, ("a middlebox stops forwarding", None, 3)]),
            ("idle", idle_move, kinds),
        ):
            for label, move, most in cases:
                worst = max(measure(tls, move) for _ in range(arguments.repeats))
                table.row(f"{protocol}, {state}: {label}, worst s", worst, most=most)
    for label, result, most in slow:
        table.row(label, result(), most=most)


def photos(at):
    os.listdir(at / "photos")
    return [timed((at / "photos" / f"{number}.jpg").read_bytes) / FAR for number in (5, 1, 3)]


def seeks(at, folder):
    """The seconds from each of mpv's seeks to its first picture, with some playing between."""
    path = folder / "mpv.socket"
    path.unlink(missing_ok=True)
    player = subprocess.Popen(
        ["mpv", "--no-config", "--really-quiet", "--vo=null", "--ao=null", "--idle"]
        + [f"--input-ipc-server={path}"],
        stdin=subprocess.DEVNULL,
        env=environment(HOME=str(folder)),
    )
    with socket.socket(socket.AF_UNIX) as control, ExitStack() as stack:
        stack.callback(player.wait)
        stack.callback(player.kill)
        wait_until(lambda: control.connect_ex(str(path)) == 0, "mpv to start")
        control.settimeout(60)
        events = control.makefile()

        def until_playing(*command):
            time.sleep(3)
            start = time.monotonic()
            control.sendall(json.dumps({"command": command}).encode() + b"\n")
            while json.loads(events.readline()).get("event") != "playback-restart":
                continue
            return time.monotonic() - start

        until_playing("loadfile", str(at / "film.mkv"))
        places = random.Random(1).sample(range(150, 1200, 150), 7)
        return [until_playing("seek", place + 0.5, "absolute") for place in places]


def album(at):
    """The round trips for which each track's first half second is waited for."""
    waits = []
    for track in sorted((at / "album").iterdir()):
        player = Player(track, MIB // 2)
        player.finish()
        waits.append(player.start_up + max(late for due, late in player.lateness if due < 0.5))
    return waits[3] / FAR


def far(table, arguments):
    with workshop() as (folder, _), ExitStack() as stack:
        www = folder / "www"
        for number in range(6):
            write_file(www / f"photos/{number}.jpg", 2 * MIB)
        for number in range(4):
            write_file(www / f"album/{number + 1}.flac", 3 * MIB)
        (folder / "media").mkdir()
        make_media(folder / "media", 10, 4)
        source = folder / "media/film.mkv"
        run("ffmpeg", "-v", "error", "-stream_loop", "129", "-i", source, "-c", "copy",
            www / "film.mkv")
        os.utime(www / "film.mkv", (OLD, OLD))
        server = stack.enter_context(closing(Server("nginx", www, folder / "nginx")))
        server.start()
        figures = {}
        for name in arguments.only or NAMES:
            relay = stack.enter_context(closing(Relay(server, FAR, FAR_MEGABITS)))
            with closing(Contender(name, folder)) as contender, contender.mounted(relay.url) as at:
                figures[name] = photos(at), album(at), seeks(at, folder)
    table.row("2 MiB photo: the limit, round trips", 1 + 2 * MIB / relay.rate / FAR)
    for name, (photo, track, seek) in figures.items():
        ours = name == "larderfs"
        table.row(f"2 MiB photo: {name}, worst round trips", max(photo), most=4 if ours else None)
        table.row(f"fourth track: {name}, round trips", track, most=0.1 if ours else None)
        for label, figure in (("best", min), ("median", median), ("worst", max)):
            table.row(f"mpv's seek: {name}, {label} s", figure(seek))
    if len(figures) == len(NAMES):
        ours, theirs = (median(figures[name][2]) for name in NAMES)
        table.row("mpv's seek: larderfs over rclone, medians", ours / theirs, most=1)


def stalls(arrivals, rate, end):
    """The seconds stalled until `end`, by a player that starts once it has a second of film.

    `arrivals` gives (a moment, the bytes in hand from then on)."""
    began, stalled, had = None, 0, 0
    for moment, total in [*arrivals, (end, None)]:
        if began is not None:
            stalled = max(stalled, min(moment, end) - began - had / rate)
        elif total and total >= rate:
            began = moment
        had = total
    return stalled


def watch(path, rate, seconds):
    """Plays, reading a second ahead of a clock that stops in a stall. Returns the arrivals."""
    start, arrivals, lost = time.monotonic(), [], []

    def play():
        origin, position = None, 0
        with open(path, "rb", buffering=0) as film:
            while time.monotonic() < start + seconds:
                if origin is not None:
                    time.sleep(max(origin + position / rate - 1 - time.monotonic(), 0))
                had, position = position, position + len(film.read(PIECE))
                now = time.monotonic()
                arrivals.append((now - start, position))
                if origin is not None:
                    origin = max(origin, now - had / rate)
                elif position >= rate:
                    origin = now

    threading.excepthook = lambda failure: lost.append(failure.exc_value)
    thread = threading.Thread(target=play, daemon=True)
    thread.start()
    thread.join(seconds)
    return list(arrivals), len(lost)


def drive_once(name, recording, rate, seconds, round_trip):
    with on_the_road(round_trip=round_trip) as (road, server, _), ExitStack() as stack:
        blank_file(server.root / "film.mkv", round(4 * rate * (seconds + 600)))
        contender = stack.enter_context(closing(Contender(name, server.folder)))
        with road.client:
            at = stack.enter_context(contender.mounted(server.url))
        os.stat(at / "film.mkv")
        road.wifi.play(recording)
        arrivals, errors = watch(at / "film.mkv", rate, seconds)
        os.kill(contender.pid, 9)  # a read may be waiting
        return stalls(arrivals, rate, seconds), errors


def drives(table, arguments):
    """All at once, so that it takes as long as the longest recording."""
    runs = []
    for drive in arguments.drive:
        path, _, share = drive.partition("@")
        moments = read_recording(path)
        rate = float(share := share or 0.8) * len(moments) * PACKET / moments[-1]
        endless = ((moment, PACKET * (count + 1)) for count, moment in enumerate(moments))
        results = {
            name: in_a_process(drive_once, name, path, rate, moments[-1], arguments.round_trip)
            for name in arguments.only or NAMES
        }
        label = f"{Path(path).name[:24]}@{share}"
        runs.append((label, stalls(endless, rate, moments[-1]), results))
    for label, limit, results in runs:
        table.row(f"{label}: the limit, s stalled", limit)
        for name, result in results.items():
            stalled, errors = result()
            ours = name == "larderfs"
            most = 1.15 * limit + 5 if ours else None
            table.row(f"{label}: {name}, s stalled", stalled, most=most)
            table.row(f"{label}: {name}, errors", errors, most=0 if ours else None)


def main():
    parts = {"moves": moves, "far": far}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", choices=[[], *parts])
    parser.add_argument("--drive", action="append", default=[], metavar="FILE[@SHARE]",
                        help="SHARE is the film's rate over the link's mean (default: 0.8)")
    parser.add_argument("--round-trip", type=float, default=0.04, help="of a drive, in seconds")
    parser.add_argument("--repeats", type=int, default=3, help="of each move")
    parser.add_argument("--only", action="append", choices=NAMES)
    arguments = parser.parse_args()
    chosen = arguments.parts or ([] if arguments.drive else list(parts))
    needed = ["rclone"] if ("far" in chosen or arguments.drive) and not arguments.only else []
    needed += ["mpv", "ffmpeg"] if "far" in chosen else []
    if missing := [name for name in needed if not shutil.which(name)]:
        return f"bench-roam: install {' and '.join(missing)} first"
    if os.geteuid() != 0 and chosen + arguments.drive != ["far"]:
        return "bench-roam: network namespaces need root"
    table = Table()
    for name in chosen:
        parts[name](table, arguments)
    drives(table, arguments)
    return table.missed


if __name__ == "__main__":
    sys.exit(main())
