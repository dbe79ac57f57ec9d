"""larderfs sim push: short seeded runs that keep the paper's orderings."""

import csv

import pytest


def simulate(larderfs, flags, slots=100000):
    output = larderfs.run(
        "sim", "push", "--format=csv", "--jobs=1", f"--slots={slots}", *flags.split()
    ).stdout
    return list(csv.DictReader(output.splitlines()))


def responses(larderfs, flags, by="policy", **options):
    return {row[by]: float(row["mean_response"]) for row in simulate(larderfs, flags, **options)}


def test_rib_pt_halves_the_wait_and_looking_further_saves_more(larderfs):
    wait = responses(larderfs, "")
    assert wait["rib-pt"] < 0.6 * min(wait["pix"], wait["pt"], wait["cb-pt"])
    assert wait["rib-pt2"] < 0.8 * wait["rib-pt"]


def test_rib_pt_gains_from_longer_think_times(larderfs):
    wait = responses(larderfs, "--policy rib-pt --think 50,150,400", by="think")
    assert wait["50"] > wait["150"] > wait["400"]


def test_a_large_cache_and_a_quick_reader_defeat_rib_pt_but_not_rib_pt2(larderfs):
    wait = responses(larderfs, "--policy pt,rib-pt,rib-pt2 --cache 400 --think 50", slots=50000)
    assert wait["rib-pt2"] < wait["pt"] < wait["rib-pt"]


def test_with_no_cache_every_policy_waits_half_a_period(larderfs):
    (wait,) = set(responses(larderfs, "--cache 0 --items 100", slots=50000).values())
    assert wait == pytest.approx(50, rel=0.15)


def test_a_cache_of_everything_never_misses_once_it_has_filled(larderfs):
    wait = responses(larderfs, "--cache 20 --items 20 --end 0.000001 --start 0.00001", slots=200000)
    assert set(wait.values()) == {0}


def test_the_seed_decides_the_result(larderfs):
    first, again, other = (simulate(larderfs, f"--items 150 --seed {n}", 5000) for n in (1, 1, 2))
    assert first == again
    assert [row["mean_response"] for row in first] != [row["mean_response"] for row in other]


@pytest.mark.parametrize(
    "flags, cause",
    [
        ("--think 39", "could be negative"),
        ("--items 9", "a group needs two items"),
        ("--items 2001", "--items"),
        ("--policy lru", "rib-pt2"),
    ],
)
def test_nonsense_is_refused(larderfs, flags, cause):
    result = larderfs.run("sim", "push", *flags.split(), check=False)
    assert result.returncode == 2
    assert cause in result.stderr
