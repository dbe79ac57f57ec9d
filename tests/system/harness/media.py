"""Real media files, and readers that behave like players."""

import fcntl
import os
import struct
import threading
import time

from . import KIB
from .processes import run
from .trees import OLD

# _IOW('L', 0xB0, struct larderfs_stream)
STREAM_OPEN = 1 << 30 | 24 << 16 | ord("L") << 8 | 0xB0

# By the file's name: how ffmpeg turns the master film into it.
CONTAINERS = {
    "front.mp4": ["-movflags", "+faststart"],
    "back.mp4": [],
    "film.mkv": [],
    "film.ts": [],
}


def make_media(folder, seconds, megabits):
    """Makes CONTAINERS, and sound.flac of about 10 MB."""
    master = folder / ".master.mkv"
    rate = f"{megabits}M"
    run(
        "ffmpeg",
        "-v",
        "error",
        "-f",
        "lavfi",
        "-i",
        "testsrc2=size=320x240:rate=25,noise=alls=40:allf=t",
        "-f",
        "lavfi",
        "-i",
        "sine",
        "-t",
        str(seconds),
        "-c:v",
        "libx264",
        "-preset",
        "ultrafast",
        "-g",
        "25",
        "-b:v",
        rate,
        "-maxrate",
        rate,
        "-bufsize",
        "2M",
        "-c:a",
        "aac",
        master,
    )
    for name, flags in CONTAINERS.items():
        run("ffmpeg", "-v", "error", "-i", master, "-c", "copy", *flags, folder / name)
    master.unlink()
    run(
        "ffmpeg",
        "-v",
        "error",
        "-f",
        "lavfi",
        "-i",
        "anoisesrc=seed=1:sample_rate=192000",
        "-t",
        "18",
        "-sample_fmt",
        "s32",
        "-compression_level",
        "0",
        folder / "sound.flac",
    )
    for path in folder.iterdir():
        os.utime(path, (OLD, OLD))


def declare(file, offset=0, length=0, bitrate=0):
    fcntl.ioctl(file, STREAM_OPEN, struct.pack("=QQQ", offset, length, bitrate))


class Player(threading.Thread):
    """Reads a file at `rate` bytes a second by the clock, and notes how late each read ends.

    Its clock starts when the first read returns, which is start-up."""

    def __init__(self, path, rate, piece=32 * KIB, delay=0, seconds=float("inf")):
        super().__init__(daemon=True)
        self.path, self.rate, self.piece = path, rate, piece
        self.delay, self.seconds = delay, seconds
        self.position = 0
        self.start_up = None
        self.lateness = []  # (seconds into the film, seconds late)
        self.error = None
        self._stopping = threading.Event()
        self.start()

    def run(self):
        try:
            self._stopping.wait(self.delay)
            opened = time.monotonic()
            with open(self.path, "rb", buffering=0) as file:
                self.position = len(file.read(self.piece))
                began = time.monotonic()
                self.start_up = began - opened
                self._play(file, began)
        except OSError as error:
            self.error = error

    def _play(self, file, began):
        while (due := self.position / self.rate) < self.seconds:
            if self._stopping.wait(began + due - time.monotonic()):
                return
            if not (length := len(file.read(self.piece))):
                return
            self.position += length
            self.lateness.append((due, time.monotonic() - began - due))

    def finish(self):
        """Waits for the end of the film."""
        self.join()
        assert self.error is None

    def close(self):
        self._stopping.set()
        self.finish()
