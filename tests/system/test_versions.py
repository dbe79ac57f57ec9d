"""Files and folders that change, or give no way to tell, while they are in use."""

import itertools
import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection

import pytest

from harness import KIB, MIB
from harness.origin import Reply
from harness.space import wait_until_at_rest
from harness.traffic import LOOPBACK
from harness.trees import OLD, assert_reads, digest, write_file
from harness.waiting import PATIENCE, wait_until


def without_validators(request, reply):
    reply.headers.update({"ETag": None, "Last-Modified": None})


def ignoring_ranges(origin):
    def answer(request, reply):
        if reply.status == 206:
            whole = (origin.root / request.path.lstrip("/")).read_bytes()
            return Reply(200, reply.headers | {"Content-Range": None}, whole)

    return answer


def headers_of(server, path):
    with closing(HTTPConnection(LOOPBACK, server.port, timeout=PATIENCE)) as client:
        client.request("HEAD", path)
        return client.getresponse().headers


def test_two_writes_in_one_second_are_not_mixed_although_nginx_tags_them_alike(
    larderfs, nginx, www
):
    def open_between_two_writes(name):
        """Returns False if the machine was too slow to fit both writes into the second."""
        wait_until(lambda: time.time() % 1 < 0.1, "a second to begin")
        now = time.time()
        write_file(www / name, MIB, mtime=now)
        before = headers_of(nginx, f"/{name}")
        with ThreadPoolExecutor(1) as pool:
            opening = pool.submit(open, mount / name, "rb")
            wait_until(lambda: nginx.traffic().to(f"/{name}").downloaded(), "the first version")
            second = write_file(www / name, MIB, version=1, mtime=now)
            after = headers_of(nginx, f"/{name}")
        with opening.result() as file:
            if after["Date"] != after["Last-Modified"]:
                return False
            assert before["ETag"] and before["ETag"] == after["ETag"]
            # The open waits for the second to end, so it gets the last write.
            assert digest(file.read()) == digest(second)
        return True

    mount = larderfs.mount(nginx.url, ttl=0)
    assert any(open_between_two_writes(f"file{attempt}") for attempt in range(10))


def test_a_file_caught_empty_while_it_was_rewritten_does_not_stay_empty(larderfs, nginx, www):
    write_file(www / "file", 100)
    mount = larderfs.mount(nginx.url)
    write_file(www / "file", 0, mtime=OLD + 1)
    assert_reads(mount / "file", b"")
    content = write_file(www / "file", 100, version=1, mtime=OLD + 2)
    mount.unmount()
    assert_reads(larderfs.mount(nginx.url, ttl=0) / "file", content)


def test_a_range_with_no_total_does_not_cut_a_file_that_has_grown(larderfs, origin, www):
    def hide_total(request, reply):
        if reply.status == 206:
            reply.headers["Content-Range"] = reply.headers["Content-Range"].split("/")[0] + "/*"

    write_file(www / "file", MIB)
    origin.hook("/file", hide_total)
    mount = larderfs.mount(origin.url)
    assert_reads(mount / "file", write_file(www / "file", 2 * MIB, version=1))


def test_a_listing_that_catches_up_does_not_fail_the_open_that_saw_the_change(
    larderfs, origin, www
):
    write_file(www / "file", 100)
    mount = larderfs.mount(origin.url, ttl=1)
    os.stat(mount / "file")
    content = write_file(www / "file", 200, version=1)
    downloads = itertools.count()
    gate = origin.stall(
        "/file", when=lambda request: request.method == "GET" and next(downloads) == 1
    )
    with ThreadPoolExecutor(1) as pool:
        job = pool.submit((mount / "file").read_bytes)
        gate.wait_for()
        origin.forget()
        wait_until(lambda: os.listdir(mount.path) and origin.traffic().to("/"), "a new listing")
        gate.open()
        assert job.result() == content


def test_a_second_open_does_not_disturb_a_reader_of_a_file_with_no_validator(larderfs, origin, www):
    content = write_file(www / "file", 20 * MIB)
    origin.hook("/file", without_validators)
    mount = larderfs.mount(origin.url, ttl=0)
    with open(mount / "file", "rb") as file:
        head = file.read(4 * KIB)
        open(mount / "file", "rb").close()
        assert digest(head + file.read()) == digest(content)


@pytest.mark.parametrize("size, ttl", [(KIB, 0), (MIB, 3600)])
def test_concurrent_opens_of_a_file_with_no_validator_all_succeed(larderfs, origin, www, size, ttl):
    content = write_file(www / "file", size)
    origin.hook("/file", without_validators)
    mount = larderfs.mount(origin.url, ttl=ttl)

    def head(_):
        with open(mount / "file", "rb") as file:
            return file.read(KIB)

    with ThreadPoolExecutor(3) as pool:
        assert set(pool.map(head, range(300))) == {content[:KIB]}


def test_a_download_that_restarts_after_the_last_close_lets_the_file_go(larderfs, origin, www):
    def cut_ranges(request, reply):
        reply.cut_after = 1000 if reply.status == 206 else None

    write_file(www / "file", 20 * MIB)
    origin.hook("/file", without_validators)
    origin.hook("/file", cut_ranges)
    mount = larderfs.mount(origin.url)
    open(mount / "file", "rb").close()
    wait_until(lambda: list((mount.cache_dir / "data").iterdir()), "a block to be stored")
    wait_until_at_rest(mount)


def test_more_readers_than_connections_restart_a_rangeless_file_only_a_few_times(
    larderfs, origin, www
):
    contents = [write_file(www / f"file{number}", 16 * MIB) for number in range(3)]
    origin.hook(None, ignoring_ranges(origin))
    mount = larderfs.mount(origin.url, max_connections=2)
    files = [open(mount / f"file{number}", "rb", buffering=0) for number in range(3)]
    try:
        for offset in range(0, 16 * MIB, 64 * KIB):
            for file, content in zip(files, contents):
                assert file.read(64 * KIB) == content[offset : offset + 64 * KIB]
    finally:
        for file in files:
            file.close()
    assert len(origin.traffic().to_files()) <= 3 * 8


def test_an_open_folder_works_again_after_a_passing_404(larderfs, origin, www):
    write_file(www / "sub/file", 7)
    mount = larderfs.mount(origin.url, ttl=0)
    folder = os.open(mount / "sub", os.O_RDONLY)
    try:
        origin.fail("/sub/", 404)
        with pytest.raises(FileNotFoundError):
            os.stat("file", dir_fd=folder)
        origin.behave()
        assert os.stat(mount / "sub/file").st_size == 7
        assert os.stat("file", dir_fd=folder).st_size == 7
    finally:
        os.close(folder)
