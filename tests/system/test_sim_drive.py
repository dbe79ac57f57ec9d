"""larderfs sim stream --drive: a player on a recorded link."""

import csv
import gzip
from xml.etree import ElementTree

import pytest

# 6 Mbit/s for 100 s, nothing for 50 s, and the same again for 50 s: a mean of 4.5.
TUNNEL = "".join(f"{ms}\n" for ms in range(1, 200_000, 2) if not 100_000 < ms < 150_000).encode()


def drive(larderfs, path, *flags):
    table = larderfs.run("sim", "stream", "--drive", path, "--format", "csv", *flags).stdout
    return {row["buffer"]: row for row in csv.DictReader(table.splitlines())}


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda text: text.replace(b"\n", b"\r\n")])
def test_a_deep_buffer_crosses_a_tunnel_that_a_short_one_does_not(larderfs, scratch, pack):
    (scratch / "link").write_bytes(pack(TUNNEL))
    rows = drive(larderfs, scratch / "link")
    stalled = {name: float(row["stalled_s"]) for name, row in rows.items()}
    assert stalled == {"adaptive": 0, "fixed": pytest.approx(50 - 31, abs=2), "endless": 0}
    # The link is 5/3 of the film, and so gains 2/3 of its first 100 s.
    assert float(rows["endless"]["most_buffered_s"]) == pytest.approx(200 / 3, abs=1)


def test_the_plot_has_rate_buffer_and_stalls(larderfs, scratch):
    (scratch / 'a "link"').write_bytes(TUNNEL)
    drive(larderfs, scratch / 'a "link"', "--plot", scratch / "plot.svg", "--film-share", "0.2,0.3")
    words = {text.strip() for text in ElementTree.parse(scratch / "plot.svg").getroot().itertext()}
    assert {"fetched (Mbit/s)", "buffer (s)", "stalled so far (s)"} <= words
    assert "adaptive, film-share 0.3" in words


@pytest.mark.parametrize(
    "content, cause",
    [
        (b"", "no packets"),
        (b"1\n2\n\x1b[31m\n", "line 3: expected milliseconds"),
        (b"1\n2\x003\n", "line 2: expected milliseconds"),
        (b"86400001\n", "line 1: expected milliseconds, from 0 to 86400000"),
        (b"5\n4\n", "line 2: the time goes backwards"),
        (b"1" * 1000, "line 1: over 64 bytes"),
        (gzip.compress(TUNNEL)[:-9], "gzip"),
    ],
    ids=range(7),
)
def test_a_bad_recording_is_explained(larderfs, scratch, content, cause):
    (scratch / "link").write_bytes(content)
    result = larderfs.run("sim", "stream", f"--drive={scratch}/link", check=False)
    assert (result.returncode, result.stdout) == (1, "")
    assert cause in result.stderr and len(result.stderr.splitlines()) == 1
