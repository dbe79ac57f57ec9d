"""How a mount's costs grow. Each is measured at full size and at a tenth, against nginx."""

import argparse
import os
import random
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from statistics import median
from threading import Barrier

from bench_rig import Table, peak_mib, workshop
from harness import KIB, MIB
from harness.servers import Server
from harness.space import allocated_bytes
from harness.trees import OLD, write_file

TIB = 1 << 40


def many_files(folder, count):
    """Links to a few files, since only the names have to differ."""
    folder.mkdir(parents=True)
    for number in range(count):
        path = folder / f"file-{number:06}"
        if number % 50_000 < 50:
            write_file(path, 100 + 13 * (number % 50))
        else:
            os.link(folder / f"file-{number - number % 50_000 + number % 50:06}", path)


def objects(table, larderfs, nginx):
    """The cache is filled for real, from one folder of 1,000 files under many names."""
    many_files(nginx.root / "files", 1000)
    (nginx.root / "tree").mkdir()
    filled = 0
    for count in (50_000, 500_000):
        for number in range(count // 1000 - filled):
            (nginx.root / f"tree/{filled + number}").symlink_to("../files")
        mount = larderfs.mount(nginx.url, ttl=0)
        os.listdir(mount / "tree")
        larderfs.run("set", mount.path, "ttl=inf")
        for start in range(filled, count // 1000, 25):
            subprocess.run(
                [
                    larderfs.program,
                    "fetch",
                    *(mount / f"tree/{n}" for n in range(start, start + 25)),
                ],
                check=True,
                stdout=subprocess.DEVNULL,
            )
        mount.unmount()
        filled = count // 1000
        times = []
        for _ in range(3):
            start = time.perf_counter()
            mount = larderfs.mount(nginx.url, ttl="inf")
            (mount / "tree/7/file-000007").read_bytes()
            times.append(time.perf_counter() - start)
            memory, status = peak_mib(mount.pid), larderfs.peek(mount)
            assert (status["objects"], status["downloaded_bytes"]) == (count, 0)
            mount.unmount()
        table.row(f"{count:,} cached objects: to the first byte, s", median(times), most=1)
        table.row(f"{count:,} cached objects: peak memory, MiB", memory, most=200)


def listing(table, larderfs, nginx):
    seconds = {}
    for count in (10_000, 100_000):
        many_files(nginx.root / str(count), count)
        times = []
        for _ in range(3):
            mount = larderfs.mount(nginx.url)
            start = time.perf_counter()
            lines = subprocess.run(["ls", "-lU", mount / str(count)], capture_output=True).stdout
            times.append(time.perf_counter() - start)
            assert lines.count(b"\n") == count + 1
            mount.unmount()
            shutil.rmtree(mount.cache_dir)
        seconds[count] = median(times)
        table.row(f"ls -l of {count:,} entries, s", seconds[count])
    table.row(
        "ten times the entries take this much longer", seconds[100_000] / seconds[10_000], most=15
    )


def huge(table, larderfs, nginx):
    for label, size in (("0.1 TiB", TIB // 10), ("1 TiB", TIB)):
        with open(nginx.root / "huge", "wb") as file:
            file.truncate(size)
        os.utime(nginx.root / "huge", (OLD, OLD))
        mount = larderfs.mount(nginx.url)
        start = time.perf_counter()
        with open(mount / "huge", "rb", buffering=0) as file:
            for offset in random.Random(1).sample(range(0, size - MIB, 64 * KIB), 100):
                assert os.pread(file.fileno(), 4 * KIB, offset) == bytes(4 * KIB)
        table.row(f"100 reads of 4 KiB in {label}: s", time.perf_counter() - start)
        table.row(
            f"100 reads of 4 KiB in {label}: MiB fetched",
            larderfs.peek(mount)["downloaded_bytes"] / MIB,
            most=7,
        )
        table.row(f"100 reads of 4 KiB in {label}: peak memory, MiB", peak_mib(mount.pid), most=32)
        mount.unmount()
        table.row(
            f"100 reads of 4 KiB in {label}: MiB on disk",
            allocated_bytes(mount.cache_dir) / MIB,
            most=8,
        )
        shutil.rmtree(mount.cache_dir)


def readers(table, larderfs, nginx):
    """Half have a cold file of 1 MiB to themselves, and half share one of 16 MiB."""
    shared = write_file(nginx.root / "shared", 16 * MIB)
    own = [write_file(nginx.root / f"own{number}", MIB) for number in range(250)]
    for count in (50, 500):
        mount = larderfs.mount(nginx.url)
        together = Barrier(count)

        def fails(number):
            name, content = (
                ("shared", shared) if number % 2 else (f"own{number // 2}", own[number // 2])
            )
            together.wait()
            try:
                with open(mount / name, "rb", buffering=0) as file:
                    return any(
                        file.read(MIB) != content[at : at + MIB]
                        for at in range(0, len(content), MIB)
                    )
            except OSError:
                return True

        start = time.perf_counter()
        with ThreadPoolExecutor(count) as pool:
            table.row(
                f"{count} readers at once: errors", sum(pool.map(fails, range(count))), most=0
            )
        table.row(f"{count} readers at once: s", time.perf_counter() - start)
        table.row(f"{count} readers at once: peak memory, MiB", peak_mib(mount.pid))
        mount.unmount()
        shutil.rmtree(mount.cache_dir)


def main():
    parts = {part.__name__: part for part in (objects, listing, huge, readers)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=[[], *parts])
    table = Table()
    for name in parser.parse_args().parts or parts:
        with workshop() as (folder, larderfs):
            (folder / "www").mkdir()
            with closing(Server("nginx", folder / "www", folder / "nginx")) as nginx:
                nginx.start()
                parts[name](table, larderfs, nginx)
    return table.missed


if __name__ == "__main__":
    sys.exit(main())
