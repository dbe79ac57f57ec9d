"""Everything at once: many readers, a small cache, a changing and failing origin, and kill -9.

SOAK_SECONDS sets the length. SOAK_SEED fixes every choice, but not how the threads interleave."""

import itertools
import os
import random
import signal
import sys
import time

import pytest

from harness import BLOCK, FAR_AWAY, KIB, MIB, soak_reader
from harness.origin import Reply
from harness.soak_reader import ALBUM, KINDS, make_content
from harness.space import allocated_bytes, sample
from harness.trees import OLD, assert_reads
from harness.waiting import wait_until

SEED = os.environ.get("SOAK_SEED", "1")
SECONDS = float(os.environ.get("SOAK_SECONDS", 6))

LIMIT = 3 * MIB
# Files of one block, of one request and of several; streams; and one that outgrows the cache.
SIZES = [100, BLOCK, 70_001, 200 * KIB, 300_007, 500 * KIB, 700_003, 900 * KIB, 1_500_001, 4 * MIB]
# Guessed whole and by their openings. Together they outgrow the cache, so a walk keeps missing.
ALBUM_SIZES = [1000, 70_001, 200 * KIB, 300_007] * 8
READERS = ["pread"] * 5 + ["mmap"] * 2 + ["killed", "walk"]
TROUBLES = ["errors", "cuts", "delays", "ignored ranges", "short ranges", "no etag", "no validator"]


class Publisher:
    """Replaces the served files, and keeps every version for the readers to compare with."""

    def __init__(self, www, versions, chance):
        self.loose = {f"file{size}": size for size in SIZES}
        self.album = {f"{ALBUM}/{number:02}": size for number, size in enumerate(ALBUM_SIZES)}
        self.sizes = self.loose | self.album
        self._www = www
        self._versions = versions
        self._chance = chance
        self._numbers = itertools.count(1)
        (www / ALBUM).mkdir()
        for name in self.sizes:
            (versions / name).mkdir(parents=True)
            self.replace(name)

    def replace(self, name):
        """Mostly at the same size, which is the harder change to notice."""
        number = next(self._numbers)
        size = self.sizes[name] + self._chance.choice([0, 0, 0, 1, 5000])
        version = self._versions / name / str(number)
        version.write_bytes(make_content(number, size))
        os.utime(version, (OLD + number, OLD + number))
        draft = self._www.parent / "draft"
        os.link(version, draft)
        draft.replace(self._www / name)


class Weather:
    """A hook for the origin, which has some of the TROUBLES at a time."""

    def __init__(self, origin, chance):
        self.troubles = []
        self._origin = origin
        self._chance = chance

    def _strikes(self, trouble, odds):
        return trouble in self.troubles and self._chance.random() < odds

    def __call__(self, request, reply):
        if self._strikes("errors", 0.05):
            return Reply(self._chance.choice([429, 500, 503]))
        if self._strikes("delays", 0.1):
            time.sleep(self._chance.uniform(0, 0.1))
        if reply.status == 206 and self._strikes("ignored ranges", 0.3):
            del request.headers["range"]
            return self._origin.answer(request)
        if reply.status == 206 and reply.body and self._strikes("short ranges", 0.3):
            size = reply.headers["Content-Range"].partition("/")[2]
            reply.body = reply.body[: self._chance.randrange(len(reply.body)) + 1]
            last = request.offset + len(reply.body) - 1
            reply.headers["Content-Range"] = f"bytes {request.offset}-{last}/{size}"
        if reply.body and self._strikes("cuts", 0.1):
            reply.cut_after = self._chance.randrange(len(reply.body))
        if "no etag" in self.troubles or "no validator" in self.troubles:
            reply.headers.pop("ETag", None)
        if "no validator" in self.troubles:
            reply.headers.pop("Last-Modified", None)
        return reply


def pick_options(chance):
    return {
        "ttl": chance.choice([0, 0.2, "inf"]),
        "policy": chance.choice(["pnorm-auto", "pnorm", "slru", "lru", "gdsf", "sieve", "s3-fifo"]),
        "stream_policy": chance.choice(["pbc", "lru"]),
        "stream_mmap": chance.choice([True, None]),
        "metered": chance.choice([True, None, None]),
        "max_connections": chance.choice([2, 8]),
    }


