"""What all of the simulator's experiments share, and the streaming experiment."""

import csv
import json
import os
import pty
import re
import subprocess
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

import pytest

from harness.processes import environment, run

# The paper's experiment at a tenth of its size and length.
SMALL = [
    "sim",
    "stream",
    "--title-size",
    "94M",
    "--cache-size",
    "140M",
    "--arrival-gap",
    "0.6",
    "--period",
    "30",
    "--minutes",
    "3",
    "--evaluation",
    "1",
]
TINY = ["sim", "stream", "--title-size", "20M", "--cache-size", "4M", "--minutes", "2"]


def rows(larderfs, *arguments):
    return json.loads(larderfs.run(*arguments, "--format", "json").stdout)


def test_pbc_fetches_less_than_lru_and_serves_more_clients(larderfs):
    lru, pbc, optimum = rows(larderfs, *SMALL, "--link", "20M")
    assert pbc["fetches_last_minute"] < 0.7 * lru["fetches_last_minute"]
    assert optimum["fetches_per_minute"] <= pbc["fetches_per_minute"] < lru["fetches_per_minute"]
    assert pbc["max_clients"] > 1.3 * lru["max_clients"]


def test_a_cache_that_holds_everything_fetches_each_block_once_under_every_policy(larderfs):
    results = rows(larderfs, *TINY, "--titles", "1", "--cache-size", "20M", "--minutes", "10")
    assert [(r["fetches_per_minute"], r["fetches_last_minute"]) for r in results] == [(16, 0)] * 3


def test_results_depend_on_the_seed_and_not_on_the_number_of_threads(larderfs):
    def output(seed, jobs):
        return rows(
            larderfs,
            *TINY,
            "--repeats",
            "3",
            "--seed",
            seed,
            "--jobs",
            jobs,
            "--columns",
            "fetches_per_minute",
        )

    assert output("5", "1") == output("5", "4") != output("6", "1")


def test_the_three_formats_agree_on_a_sweep(larderfs):
    sweep = [
        *TINY,
        "--policy",
        "lru,pbc",
        "--zipf",
        "0:1:0.5",
        "--repeats",
        "2",
        "--relative-to",
        "lru",
    ]
    objects = rows(larderfs, *sweep)
    lines = list(csv.DictReader(larderfs.run(*sweep, "--format", "csv").stdout.splitlines()))
    table = larderfs.run(*sweep).stdout.splitlines()
    assert [(o["policy"], o["zipf"]) for o in objects] == [
        (p, z) for z in (0, 0.5, 1) for p in ("lru", "pbc")
    ]
    assert [list(o) for o in objects] == [list(line) for line in lines]
    for row, line, text in zip(objects, lines, table[1:], strict=True):
        assert float(line["fetches_per_minute"]) == row["fetches_per_minute"]
        assert f"{row['fetches_per_minute']:.0f} ±{row['fetches_per_minute_ci95']:.0f}" in text
    lru, pbc = objects[:2]
    assert pbc["fetches_per_minute_relative"] == pytest.approx(
        pbc["fetches_per_minute"] / lru["fetches_per_minute"]
    )


@pytest.mark.parametrize("sweep", [[], ["--zipf", "0,1", "--repeats", "2"]])
def test_plots_are_written_whatever_the_files_name(larderfs, scratch, sweep):
    name = "a \"b' `c` $(d)\n"
    for ending in ("svg", "png"):
        larderfs.run(*TINY, *sweep, "--plot", scratch / f"{name}.{ending}")
    assert (scratch / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    words = {
        text.strip() for text in ElementTree.parse(scratch / f"{name}.svg").getroot().itertext()
    }
    # Some viewers refuse a picture with a shape scaled to nothing.
    assert "scale(0.00)" not in (scratch / f"{name}.svg").read_text()
    assert {"lru", "pbc", "fetches in the last minute"} <= words


@pytest.mark.parametrize(
    "arguments, named",
    [
        (["--policy", "lru,fifo"], "fifo"),
        (["--zipf", "-1"], "--zipf"),
        (["--minutes", "1.5"], "--minutes"),
        (["--cache-size", "1K"], "--cache-size"),
        (["--bitrate", "fast"], "--bitrate"),
        (["--repeats", "0"], "--repeats"),
        (["--format", "xml"], "xml"),
        (["--columns", "nothing"], "nothing"),
        (["--relative-to", "arc"], "arc"),
        (["--plot", "a.pdf"], ".svg"),
        (["--plot", "/missing/a.svg"], "/missing"),
        (["--no-such", "1"], "--no-such"),
        (["--titles"], "--titles"),
        (["extra"], "extra"),
        (["--titles", "1:999:1", "--minutes", "1:999:1"], "runs"),
    ],
)
def test_a_bad_flag_is_named_before_anything_runs(larderfs, arguments, named):
    result = larderfs.run("sim", "stream", *arguments, check=False)
    assert (result.returncode, result.stdout) == (2, "")
    assert named in result.stderr and len(result.stderr.splitlines()) == 1


def test_a_missing_gnuplot_is_named(program, scratch):
    result = run(
        program, *TINY, "--plot", scratch / "a.svg", env=environment(PATH=str(scratch)), check=False
    )
    assert result.returncode == 2 and "gnuplot" in result.stderr


def test_a_terminal_gets_a_progress_bar(program):
    ours, theirs = pty.openpty()
    with subprocess.Popen(
        [program, "sim", "stream", "--repeats", "1000"], stderr=theirs, stdout=subprocess.DEVNULL
    ) as sim:
        os.close(theirs)
        shown = b""
        with suppress(OSError):
            while b"of 3000 runs" not in shown:
                shown += os.read(ours, 4096)
        sim.kill()
    os.close(ours)
    assert re.search(rb"\[[# ]{20}\] +\d+% \d+ of 3000 runs", shown)


def test_the_manual_lists_every_flag_of_every_experiment(larderfs):
    page = Path(__file__).resolve().parents[2] / "man/larderfs-sim.1"
    text = re.sub(".\b", "", run("mandoc", "-Tascii", page).stdout)
    common, *sections = re.split(r"^   sim (?=\w+)", text, flags=re.MULTILINE)
    described = {section.split()[0]: section for section in sections}
    names = re.findall(r"^  (\w+) ", larderfs.run("sim", "--help").stdout, re.MULTILINE)
    assert sorted(names) == sorted(described)
    for name in names:
        flags = set(
            re.findall(r"^  (--[\w-]+)", larderfs.run("sim", name, "--help").stdout, re.MULTILINE)
        )
        assert flags - set(re.findall(r"--[\w-]+", common + described[name])) == set(), name


def test_a_link_too_slow_for_one_block_a_minute_serves_nobody(larderfs):
    flags = ["--minutes", "3", "--titles", "1", "--title-size", "10M", "--policy", "lru"]
    table = larderfs.run("sim", "stream", *flags, "--link", "1K,1M", "--format", "csv").stdout
    slow, ample = (float(row["max_clients"]) for row in csv.DictReader(table.splitlines()))
    assert slow == 0 < ample
