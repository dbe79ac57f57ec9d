"""Buckets: listings, awkward keys, detection and S3's errors."""

import os
import random
import re
import time

import pytest

from harness import KIB, MIB
from harness.bucket import (
    KEY,
    NAME,
    document,
    element,
    etag,
    failure,
    files_of,
    mount_bucket,
)
from harness.origin import Reply
from harness.processes import run
from harness.signing import sign
from harness.trees import assert_eio, assert_reads, walk, write_files
from harness.waiting import wait_until


@pytest.fixture(autouse=True)
def signed(larderfs):
    larderfs.export(**KEY)


def random_keys(chance, count):
    letters = "ab +%?&=#~*'\"<;:@é雪!-.0"
    names = ["n" + "".join(chance.choices(letters, k=chance.randint(0, 4))) for _ in range(8)]
    keys = {"/".join(chance.choices(names, k=chance.randint(1, 4))) for _ in range(count)}
    return {key: chance.randbytes(chance.randrange(50)) for key in sorted(keys)}


@pytest.mark.parametrize("seed", range(8))
def test_any_keys_in_any_pages_are_listed_and_signed_as_botocore_would(larderfs, bucket, seed):
    chance = random.Random(seed)
    prefix = chance.choice(["", "p q+/", "é/%41/"])
    keys = random_keys(chance, 60)
    bucket.objects = {prefix + key: content for key, content in keys.items()}
    bucket.encodes, bucket.has_tokens = seed % 2, seed % 4 != 3
    bucket.page_size = lambda: chance.randint(0 if bucket.has_tokens else 1, 9)
    bucket.region = f"mars-{seed}"
    secret = bucket.secrets["AKIDFIRST"] = chance.randbytes(9 * seed + 1).hex()
    larderfs.export(AWS_SECRET_ACCESS_KEY=secret, AWS_SESSION_TOKEN="t/+=" * 200 * (seed % 3))
    mount = mount_bucket(larderfs, bucket, prefix)
    if seed >= 4:
        larderfs.run("pin", mount.path)
    files = {k: v for k, v in keys.items() if not any(key.startswith(f"{k}/") for key in keys)}
    assert files_of(mount.path) == files
    assert [request.status for request in bucket.traffic() if request.status >= 300] == [301]


@pytest.mark.parametrize("flat", [False, True])
def test_markers_and_keys_that_cannot_be_paths(larderfs, bucket, flat):
    bad = ["a//b", "./c", "a/../d", "a/" + "x" * 256, "/e", "a/nul\0/f", "both"]
    bucket.objects = dict.fromkeys([*bad, "hollow/", "both/in", "a/", "a/good"], b"1")
    mount = mount_bucket(larderfs, bucket, prefetch="yes" if flat else "no")
    if flat:
        larderfs.run("pin", mount.path)
    assert sorted(dict(walk(mount.path))) == ["a", "a/good", "both", "both/in", "hollow"]
    assert "cannot be a file" in larderfs.log()


def test_a_long_listing_costs_a_request_a_page_and_none_a_file(larderfs, bucket):
    bucket.objects = {f"{number:04}": b"1" * number for number in range(2500)}
    mount = mount_bucket(larderfs, bucket)
    assert run("ls", "-l", mount.path).stdout.count("2020") >= 2500
    assert len(bucket.traffic()) == 3
    assert os.stat(mount / "2499").st_size == 2499


@pytest.mark.parametrize("round_trip", [0, 0.02])
@pytest.mark.parametrize("walker", ["find", "pin"])
def test_a_walk_lists_flat(larderfs, bucket, walker, round_trip):
    bucket.objects = {f"top/{n // 200}/{n // 10}/{n}": b"" for n in range(2500)} | {"z/z": b""}
    bucket.round_trip = round_trip
    mount = mount_bucket(larderfs, bucket)
    if walker == "pin":
        larderfs.run("pin", mount / "top")
    assert run("find", mount / "top", "-type", "f").stdout.count("\n") == 2500
    flat = [asked["prefix"] for asked in bucket.listings() if "delimiter" not in asked]
    assert flat == ["top/"] * 3 and len(bucket.traffic()) <= 6


def test_a_shallow_walk_is_not_led_through_a_huge_bucket(larderfs, bucket):
    bucket.objects = {f"{n // 500}/deep/{n}": b"" for n in range(2000)}
    bucket.page_size = lambda: 10
    mount = mount_bucket(larderfs, bucket)
    assert run("find", mount.path, "-maxdepth", "2").stdout.count("\n") == 9
    assert len(bucket.traffic()) < 20


