"""Mounting by a signed manifest: writing it, trusting it, and reusing blocks."""

import os
import re
import shutil
import threading
from contextlib import suppress

import pytest

from harness import BLOCK, KIB, MIB
from harness.origin import Reply
from harness.signing import NAME, UPDATES, in_place, patch, sign, signed_files
from harness.trees import (
    OLD,
    assert_eio,
    assert_reads,
    describe,
    digest,
    make_awkward_tree,
    walk,
    write_file,
    write_files,
)
from harness.waiting import wait_until


def own_tree(www):
    return {name: facts for name, facts in describe(www).items() if "larderfs-manifest" not in name}


@pytest.mark.parametrize("kind", ["nginx-bare", "apache-bare"])
def test_a_server_with_no_index_is_mounted_in_one_request(larderfs, serve, www, key, kind):
    make_awkward_tree(www)
    (www / "size-1").chmod(0o755)
    before = describe(www)
    sign(larderfs, www, key)
    assert own_tree(www) == before
    server = serve(kind)
    assert "HTTP 40" in larderfs.refusal(server.url)
    server.forget()
    mount = larderfs.mount(server.url, manifest_key=f"{key}.pub")
    shown = dict(walk(mount.path))
    assert [request.path for request in server.traffic()] == [f"/{NAME}"]
    assert {name for name, facts in shown.items() if facts.st_mode == 0o100555} == {"size-1"}
    assert shown["size-1234"].st_mtime == OLD
    assert describe(mount.path) == before
    hashes = [request for request in server.traffic() if "manifest-" in request.path]
    assert [request.status for request in hashes] == [206] * 4
    assert sum(request.body_bytes for request in hashes) == 16 * (2 + 4 + 5 + 17)


@pytest.mark.parametrize("kind", ["nginx-bare", "apache-bare"])
def test_one_conditional_request_confirms_every_file_and_pin(larderfs, serve, www, key, kind):
    for folder in ("a", "b/c"):
        write_files(www / folder, 5, 100 * KIB)
    sign(larderfs, www, key, age=5)
    server = serve(kind)
    mount = larderfs.mount(server.url, manifest_key=f"{key}.pub")
    larderfs.run("pin", mount / "a")
    assert describe(mount.path) == own_tree(www)
    mount.unmount()
    server.forget()
    mount = larderfs.mount(server.url, manifest_key=f"{key}.pub")
    assert describe(mount.path) == own_tree(www)
    assert [request.status for request in server.traffic()] == [304]
    for command in ("pin", "refresh"):
        server.forget()
        larderfs.run(command, mount.path)
        assert [request.status for request in server.traffic()] == [304], command


def test_a_second_run_hashes_only_what_changed(larderfs, www, key):
    def hashed():
        return re.search(r"(\w+) .* serial (\d+).* hashed (\d+)", sign(larderfs, www, key)).groups()

    write_files(www / "old", 5, 200 * KIB)
    _, first, count = hashed()
    assert count == "5" and hashed() == ("Kept", first, "0")
    write_file(www / "old/file001", 200 * KIB, version=1, mtime=OLD)
    (www / "old").rename(www / "new")
    verb, second, count = hashed()
    assert (verb, count) == ("Wrote", "1") and int(second) > int(first)
    write_file(www / "more", KIB)
    third = hashed()[1]
    kept = {f"larderfs-manifest-{serial}.bin" for serial in (second, third)}
    assert set(signed_files(www)) == {NAME, *kept}


def test_what_cannot_be_signed_is_refused_with_its_cause(larderfs, www, key, scratch):
    shutil.copy(key, www / "key")
    for folder, given, cause in (
        (www, www / "key", "holds"),
        (www, f"{key}.pub", "public key"),
        (scratch / "nowhere", key, "No such file"),
    ):
        result = larderfs.run("manifest", folder, "--key", given, check=False)
        assert result.returncode == 1 and cause in result.stderr
    assert not signed_files(www)


