"""larderfs sim trace, through the real command."""

import csv
import gzip
import os
import random
import re
import struct
from pathlib import Path

import pytest

TRACES = os.environ.get("LARDERFS_TRACES")
TOLERANCE = 0.002
SHORT = ("--objects", "1000", "--length", "20000")


def make_requests(count):
    draw = random.Random(1)
    sizes = [draw.randint(1, 9999) for _ in range(300)]
    ids = [int(len(sizes) * draw.random() ** 3) for _ in range(count)]
    return [(1700000000 + time, id, sizes[id]) for time, id in enumerate(ids)]


# Enough that every form is longer than the reader's window.
REQUESTS = make_requests(16000)


def as_text(template, head=""):
    return head + "".join(template.format(*request) for request in REQUESTS)


def zstd_frame(data):
    """A frame of stored blocks, which needs no library."""
    starts = range(0, len(data), 65536)
    blocks = [data[start:][:65536] for start in starts]
    return b"\x28\xb5\x2f\xfd\x00\x38" + b"".join(
        (len(block) << 3 | (number == len(blocks))).to_bytes(3, "little") + block
        for number, block in enumerate(blocks, 1)
    )


CLEAN = as_text("{},{},{}\n").encode()
BINARY = b"".join(struct.pack("<IQIq", *request, -1) for request in REQUESTS)
SAVED = as_text('"{2}";"/é😀{1}";"{0},5"\r\n;;\r\n', head="Size;ID;Time\r\n")
COMBINED = as_text('::1 - - [01/Jul/2024:00:00:00 +0000] "GET /?{1} HTTP/1.1" 200 {2} "-" "a b"\n')
FORMS = {
    "tsv": lambda: as_text("{}\t{}\t{}\n").encode(),
    "mount": lambda: as_text("{}.25,/a%20b/{}@1,{}\n", head="time,id,size\n").encode(),
    "combined": COMBINED.encode,
    "squid": lambda: as_text("{0}.1  5 ::1 TCP_MISS/200 {2} GET http://a/{1} - -/- -\n").encode(),
    "binary": lambda: BINARY,
    "utf-8-sig": lambda: SAVED.encode("utf-8-sig"),
    "utf-16": lambda: SAVED.encode("utf-16"),
    "utf-16-le": lambda: SAVED.encode("utf-16-le"),
    "utf-16-be.gz": lambda: gzip.compress(SAVED.encode("utf-16-be")),
    "joined.gz": lambda: gzip.compress(CLEAN[:999]) + gzip.compress(CLEAN[999:]) + bytes(9),
    "joined.zst": lambda: zstd_frame(BINARY[:999]) + zstd_frame(BINARY[999:]),
}


def simulate(larderfs, *arguments):
    result = larderfs.run("sim", "trace", *arguments, "--format", "csv", "--jobs", "1")
    return list(csv.DictReader(result.stdout.splitlines()))


def by_policy(larderfs, column, *arguments):
    return {row["policy"]: float(row[column]) for row in simulate(larderfs, *arguments)}


@pytest.fixture
def replay(larderfs, scratch):
    """replay(data, *flags) runs LRU and Belady on a file of those bytes."""

    def run(data, *flags, operand=scratch / "trace"):
        (scratch / "trace").write_bytes(data)
        flags = ("--policy", "lru,belady", "--cache-size", "10%", "--format", "csv", *flags)
        return larderfs.run("sim", "trace", operand, *flags, "--jobs", "1", check=False)

    return run


def assert_refused(result, cause, status=1):
    assert (result.returncode, result.stdout) == (status, "")
    assert len(result.stderr.splitlines()) == 1
    assert cause in result.stderr


