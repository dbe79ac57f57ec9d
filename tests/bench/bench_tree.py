"""Whole trees, and readers that do not go forwards, over slow links. Part of bench_compare.py."""

import mmap
import os
import random
import shutil
import sqlite3
import time
from contextlib import closing

from bench_rig import quietly, timed
from harness import KIB, MIB
from harness.certificates import make_certificate
from harness.relay import Relay
from harness.servers import Server
from harness.trees import OLD, write_file

CONNECTIONS = 16
WALKS = {
    "find": 'find "$0"',
    "du": 'du -s "$0"',
    "tar c": 'tar c -C "$0" . | wc -c',
    "rsync -a": 'rsync -a "$0/" "$1"',
    "grep -r": 'grep -rc needle "$0" || test $? = 1',
    "cp -r": 'cp -r "$0" "$1"',
}
LISTS_ONLY = ("find", "du")
WORKLOADS = ["tree", "tree_http2", "tree_far", "pinned", "backwards", "mapping"]
PINNED = "4G: tar c of a pin after ttl, s"
BACKWARDS = "4G: SQLite scans 10 MB backwards, s"
MAPPING = "4G: a byte every 2 MB of a mapping, KiB each"
# At most these factors of the limit, which is rounded to whole seconds for the walks.
TARGETS = {
    **{f"4G: {name}, 300 folders, s": 2 if name in LISTS_ONLY else 1.5 for name in WALKS},
    **{f"4G, HTTP/2: {name}, 300 folders, s": 0.5 for name in ("find", "tar c", "cp -r", "pin")},
    "4G: pin, 300 folders, s": 1.25,
    PINNED: 1,
    BACKWARDS: 1.5,
    MAPPING: 256 / 192,
}


def make_tree(root, folders, files):
    """Each folder hangs below a random earlier one, at most four deep, and has files of 4 kB."""
    chance, made = random.Random(1), [root]
    while len(made) < folders:
        above = chance.choice([path for path in made if len(path.relative_to(root).parts) < 4])
        made.append(above / f"{chance.getrandbits(24):06x}")
    for folder in made:
        for _ in range(files // folders):
            name = f"{chance.getrandbits(24):06x}.{chance.choice(['c', 'h', 'txt'])}"
            write_file(folder / name, chance.randrange(1, 8 * KIB))


class Trees:
    """The workloads yield (row, figure); with no contender, they yield the limits."""

    def __init__(self, folder, stack):
        self.folder, self.www = folder, folder / "trees"
        self.sizes = {"tree": (300, 3000), "bush": (60, 600)}
        for name, (folders, files) in self.sizes.items():
            make_tree(self.www / name, folders, files)
        self._make_database()
        write_file(self.www / "one/array", 100 * MIB)
        certificate = make_certificate(folder / "tree-site")
        self.ca_file = certificate.path
        plain, secure = (
            stack.enter_context(closing(Server("nginx-lan", self.www, folder / name, **more)))
            for name, more in (
                ("tree-h1", {"addresses": []}),
                ("tree-h2", {"addresses": [], "certificate": certificate}),
            )
        )
        plain.start()
        secure.start()
        self.links = {
            "4G": stack.enter_context(closing(Relay(plain))),
            "4G, HTTP/2": stack.enter_context(closing(Relay(secure))),
            "600 ms": stack.enter_context(closing(Relay(plain, round_trip=0.6))),
        }

    def _make_database(self):
        path = self.www / "one/rows.db"
        path.parent.mkdir()
        chance = random.Random(2)
        with closing(sqlite3.connect(path)) as database, database:
            database.execute("CREATE TABLE rows (id INTEGER PRIMARY KEY, body BLOB)")
            rows = ([chance.randbytes(200)] for _ in range(50_000))
            database.executemany("INSERT INTO rows (body) VALUES (?)", rows)
        os.utime(path, (OLD, OLD))

    def _limit(self, link, tree, lists_only):
        folders, files = self.sizes[tree]
        requests = folders + (0 if lists_only else files)
        return round(requests * self.links[link].round_trip / CONNECTIONS)

    def _walks(self, contender, link, tree, names):
        copy = self.folder / "copy"
        for name in names:
            row = f"{link}: {name}, {self.sizes[tree][0]} folders, s"
            if not contender:
                yield row, self._limit(link, tree, name in LISTS_ONLY)
            elif name == "pin" and contender.name == "larderfs":
                with contender.mounted(self.links[link].url, self.ca_file) as at:
                    yield row, timed(quietly, os.environ["LARDERFS"], "pin", at / tree)
            elif name != "pin" and contender.name != "httpdirfs":
                with contender.mounted(self.links[link].url, self.ca_file) as at:
                    yield row, contender.timed_at_most("sh", "-c", WALKS[name], at / tree, copy)
                if copy.exists() and contender.name == "larderfs":
                    quietly("diff", "-r", copy, self.www / tree)
                shutil.rmtree(copy, ignore_errors=True)
            if contender:
                contender.forget()

    def tree(self, contender):
        yield from self._walks(contender, "4G", "tree", [*WALKS, "pin"])

    def tree_http2(self, contender):
        yield from self._walks(contender, "4G, HTTP/2", "tree", ["find", "tar c", "cp -r", "pin"])

    def tree_far(self, contender):
        yield from self._walks(contender, "600 ms", "bush", ["find", "tar c", "cp -r", "pin"])

    def pinned(self, contender):
        row, link = PINNED, self.links["4G"]
        if not contender:
            yield row, self.sizes["tree"][0] * link.round_trip
        elif contender.name == "larderfs":
            with contender.mounted(link.url) as at:
                quietly(os.environ["LARDERFS"], "pin", at / "tree")
            time.sleep(5)
            with contender.mounted(link.url, options="ttl=5") as at:
                yield row, timed(quietly, "sh", "-c", WALKS["tar c"], at / "tree")

    def backwards(self, contender):
        def scan(path, direction):
            with closing(sqlite3.connect(f"file:{path}?immutable=1", uri=True)) as database:
                query = f"SELECT length(body) FROM rows ORDER BY id {direction}"
                assert sum(length for (length,) in database.execute(query)) == 50_000 * 200

        link = self.links["4G"]
        for row, direction in (("forwards", "ASC"), ("backwards", "DESC")):
            row = f"4G: SQLite scans 10 MB {row}, s"
            if not contender:
                yield row, (self.www / "one/rows.db").stat().st_size / link.rate
                continue
            with contender.mounted(link.url) as at:
                yield row, timed(scan, at / "one/rows.db", direction)
            contender.forget()

    def mapping(self, contender):
        def touch(path):
            with open(path, "rb") as file, mmap.mmap(
                file.fileno(), 0, mmap.MAP_PRIVATE, mmap.PROT_READ
            ) as mapped:
                return [mapped[offset] for offset in offsets]

        row, link = MAPPING, self.links["4G"]
        offsets = range(0, 80_000_000, 2_000_000)
        if not contender:
            yield row, 192
            return
        with contender.mounted(link.url) as at:
            before = link.carried()
            assert touch(at / "one/array") == touch(self.www / "one/array")
        yield row, (link.carried() - before) / KIB / len(offsets)
