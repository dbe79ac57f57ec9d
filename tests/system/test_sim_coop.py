"""larderfs sim coop: the paper's orderings in a small world, and the limits of the flags."""

import csv

import pytest

SMALL = "--peers 60 --top-degree 25 --items 100 --cache 10 --download 2 --warm-up 5 --slots 4000"


def simulate(larderfs, flags, *keys):
    """The rows, by the values of the columns `keys`."""
    words = f"sim coop --jobs 1 --format csv {SMALL} {flags}".split()
    rows = csv.DictReader(larderfs.run(*words).stdout.splitlines())
    return {" ".join(row[key] for key in keys): row for row in rows}


def column(rows, name="mean_response"):
    return {key: float(row[name]) for key, row in rows.items()}


def test_cooperation_beats_pix_between_an_empty_cache_and_a_full_one(larderfs):
    response = column(simulate(larderfs, "--cache 0,5,10,40,100", "policy", "cache"))
    assert response["coop 0"] == response["pix 0"] == pytest.approx(50, rel=0.03)
    assert response["coop 100"] == response["pix 100"] == 0
    for cache in (5, 10, 40):
        assert response[f"coop {cache}"] < 0.7 * response[f"pix {cache}"]
    assert response["coop 5"] > response["coop 10"] > response["coop 40"]


def test_pix_waits_half_a_cycle_for_all_but_the_most_popular_items(larderfs):
    rows = simulate(larderfs, "--policy pix --slots 20000", "policy")
    weights = [rank**-0.8 for rank in range(1, 101)]
    missed = sum(weights[10:]) / sum(weights)
    assert column(rows)["pix"] == pytest.approx(50 * missed, rel=0.02)
    assert column(rows, "peer_share")["pix"] == 0


def test_cooperation_trades_local_hits_for_more_hits_at_peers(larderfs):
    rows = simulate(larderfs, "", "policy")
    local, peer, air = (column(rows, f"{name}_share") for name in ("local", "peer", "broadcast"))
    assert local["coop"] < local["pix"]
    assert air["coop"] < air["pix"] / 2
    assert local["coop"] + peer["coop"] + air["coop"] == pytest.approx(1, abs=0.002)


def test_a_wider_flood_buys_response_time_with_traffic(larderfs):
    rows = simulate(larderfs, "--policy coop --ttl 0,1,3", "ttl")
    response, traffic = column(rows), column(rows, "query_traffic")
    assert response["0"] > response["1"] > response["3"]
    assert 0 == traffic["0"] < traffic["1"] < traffic["3"]


def test_nobody_asks_a_peer_that_is_slower_than_the_broadcast(larderfs):
    rows = simulate(larderfs, "--download 100", "policy")
    assert column(rows, "query_traffic") == {"pix": 0, "coop": 0}
    assert column(rows)["coop"] == column(rows)["pix"]


def test_pix_wins_when_differing_tastes_already_spread_the_items(larderfs):
    response = column(simulate(larderfs, "--tastes 10", "policy"))
    assert response["pix"] < response["coop"]


def test_an_alpha_that_learns_stops_the_churn(larderfs):
    rows = simulate(larderfs, "--policy coop --alpha-from cached,prior", "alpha_from")
    replacements = column(rows, "replacements")
    assert replacements["prior"] < replacements["cached"] / 10


def test_the_seed_decides_the_result(larderfs):
    first, again, other = (
        column(simulate(larderfs, f"--slots 500 --seed {seed}", "policy")) for seed in (1, 1, 2)
    )
    assert first == again != other


def test_the_smallest_world_runs(larderfs):
    flags = "--peers 2 --top-degree 1 --items 1 --cache 0,1 --request-rate 1 --slots 1 --ttl 16"
    assert column(simulate(larderfs, f"--policy coop {flags}", "cache")) == {"0": 0.5, "1": 0}


@pytest.mark.parametrize(
    "flags, complaint",
    [
        ("--cache 1001", "--cache 1001: more than the 1000 items"),
        ("--peers 100", "--top-degree 100: too many links"),
        ("--tastes 501", "--tastes 501: more than"),
        ("--items 100000", "--peers times --items"),
        ("--slots 100000000", "--peers times --slots"),
        ("--ttl 17", "--ttl"),
    ],
)
def test_a_world_that_cannot_be_run_is_refused(larderfs, flags, complaint):
    result = larderfs.run("sim", "coop", *flags.split(), check=False)
    assert result.returncode == 2
    assert complaint in result.stderr
