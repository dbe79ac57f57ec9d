"""A bucket on a real S3 server. It takes seconds to start, so one test does all."""

import os
from contextlib import closing

from harness import KIB, MIB
from harness.bucket import files_of
from harness.swift import KEY, Swift
from harness.trees import assert_reads

AWKWARD = ["two words", "a+b", "100%", "%41", "what?", "é/雪.txt", "a&b=c", "#1", "~(x)*'", "d/e/f"]


def test_a_bucket_on_swift(larderfs, scratch, resources):
    swift = resources.enter_context(closing(Swift(scratch / "swift", page_size=4)))
    files = {name: os.urandom(KIB) for name in AWKWARD} | {"empty": b"", "big": os.urandom(3 * MIB)}
    others = {"top/hollow/": b"", "top/d": b"hidden", "beside": b"1"}
    swift.make_bucket("shelf", {f"top/{name}": files[name] for name in files} | others)
    at = {"s3_endpoint": swift.url}

    assert "no AWS credentials" in larderfs.refusal("s3://shelf", **at)
    larderfs.export(**KEY | {"AWS_SECRET_ACCESS_KEY": "wrong"})
    assert "SignatureDoesNotMatch" in larderfs.refusal("s3://shelf", **at)
    larderfs.export(**KEY)
    assert "NoSuchBucket" in larderfs.refusal("s3://other", **at)

    mount = larderfs.mount("s3://shelf/top", **at)
    assert files_of(mount.path) == files and os.listdir(mount / "hollow") == []
    larderfs.run("pin", mount.path)
    files["d/e/f"] = os.urandom(2 * KIB)
    swift.put("shelf", "top/d/e/f", files["d/e/f"])
    larderfs.run("pin", mount.path)
    mount.unmount()
    mount = larderfs.mount("s3://shelf/top", offline=True, **at)
    assert files_of(mount.path) == files
    mount.unmount()

    mount = larderfs.mount("s3://shelf/top/big", cache_dir=scratch / "one", **at)
    assert_reads(mount / "big", files["big"])
