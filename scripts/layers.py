"""scripts/layers.py BUILD_DIR: checks the order of the layers. Part of scripts/lint.

Calls are read from the symbols of the build's objects, and includes from the sources.

1. A file calls and includes only its own folder and those in lower tiers.
2. The engine includes nothing that names a source.
3. No cycle of calls in src/engine or mobile/ has more than MOST_IN_CYCLE files.
"""

import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

Graph = dict[str, set[str]]

TOP = Path(__file__).resolve().parents[1]

# From the highest. Folders of one tier do not know each other. A file belongs to the longest
# folder here that holds it.
TIERS = [
    ["src/cli"],
    ["fs", "src/sim"],
    ["src/options"],
    ["src/sources"],
    ["src/manifest", "mobile/peer", "mobile/cast/send", "mobile/cast/receive"],
    ["mobile/peer/policy", "mobile/cast/wire"],
    ["mobile/peer/transfer"],
    ["mobile/peer/state"],
    ["mobile/peer/net"],
    ["mobile/peer/protocol"],
    ["mobile/common"],
    ["src/engine"],
    ["src/engine/control"],
    ["src/engine/pin"],
    ["src/engine/file"],
    ["src/engine/tree"],
    ["src/engine/fetch"],
    ["src/engine/cache"],
    ["src/engine/upstream"],
    ["src/engine/core"],
    ["src/store", "src/origin", "stream", "policies"],
    ["src/base", "include"],
]
TIER_OF = {folder: tier for tier, folders in enumerate(TIERS) for folder in folders}

# Of src/origin, the engine may use the plain values, which do no HTTP.
VALUES = ("src/origin/address.", "src/origin/version.", "src/origin/listing/listing.")

MOST_IN_CYCLE = 4


def folder_of(file: str) -> str:
    return max((f for f in TIER_OF if file.startswith(f + "/")), key=len, default="")


def read_includes(top: Path) -> Graph:
    roots = {folder.split("/")[0] for folder in TIER_OF}
    graph: Graph = {}
    for path in sorted(p for root in roots for p in (top / root).rglob("*.[ch]")):
        names = re.findall(r'^#include "(.+)"', path.read_text(), re.MULTILINE)
        graph[str(path.relative_to(top))] = {n if (top / n).exists() else f"src/{n}" for n in names}
    return graph


def read_calls(build: Path, sources: list[str]) -> Graph:
    objects = {source[:-1] + "o": source for source in sources}
    listed = subprocess.run(
        ["nm", "-APg", *objects], cwd=build, check=True, stdout=subprocess.PIPE, text=True
    )
    symbols = [line.split()[:3] for line in listed.stdout.splitlines()]
    homes = {name: objects[file[:-1]] for file, name, kind in symbols if kind in "TDRB"}
    graph: Graph = {source: set() for source in sources}
    for file, name, kind in symbols:
        if kind == "U" and name in homes:
            graph[objects[file[:-1]]].add(homes[name])
    return graph


def breaches(graph: Graph, verb: str) -> Iterator[str]:
    for file, targets in graph.items():
        ours = folder_of(file)
        if not ours:
            yield f"{file}: its folder is in no tier of scripts/layers.py"
            continue
        for target in sorted(targets):
            theirs = folder_of(target)
            if theirs and theirs != ours and TIER_OF[theirs] <= TIER_OF[ours]:
                yield f"{file}: {verb} {target}, which is not in a lower layer"
            elif file.startswith("src/engine/") and theirs == "src/origin":
                if not target.startswith(VALUES):
                    yield f"{file}: {verb} {target}, which belongs to one source"


def reach(graph: Graph, start: str) -> set[str]:
    seen, due = {start}, [start]
    while due:
        for target in graph[due.pop()] - seen:
            seen.add(target)
            due.append(target)
    return seen


def long_cycles(graph: Graph) -> Iterator[str]:
    reached = {file: reach(graph, file) for file in graph}
    for file in graph:
        cycle = sorted(other for other in reached[file] if file in reached[other])
        crosses = len({Path(member).parent for member in cycle}) > 1
        long = len(cycle) > MOST_IN_CYCLE and file.startswith(("src/engine/", "mobile/"))
        if file == cycle[0] and (crosses or long):
            fault = "crosses folders" if crosses else f"has over {MOST_IN_CYCLE} files"
            yield f"a cycle of calls {fault}: {' '.join(cycle)}"


def main(build: str) -> int:
    includes = read_includes(TOP)
    calls = read_calls(Path(build), [file for file in includes if file.endswith(".c")])
    faults = [*breaches(includes, "includes"), *breaches(calls, "calls"), *long_cycles(calls)]
    for fault in faults:
        print(fault)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
