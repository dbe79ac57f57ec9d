"""Where a bucket's credentials come from, how they are renewed, and where they never go."""

import json
import os
import sys
import time
from datetime import datetime, timedelta, timezone
from pathlib import Path

import pytest

from harness import MIB
from harness.bucket import KEY, NAME, files_of, mount_bucket
from harness.origin import Reply
from harness.trees import assert_eio, assert_reads
from harness.waiting import wait_until

SECRET = KEY["AWS_SECRET_ACCESS_KEY"]
PAIR = f"aws_access_key_id = AKIDFIRST\naws_secret_access_key = {SECRET}\n"
WRONG = "aws_access_key_id = AKIDNONE\naws_secret_access_key = s3cret\n"


@pytest.fixture
def aws(scratch):
    (scratch / ".aws").mkdir()
    return scratch / ".aws"


def signers(bucket):
    return {r.headers["authorization"].split("=")[1].split("/")[0] for r in bucket.traffic()}


@pytest.mark.parametrize(
    "credentials, config, variables, profile",
    [
        (f"# mine\r\n[default]\r\n{PAIR}", f"[default]\n{WRONG}", {}, None),
        ("", f"[work]\n{WRONG}[profile work]\n{PAIR}", {"AWS_PROFILE": "work"}, None),
        (f"[default]\n{WRONG}", "", KEY, None),
        (f"[work]\n{PAIR}", "", KEY | {"AWS_ACCESS_KEY_ID": "AKIDNONE"}, "work"),
    ],
)
def test_the_usual_places_in_the_usual_order(
    larderfs, bucket, aws, credentials, config, variables, profile
):
    (aws / "credentials").write_text(credentials)
    (aws / "config").write_text(config)
    larderfs.export(**variables)
    mount_bucket(larderfs, bucket, s3_profile=profile)
    assert signers(bucket) == {"AKIDFIRST"}


@pytest.mark.parametrize("by_services", [False, True])
def test_a_profile_names_its_endpoint(larderfs, bucket, aws, dead_address, by_services):
    dead = f"endpoint_url = http://{dead_address}"
    nested = f"sqs =\n  {dead}\ns3 =\n  endpoint_url = {bucket.url}\n"
    rest = f"services = mine\n[services mine]\n{nested}" if by_services else nested
    (aws / "config").write_text(f"[default]\n{PAIR}{dead}\n{rest}")
    larderfs.export(https_proxy=f"http://{dead_address}")  # in case no endpoint is found
    larderfs.mount(f"s3://{NAME}")
    assert signers(bucket) == {"AKIDFIRST"}


def test_with_no_key_requests_are_unsigned(larderfs, bucket, scratch):
    (scratch / ".netrc").write_text("default login me password s3cret\n")
    bucket.public, bucket.objects = True, {"a": b"1"}
    assert files_of(mount_bucket(larderfs, bucket, auth="basic").path) == bucket.objects
    assert not any("authorization" in request.headers for request in bucket.traffic())


@pytest.mark.parametrize(
    "config, url, cause",
    [
        ("", NAME, "no AWS profile is named work"),
        ("[profile work]\naws_secret_access_key = s3cret", NAME, "expected both"),
        ("[profile work]\ns3cret", NAME, "line 2"),
        ("[profile work]\nregion = a.b/", NAME, "bad region"),
        ("[profile work]\nsso_session = x", NAME, "credential_process"),
        ("[profile work]", f"me:s3cret@{NAME}", "no credentials"),
        ("[profile work]", f"{NAME}/a/../b", "prefix"),
    ],
)
def test_bad_settings_are_refused_with_their_cause(larderfs, bucket, aws, config, url, cause):
    (aws / "config").write_text(config)
    line = larderfs.refusal(f"s3://{url}", status=2, s3_endpoint=bucket.url, s3_profile="work")
    assert cause in line and "s3cret" not in line and bucket.traffic() == []


def issue(aws, bucket, identity, seconds=3600):
    """Has the profile's credential_process print this key from now on."""
    end = datetime.now(timezone.utc) + timedelta(seconds=seconds)
    bucket.secrets[identity] = f"s3cret{identity}"
    fields = {"Version": 1, "AccessKeyId": identity, "SecretAccessKey": f"s3cret{identity}"}
    fields |= {"SessionToken": "s3cret" * 300, "Expiration": end.isoformat()}
    (aws / "next").write_text(json.dumps(fields))
    (aws / "next").replace(aws / "$my key;")
    (aws / "config").write_text(f'[default]\ncredential_process = cat "{aws}/$my "key\\;\n')


