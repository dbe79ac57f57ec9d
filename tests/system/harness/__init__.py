"""What the system tests stand on. The fixtures that tie it together are in conftest.py."""

import os

# Whatever a test or a benchmark starts inherits this, so nothing reaches the machine's own bus.
os.environ["DBUS_SYSTEM_BUS_ADDRESS"] = "unix:path=/dev/null/no-bus"

KIB = 1024
MIB = 1024 * KIB
BLOCK = 64 * KIB

# A round trip, in seconds, that is long enough for prefetch to start.
FAR_AWAY = 0.01