def test_a_mount_is_refused_without_a_good_signature(larderfs, nginx, www, key, scratch):
    write_file(www / "file", KIB)
    assert "larderfs manifest" in larderfs.refusal(nginx.url, manifest_key=f"{key}.pub")
    larderfs.run("keygen", "manifest", scratch / "other")
    sign(larderfs, www, key)
    assert "signature" in larderfs.refusal(nginx.url, manifest_key=scratch / "other.pub")
    larderfs.mount(nginx.url, manifest_key=f"{key}.pub").unmount()
    good = (www / NAME).read_bytes()
    (www / NAME).write_bytes(good[:20] + bytes([good[20] ^ 1]) + good[21:])
    os.utime(www / NAME, (OLD, OLD))
    assert "signature" in larderfs.refusal(nginx.url, manifest_key=f"{key}.pub")


@pytest.mark.parametrize("fault", ["serial", "signature"])
def test_an_older_or_forged_manifest_is_ignored_and_reported(
    larderfs, nginx, www, key, scratch, fault
):
    write_file(www / "old", KIB)
    sign(larderfs, www, key)
    older = (www / NAME).read_bytes()
    content = write_file(www / "new", 100 * KIB)
    sign(larderfs, www, key)
    mount = larderfs.mount(nginx.url, manifest_key=f"{key}.pub", ttl=0)
    (www / NAME).write_bytes(older if fault == "serial" else older[:-1] + bytes([older[-1] ^ 1]))
    if fault == "serial":
        mount.unmount()
        mount = larderfs.mount(nginx.url, manifest_key=f"{key}.pub", ttl=0)
    assert_reads(mount / "new", content)
    assert fault in larderfs.status(mount)["manifest"]["trouble"]
    assert fault in larderfs.run("status", mount.path).stdout and fault in larderfs.log()
    assert larderfs.run("refresh", mount.path, check=False).returncode == 1
    assert len([r for r in nginx.traffic().to(f"/{NAME}") if r.status == 200]) == 2


@pytest.mark.parametrize("size", [KIB, 3 * MIB])
@pytest.mark.parametrize("change", ["bytes", "size", "gone"])
def test_a_file_that_disagrees_is_an_error_until_a_newer_manifest_has_it(
    larderfs, nginx, www, key, size, change
):
    write_file(www / "file", size)
    sign(larderfs, www, key)
    mount = larderfs.mount(nginx.url, manifest_key=f"{key}.pub")
    content = write_file(www / "file", size + (change == "size"), version=1, mtime=OLD)
    if change == "gone":
        (www / "file").unlink()
    assert_eio((mount / "file").read_bytes)
    assert "/file: it disagrees with the signed manifest" in larderfs.status(mount)["trouble"]
    assert len(nginx.traffic()) < 40
    sign(larderfs, www, key)
    if change == "gone":
        with pytest.raises(FileNotFoundError):
            (mount / "file").read_bytes()
    else:
        assert_reads(mount / "file", content)


def test_a_proxys_wrong_copy_is_passed_by(larderfs, origin, www, key):
    def spoil(request, reply):
        reply.body = bytes(len(reply.body))

    content = write_file(www / "file", MIB)
    sign(larderfs, www, key)
    for name in {"file", *signed_files(www)} - {NAME}:
        origin.hook(f"/{name}", spoil, lambda r: "max-age=0" not in r.headers["cache-control"])
    assert_reads(larderfs.mount(origin.url, manifest_key=f"{key}.pub") / "file", content)


def test_wrong_hashes_are_not_used(larderfs, origin, www, key):
    write_file(www / "file", MIB)
    sign(larderfs, www, key)
    [hashes] = set(signed_files(www)) - {NAME}
    patch(www / hashes, 0, 16)
    assert_eio((larderfs.mount(origin.url, manifest_key=f"{key}.pub") / "file").read_bytes)
    assert not origin.traffic().to("/file")


def test_a_server_without_ranges_will_do(larderfs, serve, www, key):
    write_files(www, 3, 2 * MIB)
    sign(larderfs, www, key)
    mount = larderfs.mount(serve("python").url, manifest_key=f"{key}.pub")
    assert describe(mount.path) == own_tree(www)


def test_a_huge_files_hashes_are_fetched_by_the_page(larderfs, nginx, www, key):
    with open(www / "disk.img", "wb") as file:
        file.seek(600 * MIB)
        file.write(b"end")
    sign(larderfs, www, key)
    with open(larderfs.mount(nginx.url, manifest_key=f"{key}.pub") / "disk.img", "rb") as file:
        assert os.pread(file.fileno(), 4, 600 * MIB - 1) == b"\0end"
    pages = [request.body_bytes for request in nginx.traffic() if "manifest-" in request.path]
    assert pages == [16 * 4096, 16 * (9601 - 2 * 4096)]


