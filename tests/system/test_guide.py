"""Every command in docs/guide.md, in order, on a host of a network of the test's own."""

import os
import re
import shlex

from harness import KIB
from harness.mounts import is_mounted
from harness.processes import run
from harness.server_configs import TOP
from harness.trees import OLD, make_film, write_file


def commands():
    blocks = re.findall(r"^```sh\n(.*?)^```", (TOP / "docs/guide.md").read_text(), re.M | re.S)
    return "".join(blocks).splitlines()


def test_every_command_of_the_guide_works(larderfs, lan, lan_nginx, www, scratch):
    for name, size in {"maps/city.pdf": 2300, "maps/trails/a.gpx": 90, "papers/p.pdf": 700}.items():
        write_file(www / name, size * KIB)
    (www / "docs").mkdir()
    (www / "docs/notes.txt").write_text("Gate 12\n")
    os.utime(www / "docs/notes.txt", (OLD, OLD))
    (www / "films").mkdir()
    for name in ("north", "south"):
        make_film(www / f"films/{name}.mkv")
    local = {"~": scratch, "/srv/pub": www}
    local |= {f"https://{host}example.org/pub/": lan_nginx.url for host in ("", "mirror.")}
    with lan.host():
        for line in commands():
            program, *words = shlex.split(re.sub("|".join(local), lambda m: str(local[m[0]]), line))
            if program != "larderfs":
                run(program, *words)
            elif words[0] == "-o":
                larderfs.mount(words[2], scratch / "pub", cache_dir=None, **{words[1]: True})
            elif words[0] == "cast":
                larderfs.start(*words)
            else:
                print(line, larderfs.run(*words).stdout, sep="\n")  # the samples, with -s
    assert len(commands()) > 20 and not is_mounted(scratch / "pub")
