"""The usage text and the manual."""

import re
from pathlib import Path

import pytest

from harness.processes import run
from harness.trees import assert_same_tree, write_file

MANUALS = list(Path(__file__).resolve().parents[2].glob("man/larderfs*.1"))


def test_the_manual_lists_every_option_in_the_help(larderfs):
    options = set(re.findall(r"^    ([a-z]\w*)", larderfs.run("--help").stdout, re.MULTILINE))
    assert options >= {"cache_dir", "cache_size", "ttl", "policy"}
    options |= set(re.findall(r"^  (--\w+)", larderfs.run("cast", "--help").stdout, re.MULTILINE))
    text = re.sub(".\b", "", run("mandoc", "-Tascii", *MANUALS).stdout)  # bold is overstruck
    assert options - set(re.findall(r"^ +([\w-]+)", text, re.MULTILINE)) == set()


@pytest.mark.parametrize(
    "arguments",
    [
        [],
        ["{url}"],
        ["{url}", "{at}", "extra"],
        ["--no-such-flag", "{url}", "{at}"],
        ["{url}", "{at}", "-o"],
        ["status"],
    ],
    ids=" ".join,
)
def test_wrong_arguments_fail_with_a_message(larderfs, origin, arguments):
    words = [word.format(url=origin.url, at=larderfs.mountpoint) for word in arguments]
    result = larderfs.run(*words, check=False)
    assert result.returncode == 2
    assert "larderfs" in result.stderr
    assert origin.connections == []


def test_options_are_accepted_at_the_ends_of_their_ranges(larderfs, nginx, www):
    write_file(www / "file", 100)
    mount = larderfs.mount(
        nginx.url,
        cache_size="1M",
        ttl=0,
        policy="pnorm",
        pnorm_form="or",
        pnorm_p="inf",
        pnorm_size_weight=1,
        pnorm_refill="no",
        max_connections=1,
        timeout=600,
        debug=True,
    )
    assert_same_tree(mount.path, www)
