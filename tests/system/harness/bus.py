"""A message bus of the test's own, and a mock NetworkManager on it."""

import subprocess
import sys

from .processes import environment
from .waiting import PATIENCE, wait_until

NAME = "org.freedesktop.NetworkManager"
OBJECT = "/org/freedesktop/NetworkManager"
UNKNOWN, YES, NO, GUESS_YES, GUESS_NO = range(5)

CONFIG = """<busconfig>
  <listen>{address}</listen>
  <policy context="default">
    <allow user="*"/> <allow own="*"/> <allow send_destination="*"/> <allow receive_sender="*"/>
  </policy>
</busconfig>"""


class Bus:
    def __init__(self, folder):
        import dbus  # only these tests need it

        self.address = f"unix:path={folder}/bus"
        config = folder / "bus.conf"
        config.write_text(CONFIG.format(address=self.address))
        self._dbus = dbus
        self._manager = None
        self.daemon = subprocess.Popen(
            ["dbus-daemon", "--nofork", "--nosyslog", "--print-address", f"--config-file={config}"],
            stdout=subprocess.PIPE,
            env=environment(),
        )
        assert self.daemon.stdout.readline(), "dbus-daemon did not start"
        self._client = dbus.bus.BusConnection(self.address)
        self._client.set_exit_on_disconnect(False)

    def start_manager(self, metered):
        self._manager = subprocess.Popen(
            [sys.executable, "-m", "dbusmock", "--system", NAME, OBJECT, NAME],
            stdout=subprocess.DEVNULL,
            env=environment(DBUS_SYSTEM_BUS_ADDRESS=self.address),
        )
        wait_until(lambda: self._client.name_has_owner(NAME), "the mock NetworkManager")
        self._call("org.freedesktop.DBus.Mock", "AddProperty", metered)
        self.set_metered(metered)

    def set_metered(self, metered):
        self._call("org.freedesktop.DBus.Properties", "Set", metered)

    def stop_manager(self):
        if self._manager:
            self._manager.kill()
            self._manager.wait(PATIENCE)

    def close(self):
        self.stop_manager()
        self._client.close()
        self.daemon.kill()
        self.daemon.communicate()

    def _call(self, interface, method, metered):
        arguments = (NAME, "Metered", self._dbus.UInt32(metered))
        self._client.call_blocking(NAME, OBJECT, interface, method, "ssv", arguments)