@pytest.mark.skipif(not TRACES, reason="set LARDERFS_TRACES to the folder of the real logs")
@pytest.mark.parametrize("trace", ["epa", "nasa"])
def test_real_logs_give_the_reference_ratios(larderfs, trace):
    names = "lru,slru,pnorm-and,pnorm-or,gdsf,sieve,s3-fifo,belady"
    with open(Path(TRACES, "expected.tsv")) as file:
        expected = {
            (row["policy"].lower(), row["cache_bytes"]): row
            for row in csv.DictReader(file, delimiter="\t")
            if row["trace"] == trace
        }
    rows = simulate(larderfs, Path(TRACES, f"{trace}.csv"), "--policy", names)
    assert len(rows) == 3 * len(names.split(","))
    for row in rows:
        reference = expected[row["policy"], row["cache_bytes"]]
        for column in ("miss_ratio", "byte_miss_ratio"):
            assert float(row[column]) == pytest.approx(float(reference[column]), abs=TOLERANCE), row


@pytest.mark.skipif(not TRACES, reason="set LARDERFS_TRACES to the folder of the real logs")
@pytest.mark.parametrize("trace", ["adaptsize", "databricks", "ibm-registry"])
def test_pnorm_auto_beats_lru_on_logs_that_did_not_shape_it(larderfs, trace):
    flags = ("--policy", "lru,pnorm-auto", "--relative-to", "lru")
    rows = simulate(larderfs, Path(TRACES, f"{trace}.csv"), *flags)
    ratios = [float(row["byte_miss_ratio_relative"]) for row in rows if row["policy"] != "lru"]
    assert len(ratios) == 3
    assert max(ratios) < 1
    assert sum(ratios) / len(ratios) < 0.975


def test_measures_of_a_worked_example(larderfs, scratch):
    (scratch / "trace").write_text("1,a,600\n2,b,400\n3,b,7\n4,a,600\n")
    flags = ("--cache-size", "4.1%,600,100%", "--bandwidth", "100", "--latency", "2")
    columns = ("cache_bytes", "requests", "miss_ratio", "byte_miss_ratio", "mean_access_s")
    rows = simulate(larderfs, scratch / "trace", "--policy", "lru", *flags)
    assert [[float(row[column]) for column in columns] for row in rows] == [
        [41, 4, 1, 1, 7],
        [600, 4, 0.75, 0.8, 5.5],
        [1000, 4, 0.5, 0.5, 3.5],
    ]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_result_of_plain_csv(replay, form):
    result = replay(FORMS[form]())
    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout == replay(CLEAN).stdout


def test_a_pipe_gives_the_result_of_a_file(larderfs, replay, scratch):
    expected = replay(CLEAN).stdout
    larderfs.launcher = ["sh", "-c", 'cat "$0" | "$@"', scratch / "trace"]
    assert replay(gzip.compress(BINARY), operand="-").stdout == expected != ""


def test_skipped_lines_are_counted_and_the_first_is_shown_safely(replay):
    other = '::1 - - [now] "POST /?secret HTTP/1.1" 200 5\n'
    result = replay(f"{other}\x1b[2J /a?secret\n{COMBINED}cut off".encode())
    assert result.stdout == replay(CLEAN).stdout
    filtered, skipped = result.stderr.splitlines()
    assert filtered.endswith("left out 1 request other than a GET with status 200")
    assert "skipped 2 malformed lines; the first is line 2" in skipped
    assert skipped.endswith(r"\x1b[2J /a...")


@pytest.mark.parametrize("title", [b"Requests by id, size and time", b"Export 1, May 20, 2026"])
def test_a_title_above_the_header_changes_nothing(replay, title):
    result = replay(title + b"\n\nTime,ID,Size\n" + CLEAN)
    assert result.stdout == replay(CLEAN).stdout
    assert "skipped 1 malformed line" in result.stderr


def test_a_named_format_is_read_past_any_amount_of_rubbish(replay):
    data = b"starting\n" * 2000 + COMBINED.encode()
    assert_refused(replay(data), "unknown format")
    result = replay(data, "--input-format", "common")
    assert f",{len(REQUESTS)}," in result.stdout
    assert "skipped 2000" in result.stderr