@pytest.mark.parametrize("held", ["cached", "remounted", "pinned"])
@pytest.mark.parametrize("change", UPDATES)
def test_an_update_costs_only_its_new_blocks(larderfs, nginx, www, key, change, held):
    content = write_file(www / "dir/file", 16 * MIB)
    sign(larderfs, www, key)
    mount = larderfs.mount(nginx.url, manifest_key=f"{key}.pub")
    if held == "pinned":
        larderfs.run("pin", mount / "dir")
    assert_reads(mount / "dir/file", content)
    name = change(www)
    sign(larderfs, www, key)
    nginx.forget()
    if held == "remounted":
        mount.unmount()
        mount = larderfs.mount(nginx.url, manifest_key=f"{key}.pub")
    else:
        larderfs.run("pin" if held == "pinned" else "refresh", mount / "dir")
    if held == "pinned":
        mount.unmount()
        mount = larderfs.mount(nginx.url, manifest_key=f"{key}.pub", offline=True)
    assert_reads(mount / name, (www / name).read_bytes())
    assert nginx.traffic().downloaded() < 0.02 * len(content)
    if name == "dir/file":
        wait_until(lambda: larderfs.peek(mount)["objects"] == 1, "the old version to go")
    mount.unmount()
    larderfs.run("check", mount.cache_dir)


def test_an_update_keeps_within_a_cache_that_cannot_hold_both(larderfs, nginx, www, key):
    write_file(www / "dir/file", 16 * MIB)
    sign(larderfs, www, key)
    mount = larderfs.mount(nginx.url, manifest_key=f"{key}.pub", cache_size="24M", ttl=0)
    (mount / "dir/file").read_bytes()
    in_place(www)
    sign(larderfs, www, key)
    assert_reads(mount / "dir/file", (www / "dir/file").read_bytes())
    assert larderfs.status(mount)["used_bytes"] <= 24 * MIB


@pytest.mark.parametrize("pinned", [False, True])
def test_what_was_cached_before_is_kept_if_its_hashes_agree(larderfs, nginx, www, key, pinned):
    files = write_files(www, 3, MIB) | {"small": write_file(www / "small", KIB)}
    mount = larderfs.mount(nginx.url)
    if pinned:
        larderfs.run("pin", mount.path)
    describe(mount.path)
    mount.unmount()
    files["file001"] = patch(www / "file001", 3 * BLOCK, 1)
    os.utime(www / "file001", (OLD, OLD))
    sign(larderfs, www, key)
    nginx.forget()
    mount = larderfs.mount(nginx.url, manifest_key=f"{key}.pub")
    for name, content in files.items():
        assert_reads(mount / name, content)
    wanted = [request for request in nginx.traffic() if "manifest" not in request.path]
    assert [(request.path, request.body_bytes) for request in wanted] == [("/file001", BLOCK)]


@pytest.mark.parametrize("pinned", [False, True])
def test_a_copy_from_before_is_never_read_unchecked(larderfs, nginx, www, key, pinned):
    """The cache has no room for the pin's new version beside the old."""
    write_file(www / "file", 16 * MIB)
    mount = larderfs.mount(nginx.url, cache_size="24M")
    larderfs.run("pin" if pinned else "fetch", mount.path)
    mount.unmount()
    content = write_file(www / "file", 16 * MIB, version=1, mtime=OLD)
    sign(larderfs, www, key)
    options = {"manifest_key": f"{key}.pub", "cache_size": "24M"}
    larderfs.mount(nginx.url, **options).unmount()
    mount = larderfs.mount(nginx.url, offline=True, **options)
    assert_eio((mount / "file").read_bytes)
    larderfs.run("set", mount.path, "offline=no")
    assert_reads(mount / "file", content)


def test_a_block_is_found_while_any_copy_of_it_is_cached(larderfs, nginx, www, key):
    content = os.urandom(2 * MIB) + bytes(6 * MIB)
    for name in "abc":
        (www / name).write_bytes(content)
    sign(larderfs, www, key)
    mount = larderfs.mount(nginx.url, manifest_key=f"{key}.pub")
    larderfs.run("pin", mount / "a")
    nginx.forget()
    for name in "bc":
        assert_reads(mount / name, content)
        larderfs.run("evict", mount / name)
    assert nginx.traffic() == []


