"""Waiting for a condition, to a deadline."""

import time

# Generous, because it is only ever spent by a test that is about to fail.
PATIENCE = 20


def wait_until(condition, what, patience=PATIENCE, interval=0.01):
    """Returns the first true value of condition(); raises TimeoutError naming `what`."""
    deadline = time.monotonic() + patience
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {patience} s for {what}")
        time.sleep(interval)
    return value