def test_broken_compression_gives_no_result(replay):
    packed = gzip.compress(CLEAN)
    assert_refused(replay(packed[:-1]), "gzip data is cut off")
    assert_refused(replay(packed + packed[:500]), "gzip data is cut off")
    assert_refused(replay(packed[:-8] + bytes(8)), "gzip data is damaged")
    assert_refused(replay(packed + b"1,2,3\n"), "gzip data is damaged")
    assert_refused(replay(zstd_frame(CLEAN)[:-1]), "zstd data is cut off")
    assert_refused(replay(zstd_frame(CLEAN) + b"1,2,3\n"), "zstd data is damaged")


def test_no_room_for_the_temporary_file_is_explained(larderfs, replay, scratch):
    folder = scratch / "temporary"
    folder.mkdir()
    limited = 'trap "" XFSZ; ulimit -f 64; TMPDIR=$0 exec "$@"'
    larderfs.launcher = ["sh", "-c", limited, folder]
    assert_refused(replay(BINARY * 17), f"temporary file in {folder}: File too large (set TMPDIR")
    assert list(folder.iterdir()) == []


@pytest.mark.parametrize(
    "flags, status, cause",
    [
        (["/"], 1, "/: Is a directory"),
        (["-"], 1, "standard input: no requests"),
        (["-", "--zipf", "1"], 2, "--zipf shapes the synthetic workload"),
        (["--id-column", "url"], 2, "needs a FILE"),
        (["-", "--input-format", "squid", "--id-column", "2"], 2, "are for csv"),
        (["--length", "1000000000", "--scan-share", "1"], 2, "lower --scan-share"),
    ],
)
def test_mistakes_are_explained(larderfs, flags, status, cause):
    assert_refused(larderfs.run("sim", "trace", *flags, check=False), cause, status)


def test_every_policy_runs_by_default_and_a_seed_repeats(larderfs):
    usage = larderfs.run("sim", "trace", "--help").stdout
    names = re.search(r"objects to keep: (.*) \(default", usage)[1].split(", ")
    flags = ("--objects", "200", "--length", "2000", "--cache-size", "10%")
    first = by_policy(larderfs, "mean_access_s", *flags)
    assert sorted(first) == sorted(names)
    assert by_policy(larderfs, "mean_access_s", *flags) == first
    assert by_policy(larderfs, "mean_access_s", *flags, "--seed", "2") != first


def test_the_pnorm_flags_reach_the_policy(larderfs):
    def misses(*flags):
        return by_policy(larderfs, "miss_ratio", *SHORT, "--cache-size", "10%", *flags)

    plain = misses("--policy", "lru,pnorm,pnorm-or")
    assert misses("--policy", "pnorm", "--pnorm-form", "or")["pnorm"] == plain["pnorm-or"]
    assert misses("--policy", "pnorm", "--pnorm-p", "inf")["pnorm"] != plain["pnorm"]
    recency_alone = ("--pnorm-size-weight", "0", "--pnorm-refill", "no")
    assert misses("--policy", "pnorm", *recency_alone)["pnorm"] == plain["lru"]


def test_keeping_large_objects_trades_hits_for_bytes(larderfs):
    """The paper's point: the miss ratio and the mean access time rank policies differently."""
    flags = ("--policy", "slru,pnorm-and,belady", "--cache-size", "20%", "--repeats", "3")
    slru, pnorm, belady = simulate(larderfs, *SHORT, *flags, "--zipf", "0.6")
    assert float(slru["miss_ratio"]) < float(pnorm["miss_ratio"])
    assert float(slru["mean_access_s"]) > float(pnorm["mean_access_s"])
    assert float(pnorm["mean_access_s"]) > float(belady["mean_access_s"])


def test_a_scan_hurts_lru_more_than_s3_fifo(larderfs):
    flags = (*SHORT, "--policy", "lru,s3-fifo", "--size-spread", "0", "--cache-size", "2M")
    calm = by_policy(larderfs, "miss_ratio", *flags)
    scanned = by_policy(larderfs, "miss_ratio", *flags, "--scan-share", "0.3", "--scans", "20")
    assert scanned["lru"] - calm["lru"] > scanned["s3-fifo"] - calm["s3-fifo"] > 0