def test_keys_out_of_order_are_listed_folder_by_folder(larderfs, bucket):
    bucket.objects = {f"{n % 5}/{n}": b"1" for n in range(30)}
    bucket.arrange = lambda keys: sorted(keys, key=lambda key: etag(key.encode()))
    bucket.page_size = lambda: 7
    mount = mount_bucket(larderfs, bucket)
    larderfs.run("pin", mount.path)
    assert files_of(mount.path) == bucket.objects


def listing(*parts):
    return document(element("ListBucketResult", *parts))


MORE = element("IsTruncated", "true")
BAD_PAGES = {
    "loop": lambda: listing(MORE, element("NextContinuationToken", "1+/=")),
    "names no next page": lambda: listing(MORE),
    "another prefix": lambda: listing(element("Contents", element("Key", "else"))),
    "cut short": lambda: document("<ListBucketResult><Contents>"),
    "over 16384 bytes": lambda: listing(element("Name", "x" * 20000)),
    "InternalError": lambda: failure(200, "InternalError"),
    "HTTP 404": lambda: Reply(404),
    "not a bucket's listing": lambda: Reply(200, {"Content-Type": "text/html"}, b"<html>Log in"),
}


@pytest.mark.parametrize("cause", BAD_PAGES)
def test_a_bad_page_is_an_error_and_loses_no_pin(larderfs, bucket, scratch, cause):
    bucket.objects = {"top/a/1": b"1", "top/a/2": b"2", "top/b": b"3"}
    bucket.page_size = lambda: 1
    mount = mount_bucket(larderfs, bucket, "top", ttl=0)
    larderfs.run("pin", mount.path)
    bucket.hook(None, lambda *_: BAD_PAGES[cause](), lambda r: "continuation-token" in r.query)
    assert larderfs.run("pin", mount.path, check=False).returncode == 1
    assert files_of(mount.path) == {"a/1": b"1", "a/2": b"2", "b": b"3"}
    fresh = {"s3_endpoint": bucket.url, "cache_dir": scratch / "fresh"}
    mount.unmount()
    assert cause in larderfs.refusal(f"s3://{NAME}/top", **fresh)


def test_a_folder_goes_with_its_last_key(larderfs, bucket):
    bucket.objects = {"top/a/1": b"1"}
    assert "no key" in larderfs.refusal(f"s3://{NAME}/typo", s3_endpoint=bucket.url)
    mount = mount_bucket(larderfs, bucket, "top", ttl=0)
    assert os.listdir(mount / "a") == ["1"]
    bucket.objects = {}
    assert os.listdir(mount.path) == []


def test_every_range_is_bound_to_the_etag(larderfs, bucket):
    old = bucket.objects["file"] = os.urandom(8 * MIB)
    mount = mount_bucket(larderfs, bucket)
    with open(mount / "file", "rb", buffering=0) as file:
        assert os.pread(file.fileno(), KIB, 3 * MIB) == old[3 * MIB:][:KIB]
        later = [request for request in bucket.traffic().to(f"/{NAME}/file") if request.offset]
        assert later and {request.headers["if-match"] for request in later} == {etag(old)}
        new = bucket.objects["file"] = os.urandom(8 * MIB)
        with pytest.raises(OSError):
            os.pread(file.fileno(), KIB, 7 * MIB)
    assert_reads(mount / "file", new)


@pytest.mark.parametrize("path", ["", "top", "top/"])
@pytest.mark.parametrize("hosted", [False, True])
def test_a_plain_url_is_detected_and_sent_no_credentials(larderfs, bucket, hosted, path):
    bucket.objects = {"top/a/1": b"1", "top/b c/2": b"2", "top/unseen/3": b"3"}
    bucket.public = True
    root = f"http://{NAME}.localhost:{bucket.port}" if hosted else bucket.url + NAME
    url, top = f"{root}/{path}" if path else root, "" if path else "top/"
    mount = larderfs.mount(url)
    larderfs.run("pin", mount / f"{top}a")
    mount.unmount()
    bucket.forget()
    mount = larderfs.mount(url, ttl=0)
    assert files_of(mount / top) == {"a/1": b"1", "b c/2": b"2", "unseen/3": b"3"}
    assert not any("authorization" in request.headers for request in bucket.traffic())
    assert not [request for request in bucket.traffic() if request.path.endswith("/unseen/")]