def test_a_process_is_run_again_before_its_key_expires(larderfs, bucket, aws):
    issue(aws, bucket, "ONE", seconds=300)
    mount = mount_bucket(larderfs, bucket, ttl=0)
    issue(aws, bucket, "TWO", seconds=6)
    assert os.listdir(mount.path) == [] and signers(bucket) == {"ONE"}
    bucket.expired.add("ONE")
    assert os.listdir(mount.path) == [] and signers(bucket) == {"ONE", "TWO"}
    issue(aws, bucket, "THREE")
    bucket.forget()
    wait_until(lambda: os.listdir(mount.path) or "THREE" in signers(bucket), "it", interval=0.2)
    assert {request.status for request in bucket.traffic()} == {200}


@pytest.mark.parametrize(
    "command, cause",
    [
        ("/nowhere/helper", "no such file"),
        ("sh -c 'echo s3cret; echo s3cret >&2; exit 3'", "status 3"),
        ("echo s3cret", "expected JSON"),
        ("yes s3cret", "over 65536 bytes"),
        ("echo 's3cret", "quote"),
        (f"{sys.executable} -c 'import time; time.sleep(60)'", "credential_process: timed out"),
    ],
)
def test_a_process_that_fails_gets_one_line(larderfs, bucket, aws, command, cause):
    (aws / "config").write_text(f"[default]\ncredential_process = {command}\n")
    line = larderfs.refusal(f"s3://{NAME}", s3_endpoint=bucket.url, timeout=3)
    assert cause in line and "s3cret" not in line and bucket.traffic() == []


def test_an_expired_token_loses_no_pin_and_a_new_one_is_taken_up(larderfs, bucket, aws):
    (aws / "credentials").write_text(f"[default]\n{PAIR}")
    pinned = {"kept/a/1": os.urandom(MIB), "kept/2": b"2"}
    bucket.objects = pinned | {"cold": b"3"}
    mount = mount_bucket(larderfs, bucket, ttl=0)
    larderfs.run("pin", mount / "kept")
    bucket.expired.add("AKIDFIRST")
    assert larderfs.run("pin", mount / "kept", check=False).returncode == 1
    assert_eio((mount / "cold").read_bytes)
    assert "ExpiredToken" in larderfs.status(mount)["trouble"]
    for name, content in pinned.items():
        assert_reads(mount / name, content)
    assert larderfs.status(mount)["pins"] == ["kept"]
    mount.unmount()
    mount = mount_bucket(larderfs, bucket, ttl=0)
    assert_reads(mount / "kept/2", b"2")
    bucket.secrets["AKIDSECOND"] = SECRET
    (aws / "credentials").write_text(f"[default]\n{PAIR}".replace("FIRST", "SECOND"))
    assert_reads(mount / "cold", b"3")


def test_secrets_stay_out_of_sight(larderfs, bucket, other, www):
    larderfs.export(**KEY, AWS_SESSION_TOKEN="s3cret-token")
    bucket.objects = {"a": b"1", "moved": b"2"}
    (www / "moved").write_bytes(b"2")
    bucket.hook(f"/{NAME}/moved", lambda *_: Reply(307, {"Location": f"{other.url}moved"}))
    mount = mount_bucket(larderfs, bucket, debug=True)
    assert files_of(mount.path) == bucket.objects
    larderfs.run("pin", mount.path)
    places = [Path(f"/proc/{mount.pid}/{name}") for name in ("cmdline", "environ", "mounts")]
    places += [path for path in mount.cache_dir.rglob("*") if path.is_file()]
    assert not [path for path in places if b"s3cret" in path.read_bytes()]
    assert "s3cret" not in larderfs.log() + json.dumps(larderfs.status(mount))
    assert other.traffic() and "x-amz" not in repr(other.traffic())
    assert f"s3://{NAME}/ {mount.path} " in places[2].read_text()


@pytest.mark.parametrize("shares", [None, True])
def test_private_content_is_shared_only_if_asked(larderfs, bucket, scratch, dead_address, shares):
    larderfs.export(**KEY)
    content = bucket.objects["file"] = os.urandom(MIB)
    larderfs.run("keygen", "peer", scratch / "group")
    group = {"peer_key": scratch / "group", "peer_share_private": shares}
    apart = {"at": scratch / "a", "cache_dir": scratch / "a-cache"}
    first = mount_bucket(larderfs, bucket, peer_listen=dead_address, **apart, **group)
    assert_reads(first / "file", content)
    listen = dead_address.replace("127.0.0.1", "127.0.0.2")
    second = mount_bucket(larderfs, bucket, peers=dead_address, peer_listen=listen, **group)
    wait_until(lambda: larderfs.peek(second)["peers"]["neighbours"], "the peers to meet")
    bucket.hook(f"/{NAME}/file", lambda *_: time.sleep(0.5))
    assert_reads(second / "file", content)
    assert bool(larderfs.status(second)["bytes_by_source"]["peers"]) == bool(shares)
