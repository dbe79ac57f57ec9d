"""Media through the mount: what is fetched for whom, what is kept, and what status shows."""

import errno
import mmap
import os
import re
import shutil
from contextlib import closing
from pathlib import Path

import pytest

from harness import BLOCK, KIB, MIB
from harness.media import CONTAINERS, Player, declare, make_media
from harness.origin import past_the_start
from harness.processes import run
from harness.relay import Relay
from harness.space import watching_space
from harness.trees import assert_reads, digest, write_file, write_files
from harness.waiting import wait_until


def unbuffered(path):
    return open(path, "rb", buffering=0)


def readers(larderfs, mount):
    return [reader for stream in larderfs.peek(mount)["streams"] for reader in stream["readers"]]


def frames(path, *seek):
    return run("ffmpeg", "-v", "error", *seek, "-i", path, "-f", "framemd5", "-").stdout


@pytest.mark.time_limit(180)
def test_ffmpeg_decodes_the_same_frames_as_locally_also_after_seeks(
    larderfs, nginx, www, resources
):
    make_media(www, seconds=8, megabits=10)
    relay = resources.enter_context(closing(Relay(nginx)))
    mount = larderfs.mount(relay.url, cache_size="16M")
    for name in [*CONTAINERS, "sound.flac"]:
        assert (www / name).stat().st_size > 8 * MIB
        for seek in (("-ss", "6", "-t", "1"), ("-ss", "2.5", "-t", "1"), ()):
            expected = frames(www / name, *seek)
            assert expected.count("\n0, ") >= 10
            assert frames(mount / name, *seek) == expected, (name, seek)


def test_a_scanner_fetches_little_and_only_once(larderfs, nginx, www):
    content = write_file(www / "film.mkv", 20 * MIB)
    mount = larderfs.mount(nginx.url)
    for _ in range(3):
        with unbuffered(mount / "film.mkv") as file:
            assert file.read(BLOCK) == content[:BLOCK]
            file.seek(-BLOCK, os.SEEK_END)
            assert file.read(BLOCK) == content[-BLOCK:]
    mount.unmount()
    assert nginx.traffic().downloaded() == 3 * BLOCK


@pytest.mark.parametrize(
    "name, content_type, size, is_stream",
    [
        ("film.MKV", "application/octet-stream", 8 * MIB, True),
        ("film", "video/mp4", 8 * MIB, True),
        ("clip.mkv", "video/x-matroska", 8 * MIB - 1, False),
        ("disc.iso", "application/octet-stream", 10 * MIB, False),
        ("disc.iso", "application/octet-stream", 10 * MIB + 1, True),
    ],
)
def test_streams_are_found_by_type_and_size(
    larderfs, origin, www, name, content_type, size, is_stream
):
    write_file(www / name, size)
    origin.hook(
        f"/{name}", lambda request, reply: reply.headers.update({"Content-Type": content_type})
    )
    mount = larderfs.mount(origin.url, cache_size="40M")
    with unbuffered(mount / name):
        assert [s["path"] for s in larderfs.peek(mount)["streams"]] == [name] * is_stream


def test_a_probe_a_copy_a_player_and_a_pause_are_told_apart(larderfs, nginx, www, spawn, resources):
    for name in ("probed.mp4", "played.mp4", "copied.mp4"):
        with open(www / name, "wb") as file:
            file.truncate(512 * MIB)
    relay = resources.enter_context(closing(Relay(nginx)))
    mount = larderfs.mount(relay.url)

    def shown():
        return {
            stream["path"]: stream["readers"][0] for stream in larderfs.peek(mount)["streams"]
        }

    def has_mode(name, mode):
        return shown().get(name, {}).get("mode") == mode

    with unbuffered(mount / "probed.mp4") as probed:
        probed.read(4 * KIB)
        assert has_mode("probed.mp4", "probing")
        spawn("dd", f"if={mount / 'copied.mp4'}", "of=/dev/null", "bs=1M")
        with closing(Player(mount / "played.mp4", 500_000)):
            wait_until(lambda: has_mode("copied.mp4", "bulk"), "the copy to be seen as one")
            wait_until(lambda: has_mode("played.mp4", "playing"), "the player to be seen as one")
            wait_until(
                lambda: abs(shown()["played.mp4"]["bytes_per_s"] - 500_000) < 50_000, "its rate"
            )
            wait_until(lambda: shown()["played.mp4"]["buffered_s"] > 3, "its buffer to grow")
            wait_until(lambda: has_mode("probed.mp4", "paused"), "the pause to be seen")
            assert "playing at" in larderfs.run("status", mount.path).stdout