class Soak:
    def __init__(self, larderfs, origin, spawn, folder):
        self._larderfs = larderfs
        self._origin = origin
        self._folder = folder
        self._chance = random.Random(f"{SEED}/rounds")
        self._changes = random.Random(f"{SEED}/changes")
        self._weather = Weather(origin, random.Random(f"{SEED}/weather"))
        self.publisher = Publisher(origin.root, folder / "versions", self._changes)
        origin.hook(None, self._weather)
        (folder / "checked").mkdir()
        for kind in KINDS:
            (folder / "checked" / kind).touch()
        program = [sys.executable, "-I", "-S", soak_reader.__file__]
        self._readers = [
            spawn(*program, kind, f"{SEED}/{number}", larderfs.mountpoint, folder)
            for number, kind in enumerate(READERS)
        ]

    def checked(self):
        """How many handles each kind of reader has checked."""
        return {kind: (self._folder / "checked" / kind).stat().st_size for kind in KINDS}

    def _progress(self):
        """Leaves out the walk, whose small files would cut the other readers' rounds short."""
        return sum(count for kind, count in self.checked().items() if kind != "walk")

    def run_round(self, crash, guess):
        """One mount's life, which ends with the readers at work.

        With `guess` it has the default options, and lasts until prefetched files have been read."""
        options = {} if guess else pick_options(self._chance)
        troubles = [trouble for trouble in TROUBLES if self._chance.random() < 0.3]
        goal = self._progress() + self._chance.choice([1, 20, 60, 150])
        print(f"seed {SEED}: {options}, {troubles}, {self.checked()} so far")
        self._weather.troubles = []
        self._origin.rounded = self._chance.random() < 0.3
        self._origin.round_trip = FAR_AWAY if guess or self._chance.random() < 0.3 else 0
        self._origin.forget()
        mount = self._larderfs.mount(self._origin.url, cache_size=LIMIT, timeout=5, **options)
        self._weather.troubles = troubles
        wait_until(lambda: self._stir(mount) >= goal, "the readers to get on", patience=60)
        if guess:
            wait_until(lambda: self._has_guessed(mount), "right guesses", patience=60)
        if crash:
            mount.crash()
        else:
            mount.send_signal(signal.SIGTERM)
            mount.wait()
        assert allocated_bytes(mount.cache_dir) <= LIMIT

    def _has_guessed(self, mount):
        self._stir(mount)
        return self._larderfs.right_guesses(mount) >= 4

    def _stir(self, mount):
        assert mount.poll() is None, "larderfs ended"
        assert all(job.process.poll() is None for job in self._readers), "a reader found a fault"
        assert sample(mount) <= LIMIT
        for names in (self.publisher.loose, self.publisher.album):
            if self._changes.random() < 0.3:
                self.publisher.replace(self._changes.choice(list(names)))
        return self._progress()

    def stop(self):
        (self._folder / "stop").touch()
        assert all(job.wait() == 0 for job in self._readers), "a reader found a fault"


@pytest.mark.time_limit(SECONDS + 180)
def test_every_byte_belongs_to_the_version_that_was_opened(larderfs, origin, www, spawn, scratch):
    soak = Soak(larderfs, origin, spawn, scratch)
    end = time.monotonic() + SECONDS
    for number in itertools.count(1):
        # Leaks and the races of shutting down show only in an orderly end.
        soak.run_round(crash=number % 3 != 2, guess=number % 4 == 1)
        if number >= 3 and time.monotonic() > end and all(soak.checked().values()):
            break
    soak.stop()

    origin.behave()
    origin.round_trip = 0
    mount = larderfs.mount(origin.url, cache_size=LIMIT, ttl=0)
    for name in soak.publisher.sizes:
        assert_reads(mount / name, (www / name).read_bytes())
    assert sample(mount) <= LIMIT