def test_a_refusal_is_no_disagreement(larderfs, origin, www, key):
    write_file(www / "file", MIB)
    sign(larderfs, www, key)
    origin.fail("/file", 403)
    with pytest.raises(PermissionError):
        (larderfs.mount(origin.url, manifest_key=f"{key}.pub") / "file").read_bytes()


@pytest.mark.parametrize("same", [True, False])
def test_a_broadcast_counts_only_where_it_agrees(larderfs, lan, lan_nginx, www, key, scratch, same):
    content = write_file(www / "file", MIB)
    write_file(scratch / "air/file", MIB, version=0 if same else 1, mtime=OLD)
    sign(larderfs, www, key)
    group, url = "239.255.76.1:7600", lan_nginx.url
    with lan.host():
        larderfs.start(
            "cast", scratch / "air", "--as", url, "--group", group, "--iface", "eth0", "--key", key
        )
        keys = {"manifest_key": f"{key}.pub", "receive_key": f"{key}.pub"}
        mount = larderfs.mount(url, receive=group, iface="eth0", **keys)
    wait_until(lambda: larderfs.peek(mount)["broadcast"]["received_bytes"] >= MIB, "a cycle")
    assert_reads(mount / "file", content)
    assert bool(lan_nginx.traffic().to("/file")) != same


def test_a_saved_manifest_lists_the_whole_tree_with_no_server(larderfs, nginx, www, key):
    content = write_file(www / "read", MIB)
    write_file(www / "never/opened/file", KIB)
    sign(larderfs, www, key)
    mount = larderfs.mount(nginx.url, manifest_key=f"{key}.pub")
    assert_reads(mount / "read", content)
    write_file(www / "read", MIB + 1, version=1)
    sign(larderfs, www, key)
    mount.unmount()
    larderfs.mount(nginx.url, manifest_key=f"{key}.pub").unmount()
    nginx.stop()
    mount = larderfs.mount(nginx.url, manifest_key=f"{key}.pub")
    assert os.listdir(mount / "never/opened") == ["file"]
    for _ in range(2):
        assert_reads(mount / "read", content)
    assert_eio((mount / "never/opened/file").read_bytes)


def test_a_reader_in_the_middle_of_updates_gets_whole_versions(larderfs, nginx, www, key):
    versions = [write_file(www / "file", 300 * KIB)]
    sign(larderfs, www, key)
    mount = larderfs.mount(nginx.url, manifest_key=f"{key}.pub", ttl=0)

    def publish():
        for number in range(1, 13):
            versions.append(write_file(www / "next", 300 * KIB + number % 2, number))
            (www / "next").replace(www / "file")
            sign(larderfs, www, key)

    publisher, seen = threading.Thread(target=publish), set()
    publisher.start()
    while publisher.is_alive():
        with suppress(OSError):
            seen.add(digest((mount / "file").read_bytes()))
    assert_reads(mount / "file", versions[-1])
    assert seen <= set(map(digest, versions)) and "signature" not in larderfs.log()


def test_a_peers_blocks_are_checked_too(larderfs, nginx, www, key, scratch, dead_address):
    """The peer has both files from before the manifest, and one has since changed unseen."""
    files = write_files(www, 2, MIB)
    larderfs.run("keygen", "peer", scratch / "group")
    group = {"peer_key": scratch / "group"}
    old = larderfs.mount(
        nginx.url, scratch / "a", cache_dir=scratch / "a-cache", peer_listen=dead_address, **group
    )
    describe(old.path)
    files["file001"] = write_file(www / "file001", MIB, version=1, mtime=OLD)
    sign(larderfs, www, key)
    listen = dead_address.replace("127.0.0.1", "127.0.0.2")
    mount = larderfs.mount(
        nginx.url, manifest_key=f"{key}.pub", peers=dead_address, peer_listen=listen, **group
    )
    wait_until(lambda: larderfs.peek(mount)["peers"]["neighbours"], "the peers to meet")
    for name, content in files.items():
        assert_reads(mount / name, content)


def test_a_manifest_beyond_its_limit_is_refused(larderfs, origin, key):
    origin.hook(f"/{NAME}", lambda *_: Reply(200, {"Content-Length": 257 * MIB}, b"LFM" * 9999))
    assert "over 256 MiB" in larderfs.refusal(origin.url, manifest_key=f"{key}.pub")
