"""What the system tests stand on. The fixtures that tie it together are in conftest.py."""

KIB = 1024
MIB = 1024 * KIB
BLOCK = 64 * KIB

# A round trip, in seconds, that is long enough for prefetch to start.
FAR_AWAY = 0.01
