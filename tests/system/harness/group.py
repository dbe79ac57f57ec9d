"""Peers on a Lan that share one key."""

import itertools

from .waiting import wait_until


class Group:
    def __init__(self, larderfs, lan, folder, url):
        self.larderfs, self.lan, self.folder, self.url = larderfs, lan, folder, url
        self._numbers = itertools.count()
        self.key = self.new_key()

    def new_key(self):
        path = self.folder / f"peer-key{next(self._numbers)}"
        self.larderfs.run("keygen", "peer", path)
        return path

    def options(self, **options):
        cache = self.folder / f"peer-cache{next(self._numbers)}"
        return {"cache_dir": cache, "peer_key": self.key, "iface": "eth0"} | options

    def mount(self, host=None, at=None, **options):
        """The Mount also has its `host`."""
        with host or self.lan.host() as entered:
            mount = self.larderfs.mount(
                self.url,
                at or self.folder / f"peer{next(self._numbers)}",
                **self.options(**options),
            )
        mount.host = entered
        return mount

    def daemon(self, host=None, **options):
        with host or self.lan.host() as entered:
            daemon = self.larderfs.start_engine("peer", self.url, **self.options(**options))
        daemon.host = entered
        return daemon

    def gather(self, count, **options):
        """Mounts that have all found each other."""
        mounts = [self.mount(**options) for _ in range(count)]
        self.wait_for_reach(mounts, count - 1)
        return mounts

    def status(self, peer):
        return self.larderfs.peek(peer)["peers"]

    def wait_for(self, peer, condition, what):
        """Returns the status for which the condition held."""
        return wait_until(lambda: condition(status := self.status(peer)) and status, what)

    def wait_for_reach(self, peers, count):
        for peer in peers:
            self.wait_for(peer, lambda s: s["reachable"] == count, f"{count} peers to be in reach")

    def link_only(self, *pairs):
        self.lan.link_only(*[(a.host, b.host) for a, b in pairs])
