"""OpenStack Swift with s3api on loopback: a real S3 server, which checks signatures."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import botocore.session
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

from .processes import environment
from .server_configs import installed
from .traffic import LOOPBACK, reserve_port
from .waiting import PATIENCE, wait_until

KEY = {"AWS_ACCESS_KEY_ID": "tests:reader", "AWS_SECRET_ACCESS_KEY": "s3cret"}
STORES = ("account", "container", "object")

# One process loads Swift and forks each server. Swift would read its salt from /etc.
LAUNCHER = """
import os, sys
from swift.common import ring, utils, wsgi
utils.HASH_PATH_SUFFIX = b"tests"
utils.SWIFT_CONF_FILE = "/dev/null"
wsgi.drop_privileges = wsgi.clean_up_daemon_hygiene = lambda *_, **__: None
for kind, port in zip(sys.argv[1::2], sys.argv[2::2]):
    builder = ring.RingBuilder(2, 1, 1)
    builder.add_dev(dict(id=0, region=1, zone=1, ip="%s", port=int(port), device="disk", weight=1))
    builder.rebalance()
    builder.get_ring().save(f"{kind}.ring.gz")
    if not os.fork():
        sys.exit(wsgi.run_wsgi(os.path.abspath(f"{kind}.conf"), f"{kind}-server", verbose=True))
wsgi.run_wsgi(os.path.abspath("proxy.conf"), "proxy-server", verbose=True)
""" % LOOPBACK


class Swift:
    def __init__(self, folder, page_size=1000):
        (folder / "devices/disk").mkdir(parents=True)
        self._folder = folder
        self._holders = {kind: reserve_port() for kind in (*STORES, "proxy", "memcached")}
        ports = {kind: holder.getsockname()[1] for kind, holder in self._holders.items()}
        self.port, self.certificate = ports["proxy"], None
        self.url = f"http://{LOOPBACK}:{self.port}/"
        for kind in STORES:
            self._configure(kind, ports[kind], "", "")
        self._configure("proxy", self.port, "memcache s3api tempauth", f"""
            account_autocreate = true
            [filter:memcache]
            use = egg:swift#memcache
            memcache_servers = {LOOPBACK}:{ports["memcached"]}
            [filter:s3api]
            use = egg:swift#s3api
            max_bucket_listing = {page_size}
            [filter:tempauth]
            use = egg:swift#tempauth
            user_tests_reader = {KEY["AWS_SECRET_ACCESS_KEY"]} .admin
            """)
        memcached = [installed("usr/bin/memcached"), "-u", "nobody", "-U", "0", "-l", LOOPBACK]
        stores = [str(word) for kind in STORES for word in (kind, ports[kind])]
        self._processes = [
            self._start(*memcached, "-p", str(ports["memcached"])),
            self._start(sys.executable, "-c", LAUNCHER, *stores),
        ]
        unset = {"profile": None, "config_file": os.devnull, "credentials_file": os.devnull}
        session = botocore.session.Session({k: (None, None, v, None) for k, v in unset.items()})
        self.client = session.create_client(
            "s3",
            "us-east-1",
            endpoint_url=self.url,
            aws_access_key_id=KEY["AWS_ACCESS_KEY_ID"],
            aws_secret_access_key=KEY["AWS_SECRET_ACCESS_KEY"],
            config=Config(proxies={}, retries={"max_attempts": 0}),
        )

    def make_bucket(self, name, objects):
        """The first call also waits for the servers."""
        wait_until(lambda: self._creates(name), "Swift to start", patience=4 * PATIENCE)
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(lambda key: self.put(name, key, objects[key]), objects))

    def put(self, name, key, content):
        self.client.put_object(Bucket=name, Key=key, Body=content)

    def close(self):
        for process in self._processes:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait(PATIENCE)
        for holder in self._holders.values():
            holder.close()

    def _creates(self, name):
        for process in self._processes:
            assert process.poll() is None, (self._folder / "output").read_text()
        try:
            return self.client.create_bucket(Bucket=name)
        except (BotoCoreError, ClientError):
            return None

    def _configure(self, kind, port, filters, more):
        text = f"""
            [DEFAULT]
            bind_ip = {LOOPBACK}
            bind_port = {port}
            workers = 0
            swift_dir = {self._folder}
            devices = {self._folder}/devices
            mount_check = false
            fallocate_reserve = 0
            log_udp_host = {LOOPBACK}
            log_udp_port = {port}
            log_level = WARNING
            [pipeline:main]
            pipeline = {filters} {kind}-server
            [app:{kind}-server]
            use = egg:swift#{kind}
            {more}"""
        (self._folder / f"{kind}.conf").write_text("\n".join(map(str.strip, text.splitlines())))

    def _start(self, *command):
        with open(self._folder / "output", "ab") as output:
            return subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=environment(),
                cwd=self._folder,
                start_new_session=True,
            )
