"""Mirrors: all at once under a manifest, and for failover without one."""

import os
from contextlib import closing

import pytest

from harness import KIB, MIB
from harness.origin import Reply, past_the_start
from harness.relay import Relay
from harness.signing import FAULTS, NAME, garble, sign, signed_files
from harness.trees import OLD, assert_eio, assert_reads, assert_same_tree, write_file


def healths(larderfs, mount):
    return [server["health"] for server in larderfs.peek(mount)["mirrors"]]


def test_a_file_comes_from_each_server_in_proportion_to_its_rate(
    larderfs, nginx, www, key, resources
):
    content = write_file(www / "file", 16 * MIB)
    sign(larderfs, www, key)
    links = [resources.enter_context(closing(Relay(nginx, 0.01, rate))) for rate in (20, 60)]
    mount = larderfs.mount(links[0].url, manifest_key=f"{key}.pub", mirror=links[1].url)
    assert_reads(mount / "file", content)
    slow, fast = larderfs.status(mount)["mirrors"]
    assert [slow["url"], fast["url"]] == [link.url for link in links]
    assert 1.5 * slow["bytes"] < fast["bytes"] < 8 * slow["bytes"]
    assert slow["bytes"] + fast["bytes"] < 1.05 * len(content)
    assert slow["bytes_per_s"] < fast["bytes_per_s"]
    assert f"Mirror       {links[1].url}: up" in larderfs.run("status", mount.path).stdout


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("faulty", [0, 1])
def test_a_bad_server_costs_no_error_and_is_passed_over(
    larderfs, origin, other, www, key, fault, faulty
):
    content = write_file(www / "file", 12 * MIB)
    sign(larderfs, www, key)
    servers = [origin, other]
    FAULTS[fault](servers[faulty])
    servers[1 - faulty].round_trip = 0.02
    mount = larderfs.mount(origin.url, manifest_key=f"{key}.pub", mirror=other.url)
    assert_reads(mount / "file", content)
    assert fault == "slow" or healths(larderfs, mount)[faulty] == fault
    assert 0 < len(servers[faulty].traffic().to("/file")) <= 12


def test_a_manifest_and_its_hashes_come_from_a_mirror_too(larderfs, nginx, www, key, dead_address):
    content = write_file(www / "file", MIB)
    sign(larderfs, www, key)
    mount = larderfs.mount(f"http://{dead_address}/", manifest_key=f"{key}.pub", mirror=nginx.url)
    assert_reads(mount / "file", content)
    mount.unmount()
    mount = larderfs.mount(f"http://{dead_address}/", manifest_key=f"{key}.pub", offline=True)
    assert_reads(mount / "file", content)


def test_a_half_copied_mirror_does_not_refuse_a_mount(larderfs, nginx, other, www, key):
    content = write_file(www / "file", MIB)
    sign(larderfs, www, key)
    mount = larderfs.mount(nginx.url, manifest_key=f"{key}.pub")
    larderfs.run("pin", mount.path)
    mount.unmount()
    nginx.stop()
    os.truncate(www / NAME, 100)
    mount = larderfs.mount(nginx.url, manifest_key=f"{key}.pub", mirror=other.url)
    assert_reads(mount / "file", content)


def test_hashes_that_trickle_are_asked_of_another_server(larderfs, origin, other, www, key):
    with open(www / "file", "wb") as file:
        file.truncate(256 * MIB)
    sign(larderfs, www, key)
    [hashes] = set(signed_files(www)) - {NAME}
    origin.hook(f"/{hashes}", lambda _, reply: setattr(reply, "drip", 1))
    mount = larderfs.mount(origin.url, manifest_key=f"{key}.pub", mirror=other.url)
    with open(mount / "file", "rb") as file:
        assert file.read(1) == b"\0"
    assert other.traffic().to(f"/{hashes}")


def test_no_server_with_the_right_bytes_is_an_error(larderfs, origin, other, www, key):
    write_file(www / "file", KIB)
    sign(larderfs, www, key)
    for server in (origin, other):
        server.hook("/file", garble)
    mount = larderfs.mount(origin.url, manifest_key=f"{key}.pub", mirror=other.url)
    assert_eio((mount / "file").read_bytes)


@pytest.mark.parametrize("signed", [False, True])
def test_the_mounted_hosts_secrets_never_go_to_a_mirror(
    larderfs, origin, other, www, key, scratch, signed
):
    content = write_file(www / "file", MIB)
    sign(larderfs, www, key)
    (scratch / "headers").write_text("X-Key: s3cret\n")
    (scratch / ".netrc").write_text("default login me password s3cret\n")
    origin.hook(None, lambda _, reply: reply.headers.update({"Set-Cookie": "id=s3cret"}))
    origin.hook("/file", lambda *_: Reply(200, reset=True))
    mount = larderfs.mount(
        origin.url.replace("//", "//me:s3cret@") + "?token=s3cret",
        mirror=other.url,
        header_file=scratch / "headers",
        auth="basic",
        manifest_key=f"{key}.pub" if signed else None,
    )
    assert_reads(mount / "file", content)
    assert other.traffic() and "s3cret" not in repr(other.traffic())
    assert not any("authorization" in request.headers for request in other.traffic())


def test_a_mirrors_url_holds_no_secret(larderfs, origin):
    line = larderfs.refusal(origin.url, status=2, mirror="http://me:s3cret@127.0.0.1/")
    assert "netrc" in line and "s3cret" not in line


def test_without_a_manifest_a_mirror_is_only_for_failover(larderfs, nginx, serve, www):
    for name in ("first", "later/second"):
        write_file(www / name, 3 * MIB)
    apache = serve("apache-plain")
    mount = larderfs.mount(nginx.url, mirror=apache.url, ttl=0)
    assert_reads(mount / "first", (www / "first").read_bytes())
    assert apache.traffic() == []
    nginx.stop()
    assert_same_tree(mount.path, www)
    assert apache.traffic().downloaded() == 3 * MIB
    assert healths(larderfs, mount)[0] != "up"


@pytest.mark.parametrize("same", [True, False])
def test_a_failover_in_the_middle_of_a_file_never_mixes_versions(
    larderfs, origin, serve, www, same
):
    content = write_file(www / "file", 6 * MIB)
    mount = larderfs.mount(origin.url, mirror=serve("nginx").url)
    with open(mount / "file", "rb", buffering=0) as file:
        origin.hook("/file", lambda *_: Reply(200, reset=True), past_the_start)
        assert file.read(KIB) == content[:KIB]
        if same:
            assert file.read() == content[KIB:]
        else:
            write_file(www / "file", 6 * MIB, version=1, mtime=OLD)
            with pytest.raises(OSError):
                os.pread(file.fileno(), KIB, 5 * MIB)


def test_a_mirror_that_lags_takes_no_pin_away(larderfs, nginx, other, www, scratch):
    files = {name: write_file(www / "kept" / name, KIB, version=1) for name in ("a", "b")}
    other.root = scratch / "behind"
    write_file(other.root / "kept/a", 2 * KIB)
    mount = larderfs.mount(nginx.url, mirror=other.url, ttl=0)
    larderfs.run("pin", mount / "kept")
    nginx.stop()
    for name, content in files.items():
        assert_reads(mount / "kept" / name, content)
    assert larderfs.run("pin", mount / "kept", check=False).returncode == 1
    assert other.traffic() and not other.traffic().downloaded()
