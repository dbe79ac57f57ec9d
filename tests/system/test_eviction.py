"""The size limit, and what each policy gives up to hold it."""

import os

import pytest

from harness import KIB, MIB
from harness.space import sample, watching_space
from harness.trees import assert_reads, assert_same_tree, digest, write_file, write_files

LIMIT = 4 * MIB


def read(mount, www, *names):
    for name in names:
        assert_reads(mount / name, (www / name).read_bytes())


def is_cached(mount, server, name):
    """Finds out by reading, which may evict: ask about the survivors first."""
    server.forget()
    read(mount, server.root, name)
    return server.traffic().downloaded() == 0


@pytest.mark.parametrize("policy", ["pnorm", "slru", "lru"])
def test_the_limit_holds_with_many_readers(larderfs, nginx, www, spawn, policy):
    folders = {f"d{n}": write_files(www / f"d{n}", 10, 50 * KIB + n * 100_001) for n in range(6)}
    mount = larderfs.mount(nginx.url, cache_size=LIMIT, policy=policy)
    with watching_space(mount) as samples:
        readers = {
            folder: spawn("cat", *(mount / folder / name for name in files))
            for folder, files in folders.items()
        }
        for folder, reader in readers.items():
            assert digest(reader.output()) == digest(b"".join(folders[folder].values()))
    assert LIMIT // 4 < max(samples) <= LIMIT


@pytest.mark.parametrize("kind", ["nginx", "python"])
@pytest.mark.parametrize("limit", [MIB, LIMIT])
def test_a_file_many_times_the_cache_reads_whole_within_the_limit(
    larderfs, serve, www, kind, limit
):
    content = write_file(www / "large", 8 * limit + 1)
    server = serve(kind)
    mount = larderfs.mount(server.url, cache_size=limit)
    with watching_space(mount) as samples:
        assert_reads(mount / "large", content)
    assert max(samples) <= limit
    if kind == "python":  # which ignores ranges, so that each GET costs the whole file
        assert len([r for r in server.traffic().to("/large") if r.method == "GET"]) <= 2
    else:
        assert server.traffic().downloaded() <= 2 * len(content)


def test_the_index_and_the_slack_of_tiny_files_count_towards_the_limit(larderfs, nginx, www):
    write_files(www, 400, 10)
    mount = larderfs.mount(nginx.url, cache_size=MIB)
    with watching_space(mount) as samples:
        assert_same_tree(mount.path, www)
    assert max(samples) <= MIB


def test_a_remount_with_a_lower_limit_shrinks_the_cache(larderfs, nginx, www):
    files = write_files(www, 24, 400 * KIB)
    mount = larderfs.mount(nginx.url, cache_size="32M")
    read(mount, www, *files)
    assert sample(mount) > 2 * LIMIT
    mount.unmount()
    mount = larderfs.mount(nginx.url, cache_size=LIMIT)
    assert sample(mount) <= LIMIT
    assert_same_tree(mount.path, www)


def test_an_open_file_is_not_evicted(larderfs, nginx, www):
    held = write_file(www / "held", 500 * KIB)
    others = write_files(www, 20, 500 * KIB)
    mount = larderfs.mount(nginx.url, cache_size=LIMIT, policy="lru")
    with open(mount / "held", "rb") as file:
        assert digest(file.read()) == digest(held)
        read(mount, www, *others)
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)  # empties the page cache
        assert is_cached(mount, nginx, "held")


@pytest.mark.parametrize(
    "options, kept, evicted",
    [
        pytest.param({}, ["large"], ["file000"], id="pnorm-keeps-the-large"),
        pytest.param({"pnorm_form": "or"}, ["large"], ["file000"], id="pnorm-or-keeps-the-large"),
        pytest.param(
            {"pnorm_size_weight": 0}, ["file059"], ["large"], id="weightless-ignores-size"
        ),
        pytest.param({"policy": "slru"}, ["small"], ["large"], id="slru-keeps-the-small"),
        pytest.param(
            {"policy": "lru"}, ["file030", "file059"], ["small", "large"], id="lru-keeps-the-recent"
        ),
    ],
)
def test_the_policy_chooses_the_victims(larderfs, nginx, www, options, kept, evicted):
    write_file(www / "small", 8 * KIB)
    write_file(www / "large", 3 * MIB)
    later = write_files(www, 60, 256 * KIB)
    mount = larderfs.mount(nginx.url, cache_size="16M", **options)
    read(mount, www, "small", "large", *later)
    mount.unmount()  # or the kernel's page cache could stand in for an evicted file
    mount = larderfs.mount(nginx.url, cache_size="16M", **options)
    assert [name for name in kept + evicted if is_cached(mount, nginx, name)] == kept


@pytest.mark.parametrize("policy", ["pnorm", "slru", "lru"])
def test_recency_survives_a_remount(larderfs, nginx, www, policy):
    files = list(write_files(www, 9, 2 * MIB))
    first, second = files[:2]
    for names in (files[:6] + [first], files[6:]):
        mount = larderfs.mount(nginx.url, cache_size="16M", policy=policy)
        read(mount, www, *names)
        mount.unmount()
    mount = larderfs.mount(nginx.url, cache_size="16M", policy=policy)
    assert is_cached(mount, nginx, first)
    assert not is_cached(mount, nginx, second)


def test_how_often_a_file_was_used_survives_a_remount(larderfs, nginx, www):
    files = write_files(www, 40, 200 * KIB)
    favourite, *others = files
    mount = larderfs.mount(nginx.url, cache_size="4M")
    assert larderfs.peek(mount)["policy"] == "pnorm-auto"
    for _ in range(10):
        assert_reads(mount / favourite, files[favourite])
    mount.unmount()
    mount = larderfs.mount(nginx.url, cache_size="4M")
    for name in others:
        assert_reads(mount / name, files[name])
    assert larderfs.peek(mount)["objects"] < len(files) / 2
    nginx.forget()
    assert_reads(mount / favourite, files[favourite])
    assert nginx.traffic().downloaded() == 0


@pytest.mark.parametrize("policy", ["pnorm-auto", "pnorm-or", "gdsf", "sieve", "s3-fifo"])
def test_every_policy_can_be_mounted_and_holds_the_limit(larderfs, nginx, www, policy):
    files = write_files(www, 30, 300 * KIB)
    mount = larderfs.mount(nginx.url, cache_size="3M", policy=policy)
    with watching_space(mount) as samples:
        for name in [*files, *list(files)[::3]]:
            assert_reads(mount / name, files[name])
    assert 2 * MIB < max(samples) <= 3 * MIB
    assert larderfs.peek(mount)["policy"] == policy


def test_a_pnorm_parameter_alone_selects_the_plain_policy(larderfs, nginx):
    assert larderfs.peek(larderfs.mount(nginx.url, pnorm_p=3))["policy"] == "pnorm"