def test_one_bad_reply_of_a_detected_bucket_takes_nothing_away(larderfs, bucket):
    bucket.public, bucket.objects = True, {"top/a/1": b"1"}
    mount = larderfs.mount(f"{bucket.url}{NAME}/top/", ttl=0)
    larderfs.run("pin", mount / "a")
    bucket.hook(None, lambda *_: Reply(404), lambda request: "a%2F" in request.query)
    assert_reads(mount / "a/1", b"1")


def test_an_object_mounts_without_leave_to_list(larderfs, bucket):
    bucket.objects = {"a/b": b"1"}
    bucket.hook(f"/{NAME}/", lambda *_: failure(403, "AccessDenied"))
    assert_reads(mount_bucket(larderfs, bucket, "a/b") / "b", b"1")


def test_an_overwrite_within_the_second_is_noticed(larderfs, bucket):
    bucket.objects, bucket.modified = {"a": b"1"}, int(time.time()) + 30
    mount = mount_bucket(larderfs, bucket, ttl=0.3)
    assert_reads(mount / "a", b"1")
    bucket.objects["a"] = b"2"
    wait_until(lambda: os.listdir(mount.path) and (mount / "a").read_bytes() == b"2", "the change")


def test_files_are_still_prefetched_after_a_flat_listing(larderfs, bucket):
    bucket.objects = {f"tree/{n}/a": b"1" for n in range(20)} | {f"{n:02}": b"2" for n in range(30)}
    bucket.round_trip = 0.03
    mount = mount_bucket(larderfs, bucket)
    run("find", mount / "tree")
    run("cat", *(mount / f"{n:02}" for n in range(30)))
    assert larderfs.right_guesses(mount) > 10


@pytest.mark.parametrize("by", ["endpoint", "config"])
def test_a_virtual_hosted_bucket(larderfs, bucket, scratch, by):
    bucket.objects = {"a/b": b"1"}
    host = "localhost" if by == "config" else f"{NAME}.localhost"
    (scratch / "config").write_text("[default]\ns3 =\n  addressing_style = virtual\n")
    larderfs.export(AWS_CONFIG_FILE=str(scratch / by))
    mount = larderfs.mount(f"s3://{NAME}", s3_endpoint=f"http://{host}:{bucket.port}")
    assert files_of(mount.path) == bucket.objects
    assert {request.path for request in bucket.traffic()} == {"/", "/a/b"}
    assert larderfs.status(mount)["url"] == f"s3://{NAME}"


def test_a_skewed_clock_gets_one_line_with_its_cause(larderfs, bucket):
    bucket.hook(None, lambda *_: failure(403, "RequestTimeTooSkewed", "Too large.\n\x9b2J"))
    line = larderfs.refusal(f"s3://{NAME}", s3_endpoint=bucket.url)
    assert "RequestTimeTooSkewed: Too large." in line and "\x9b" not in line


def test_an_archived_object_gets_one_line_with_its_cause(larderfs, bucket):
    bucket.objects = {"cold": bytes(MIB)}
    bucket.hook(f"/{NAME}/cold", lambda *_: failure(403, "InvalidObjectState", "In Glacier."))
    mount = mount_bucket(larderfs, bucket)
    assert_eio((mount / "cold").read_bytes)
    assert len(re.findall("cold.*InvalidObjectState: In Glacier", larderfs.log())) == 1
    assert "InvalidObjectState" in larderfs.status(mount)["trouble"]


def test_slow_down_is_retried(larderfs, bucket):
    bucket.objects = {"a/b": os.urandom(MIB)}
    seen = set()

    def is_new(request):
        return (mark := (request.query, request.offset)) not in seen and not seen.add(mark)

    bucket.hook(None, lambda *_: failure(503, "SlowDown"), is_new)
    assert files_of(mount_bucket(larderfs, bucket).path) == bucket.objects


def test_a_manifest_in_a_bucket(larderfs, bucket, www, key):
    files = write_files(www, 3, 200 * KIB)
    sign(larderfs, www, key)
    bucket.objects = {f"top/{name}": content for name, content in files_of(www).items()}
    assert files_of(mount_bucket(larderfs, bucket, "top", manifest_key=f"{key}.pub").path) == files
    assert bucket.listings() == []