def test_a_follower_rides_on_the_leaders_fetch(larderfs, nginx, www):
    content = write_file(www / "sub/film.mp4", 32 * MIB)
    mount = larderfs.mount(nginx.url)
    with unbuffered(mount / "sub/film.mp4") as leader, unbuffered(
        mount / "sub/film.mp4"
    ) as follower:
        for file, length in ((leader, 4 * MIB), (follower, MIB)):
            declare(file, bitrate=800_000)
            assert digest(file.read(length)) == digest(content[:length])
            file.read(1)
        assert [(r["position"], r["riding"]) for r in readers(larderfs, mount)] == [
            (4 * MIB + 1, False),
            (MIB + 1, True),
        ]

        def levels():
            [stream] = larderfs.peek(mount)["streams"]
            assert stream["path"] == "sub/film.mp4"
            return stream["blocks_per_level"]

        wait_until(lambda: levels()[0] == MIB // BLOCK, "only what both have passed to be level 0")
        assert levels()[7] >= 3 * MIB // BLOCK


@pytest.mark.parametrize(
    "cached, options", [(False, {}), (True, {}), (False, {"stream_mmap": True})]
)
def test_every_readers_position_is_known(larderfs, nginx, www, cached, options):
    content = write_file(www / "film.mp4", 32 * MIB)
    mount = larderfs.mount(nginx.url, **options)
    if cached:
        assert_reads(mount / "film.mp4", content)
    with unbuffered(mount / "film.mp4") as leader:
        leader.read(8 * MIB)
        with unbuffered(mount / "film.mp4") as follower:
            assert digest(follower.read(2 * MIB)) == digest(content[: 2 * MIB])
            assert os.fstat(leader.fileno()).st_ino == os.fstat(follower.fileno()).st_ino
            # Through the page cache, the kernel's own read-ahead comes on top: up to two
            # of its largest reads.
            ahead, behind = (reader["position"] for reader in readers(larderfs, mount)[-2:])
            assert 8 * MIB <= ahead <= 10 * MIB and 2 * MIB <= behind <= 4 * MIB


@pytest.mark.parametrize("lifted", [False, True])
def test_a_partly_cached_stream_is_mapped_shared(larderfs, nginx, www, lifted):
    if not lifted and [int(n) for n in re.findall(r"\d+", os.uname().release)[:2]] < [6, 6]:
        pytest.skip("without stream_mmap this needs Linux 6.6")
    content = write_file(www / "film.mp4", 16 * MIB)
    mount = larderfs.mount(nginx.url, stream_mmap=lifted or None)

    def mapped(flags):
        with unbuffered(mount / "film.mp4") as file:
            with mmap.mmap(file.fileno(), 0, flags, mmap.PROT_READ) as view:
                return view[9 * MIB : 9 * MIB + KIB]

    assert mapped(mmap.MAP_PRIVATE) == content[9 * MIB : 9 * MIB + KIB]
    assert mapped(mmap.MAP_SHARED) == content[9 * MIB : 9 * MIB + KIB]


def test_a_declared_range_is_read_ahead_at_once_and_not_beyond(larderfs, origin, www):
    content = write_file(www / "film.mp4", 32 * MIB)
    mount = larderfs.mount(origin.url)
    with unbuffered(mount / "film.mp4") as file:
        origin.forget()
        declare(file, 10 * MIB, 3 * MIB, bitrate=8 * MIB)
        wait_until(
            lambda: readers(larderfs, mount)[0]["buffered_s"] > 1.5, "read-ahead with no read"
        )
        [reader] = readers(larderfs, mount)
        assert (reader["mode"], reader["bytes_per_s"], reader["declared"]) == ("playing", MIB, True)
        file.seek(10 * MIB)
        assert digest(file.read(3 * MIB)) == digest(content[10 * MIB : 13 * MIB])
        for wrong in ({"offset": 32 * MIB, "bitrate": 1}, {"bitrate": 0}):
            with pytest.raises(OSError) as failure:
                declare(file, **wrong)
            assert failure.value.errno == errno.EINVAL
    mount.unmount()
    assert origin.traffic().downloaded() == 3 * MIB


def test_the_installed_header_makes_the_ioctl(larderfs, nginx, www, scratch, spawn):
    write_file(www / "film.mp4", 8 * MIB)
    (scratch / "server.c").write_text(
        """
        #include <fcntl.h>
        #include <larderfs/stream.h>
        #include <unistd.h>
        int main(int argc, char **argv) {
            struct larderfs_stream stream = {.offset = 4096, .bitrate = 8000};
            return ioctl(open(argv[argc - 1], O_RDONLY), LARDERFS_STREAM_OPEN, &stream) || pause();
        }"""
    )
    include = Path(__file__).resolve().parents[2] / "include"
    run("cc", "-Wall", "-Werror", "-I", include, "-o", scratch / "server", scratch / "server.c")
    mount = larderfs.mount(nginx.url)
    spawn(scratch / "server", mount / "film.mp4")
    wait_until(
        lambda: [(r["position"], r["bytes_per_s"]) for r in readers(larderfs, mount)]
        == [(4096, 1000)],
        "the declaration to show",
    )


def test_the_first_request_is_small_and_the_later_ones_grow(larderfs, origin, www):
    write_file(www / "film.mp4", 64 * MIB)
    mount = larderfs.mount(origin.url)
    with unbuffered(mount / "film.mp4") as file:
        for start in (0, 40 * MIB):
            file.seek(start)
            # No window is over twice what was read, so the first run cannot reach the second.
            for _ in range(8 * MIB // (32 * KIB)):
                file.read(32 * KIB)
            sizes = [
                r.body_bytes
                for r in origin.traffic().to_files()
                if r.method == "GET" and r.offset >= start
            ]
            assert sizes[0] <= 256 * KIB < max(sizes)


def test_a_photo_on_a_long_link_takes_two_rounds_of_requests(larderfs, nginx, www, resources):
    content = write_file(www / "photo.jpg", 2 * MIB)
    relay = resources.enter_context(closing(Relay(nginx, round_trip=0.6, megabits=40)))
    assert_reads(larderfs.mount(relay.url) / "photo.jpg", content)
    sizes = sorted(request.body_bytes for request in nginx.traffic().to_files())
    assert len(sizes) <= 3 and sizes[-1] >= 1.5 * MIB


@pytest.mark.parametrize("drops_out", [False, True])
def test_a_drop_out_deepens_the_buffer(larderfs, nginx, www, resources, drops_out):
    """The declared rate is so low that what has been read earns any buffer."""
    rate = 20_000
    write_file(www / "film.mp4", 40 * MIB)
    relay = resources.enter_context(closing(Relay(nginx, round_trip=0, megabits=0)))
    mount = larderfs.mount(relay.url)
    with unbuffered(mount / "film.mp4") as file:
        declare(file, bitrate=8 * rate)
        if drops_out:
            relay.go_dark(1.5)
        for _ in range(8):
            file.read(MIB)
        seconds = 600 if drops_out else 30
        wait_until(lambda: readers(larderfs, mount)[0]["buffered_s"] > 0.7 * seconds, "the buffer")
    mount.unmount()
    assert nginx.traffic().downloaded() <= 8 * MIB + seconds * rate + MIB


def test_a_seek_cancels_the_read_ahead(larderfs, origin, www):
    content = write_file(www / "film.mp4", 64 * MIB)
    gate = origin.stall("/film.mp4", when=lambda request: 0 < request.offset < 20 * MIB)
    mount = larderfs.mount(origin.url)

    def hung_up():
        """Connections of the origin that the other side has closed, by /proc's state 08."""
        rows = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()]
        return [row for row in rows if row[1].endswith(f":{origin.port:04X}") and row[3] == "08"]

    with unbuffered(mount / "film.mp4") as file:
        declare(file, MIB, bitrate=80 * MIB)
        gate.wait_for()
        assert not hung_up()
        assert os.pread(file.fileno(), KIB, 60 * MIB) == content[60 * MIB : 60 * MIB + KIB]
        wait_until(hung_up, "the stalled read-ahead to be dropped")


def test_a_blocked_read_goes_first_then_the_driest_player(larderfs, origin, www, spawn):
    names = ["slow.mp4", "fast.mp4", "first.mp4", "blocked.mp4"]
    for name in names:
        write_file(www / name, 16 * MIB)
    gate = origin.stall("/first.mp4", when=past_the_start)
    mount = larderfs.mount(origin.url, max_connections=1)
    slow, fast, first, blocked = files = [unbuffered(mount / name) for name in names]
    try:
        declare(first, MIB, BLOCK, bitrate=8 * MIB)
        gate.wait_for()
        origin.forget()
        # Both have the 128 KiB of their opening, which lasts the slow one longer.
        declare(slow, bitrate=8 * MIB // 4)
        declare(fast, bitrate=8 * MIB)
        job = spawn("dd", f"if={blocked.name}", "bs=4k", "skip=1000", "count=1", "status=none")
        wait_until(
            lambda: any(r["position"] == 1001 * 4 * KIB for r in readers(larderfs, mount)),
            "the read",
        )
        gate.open()
        job.output()
        wait_until(lambda: origin.traffic().to("/slow.mp4"), "read-ahead")
        order = [request.path for request in origin.traffic()]
        assert order[:2] == ["/blocked.mp4", "/fast.mp4"]
    finally:
        for file in files:
            file.close()


def read_in_step(mount, plays, size, piece=256 * KIB):
    """Each of `plays` is (name, the bytes that the others read before it starts)."""
    files = {}
    for clock in range(0, size + max(lag for _, lag in plays), piece):
        for play in plays:
            name, lag = play
            if clock == lag:
                files[play] = unbuffered(mount / name)
                declare(files[play], bitrate=8 * MIB)
            if play in files and not files[play].read(piece):
                files.pop(play).close()
    for file in files.values():
        file.close()


def test_the_windows_of_many_readers_never_evict_each_other(larderfs, nginx, www):
    names = [f"film{number}.mp4" for number in range(6)]
    for name in names:
        write_file(www / name, 10 * MIB)
    mount = larderfs.mount(nginx.url, cache_size="8M", stream_policy="lru")
    read_in_step(mount, [(name, 0) for name in names], 10 * MIB)
    mount.unmount()
    assert nginx.traffic().downloaded() == len(names) * 10 * MIB


def test_pbc_keeps_the_gap_between_viewers_where_lru_loses_it(larderfs, nginx, www, scratch):
    size, cache = 48 * MIB, 16 * MIB
    for name in ("shared.mp4", "other.mp4", "third.mp4"):
        write_file(www / name, size)
    plays = [("shared.mp4", 0), ("shared.mp4", 6 * MIB), ("other.mp4", 0), ("third.mp4", 0)]
    copies = {}
    for policy in ("pbc", "lru"):
        nginx.forget()
        mount = larderfs.mount(nginx.url, cache_size=cache, stream_policy=policy)
        with watching_space(mount, interval=0.05) as samples:
            read_in_step(mount, plays, size)
        mount.unmount()
        shutil.rmtree(mount.cache_dir)
        assert max(samples) <= cache
        copies[policy] = nginx.traffic().to("/shared.mp4").downloaded() / size
    assert copies["pbc"] < 1.2 and copies["lru"] > 1.6


def test_a_titles_opening_and_index_outlast_a_copy_of_another(larderfs, nginx, www):
    content = write_file(www / "film.mp4", 12 * MIB)
    disc = write_file(www / "disc.iso", 48 * MIB)
    mount = larderfs.mount(nginx.url, cache_size="16M")
    assert_reads(mount / "film.mp4", content)
    assert_reads(mount / "disc.iso", disc)
    nginx.forget()
    with unbuffered(mount / "film.mp4") as file:
        assert file.read(BLOCK) == content[:BLOCK]
        assert os.pread(file.fileno(), BLOCK, len(content) - BLOCK) == content[-BLOCK:]
        assert nginx.traffic().downloaded() == 0
        assert os.pread(file.fileno(), KIB, 6 * MIB) == content[6 * MIB : 6 * MIB + KIB]
    assert larderfs.peek(mount)["misses"] == 3


@pytest.mark.parametrize("share", [25, 75])
@pytest.mark.parametrize("order", [("files", "film"), ("film", "files")])
def test_either_class_uses_free_space_and_gives_way_down_to_its_share(
    larderfs, nginx, www, share, order
):
    film = write_file(www / "film.mp4", 32 * MIB)
    files = write_files(www, 100, 256 * KIB)
    mount = larderfs.mount(nginx.url, cache_size="16M", stream_share=f"{share}%")
    seen = []
    for kind in order:
        for name, content in (files if kind == "files" else {"film.mp4": film}).items():
            assert_reads(mount / name, content)
        seen.append(larderfs.peek(mount))
    assert max(seen[0]["file_bytes"], seen[0]["stream_bytes"]) > 15 * MIB
    assert abs(seen[1]["stream_bytes"] - 16 * MIB * share / 100) < MIB / 2


def test_an_idle_mount_runs_no_timer(larderfs, nginx, www):
    content = write_file(www / "film.mp4", 16 * MIB)
    mount = larderfs.mount(nginx.url)

    def wake_ups():
        return [
            line
            for task in Path(f"/proc/{mount.pid}/task").iterdir()
            for line in (task / "status").read_text().splitlines()
            if "ctxt_switches" in line
        ]

    with unbuffered(mount / "film.mp4") as paused:
        assert paused.read(MIB) == content[:MIB]
        counts = []
        wait_until(
            lambda: counts.append(wake_ups()) or counts[-5:] == [counts[-1]] * 5,
            "two seconds in which no thread wakes",
            interval=0.5,
        )
