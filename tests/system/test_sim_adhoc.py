"""larderfs sim adhoc: the paper's orderings, on short seeded runs."""

import csv

import pytest

PLACEMENTS = ("saf", "dafn", "dcg")


def simulate(larderfs, flags, *keys):
    """Returns the measures of each row, by the values of the columns named in `keys`."""
    output = larderfs.run("sim", "adhoc", "--format", "csv", "--jobs", "1", *flags.split()).stdout
    return {
        tuple(row[key] for key in keys): {
            "success": float(row["success_ratio"]),
            "stale": float(row["stale_accesses"]),
            "reports": float(row["invalidation_traffic"]),
            "queries": float(row["access_traffic"]),
        }
        for row in csv.DictReader(output.splitlines())
    }


def test_the_six_policies_rank_as_in_the_paper(larderfs):
    rows = simulate(larderfs, "--steps 800", "placement", "invalidation")
    saf, dafn, dcg = (rows[placement, "ub"] for placement in PLACEMENTS)

    assert saf["success"] < dafn["success"] < dcg["success"]
    assert saf["stale"] < dafn["stale"] < dcg["stale"]
    assert saf["reports"] == dafn["reports"] == dcg["reports"]
    for placement in PLACEMENTS:
        ub, cr = rows[placement, "ub"], rows[placement, "cr"]
        assert cr["success"] == ub["success"]
        assert cr["stale"] < ub["stale"]
        assert cr["reports"] > ub["reports"]
        assert cr["queries"] < ub["queries"]


def sweep(larderfs, flag, low, high):
    flags = f"--steps 200 --placement dcg --invalidation cr --{flag} {low},{high}"
    return simulate(larderfs, flags, flag.replace("-", "_")).values()


def test_rarer_updates_raise_success_and_need_fewer_reports(larderfs):
    often, rarely = sweep(larderfs, "update-interval", 10, 300)

    assert rarely["success"] > often["success"]
    assert rarely["reports"] < often["reports"]


def test_a_long_range_reaches_every_original_at_a_cost_in_traffic(larderfs):
    short, long = sweep(larderfs, "range", 4, 19)

    assert short["success"] < 0.5 and long["success"] > 0.99
    assert long["stale"] < short["stale"]
    assert long["reports"] > short["reports"]
    assert long["queries"] > short["queries"]


def test_more_room_raises_both_success_and_stale_accesses(larderfs):
    little, much = sweep(larderfs, "cache", 1, 39)

    assert much["success"] > little["success"]
    assert much["stale"] > little["stale"]
    assert much["reports"] == little["reports"]


def test_a_short_ttl_saves_traffic_and_loses_accesses(larderfs):
    near, far = sweep(larderfs, "ttl", 1, 255)

    assert near["queries"] < far["queries"]
    assert near["success"] < far["success"]


def test_hosts_out_of_range_read_only_their_own_items(larderfs):
    flags = "--steps 10 --range 0 --access-rate 1 --access-slope 0 --sample 1 --placement saf"

    for row in simulate(larderfs, flags, "invalidation").values():
        assert row == {"success": 1 / 40, "stale": 0, "reports": 0, "queries": 0}


def test_the_seed_decides_the_result(larderfs):
    first, again, other = (
        simulate(larderfs, f"--steps 50 --placement dafn --seed {seed}", "invalidation")
        for seed in (5, 5, 6)
    )

    assert first == again != other


@pytest.mark.parametrize(
    "flags", ["--speed 51", "--access-rate 1", "--log-size 1000000", "--hosts 201", "--ttl 0"]
)
def test_a_bad_value_is_refused_by_name(larderfs, flags):
    result = larderfs.run("sim", "adhoc", *flags.split(), check=False)

    assert result.returncode == 2
    assert result.stderr.startswith(f"larderfs: {flags.split()[0]}")
    assert result.stdout == ""
