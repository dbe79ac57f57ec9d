"""What the system tests stand on. The fixtures that tie it together are in conftest.py."""

KIB = 1024
MIB = 1024 * KIB
BLOCK = 64 * KIB
