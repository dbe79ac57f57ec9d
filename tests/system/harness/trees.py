"""Making the trees that are served, and comparing a mount with them."""

import errno
import hashlib
import os
import random
import stat

from . import BLOCK, KIB, MIB
from .processes import run

# Old, because a time as recent as the reply is no validator; and not on the minute, so that a
# listing that leaves out the seconds disagrees with Last-Modified.
OLD = 1_600_000_037

AWKWARD_NAMES = [
    "two words",
    " leading space",
    "trailing space ",
    "100%",
    "%41",
    "A",
    "%2F",
    "a+b",
    "a b",
    "what?",
    "?C=N;O=D",
    "#1",
    "this&that",
    "&amp;",
    "a:b",
    "mailto:x",
    "it's",
    '"quoted"',
    "<b>",
    "a;b=c",
    "back\\slash",
    "-rf",
    "_private",
    "[x]",
    "~home",
    "dots...",
    "Parent Directory",
    "日本語のファイル",
    "🎬.txt",
    "n" * 250,
    "語" * 83 + "x",
    "Case",
    "case",
    "caf\u00e9",
    "cafe\u0301",
]


def write_file(path, size, version=0, mtime=None):
    """Writes and returns bytes that differ by name, version and offset. Replaces atomically."""
    content = random.Random(os.fsencode(f"{path.name}/{version}")).randbytes(size)
    mtime = OLD + 3600 * version if mtime is None else mtime
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.parent / ".draft"
    draft.write_bytes(content)
    os.utime(draft, (mtime, mtime))
    draft.replace(path)
    return content


def write_files(folder, count, size):
    """Returns {name: content}, in the order of the names."""
    names = [f"file{number:03}" for number in range(count)]
    return {name: write_file(folder / name, size) for name in names}


def make_plain_tree(root):
    """Sizes on both sides of every boundary, and folders both deep and empty."""
    for size in (0, 1, 1234, BLOCK - 1, BLOCK, BLOCK + 1, 256 * KIB, 256 * KIB + 1, MIB + 7):
        write_file(root / f"size-{size}", size)
    write_file(root / "a/b/c/deep.txt", 20_001)
    (root / "empty").mkdir()


def make_awkward_tree(root):
    make_plain_tree(root)
    for number, name in enumerate(AWKWARD_NAMES):
        write_file(root / "files" / name, 10_001 + number)
        write_file(root / "folders" / name / "inside", 1 + number)


def make_film(path, seconds=2):
    run(
        "ffmpeg",
        "-v",
        "error",
        "-f",
        "lavfi",
        "-i",
        "testsrc2=size=640x360:rate=25",
        "-f",
        "lavfi",
        "-i",
        "sine",
        "-t",
        str(seconds),
        "-c:v",
        "mpeg4",
        "-q:v",
        "2",
        path,
    )
    os.utime(path, (OLD, OLD))


def digest(content):
    """Stands in for large contents in an assertion, to keep a failure readable."""
    return len(content), hashlib.sha256(content).hexdigest()[:16]


def assert_eio(action, *arguments):
    try:
        action(*arguments)
    except OSError as failure:
        assert failure.errno == errno.EIO, failure
    else:
        raise AssertionError("it did not fail")


def assert_reads(path, content):
    assert digest(path.read_bytes()) == digest(content), path


def walk(folder, prefix=""):
    """Yields (relative name, lstat) for all below `folder`. Unlike os.walk, it hides no error."""
    entries = list(os.scandir(folder))
    assert len({entry.name for entry in entries}) == len(entries), f"{folder} repeats a name"
    for entry in entries:
        facts = entry.stat(follow_symlinks=False)
        yield prefix + entry.name, facts
        if stat.S_ISDIR(facts.st_mode):
            yield from walk(entry.path, f"{prefix}{entry.name}/")


def describe(root):
    """{relative name: its type, and for a file its size before reading and its content}."""
    return {
        name: (facts.st_size, digest((root / name).read_bytes()))
        if stat.S_ISREG(facts.st_mode)
        else stat.filemode(facts.st_mode)[0]
        for name, facts in walk(root)
    }


def assert_same_tree(actual, expected):
    assert describe(actual) == describe(expected)
