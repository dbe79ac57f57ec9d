#!/usr/bin/python3
"""Runs the commands in docs/experiments.md, and rewrites the table and plot under each.

    scripts/experiments.py PROGRAM [WORD]

With WORD, only the commands that contain it. Those that read real logs need TRACES set to the
folder that holds them, and are otherwise left as they are."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

TOP = Path(__file__).resolve().parents[1]
PAGE = TOP / "docs/experiments.md"
# A longer sweep is shown by its plot alone.
MOST_ROWS_BESIDE_A_PLOT = 15
# A block that holds one command, and the table that follows it, if there is one yet.
RESULT = re.compile(r"(```sh\n(larderfs sim [^`]*?)\n```\n)(\n(?:\|.*\n)+)?")


def markdown(table: str) -> str:
    """The program's table has at least two spaces between columns, and never within a cell."""
    header, *rows = (re.split(r" {2,}", line.strip()) for line in table.splitlines())
    rules = ["--:" if re.match(r"[-\d]", cell) else "---" for cell in rows[0]]
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, rules, *rows))


def regenerate(found: re.Match[str], program: Path, word: str) -> str:
    command = found[2].replace("\\\n", " ")
    if word not in command:
        return found[0]
    if "$TRACES" in command and "TRACES" not in os.environ:
        print(f"kept, since TRACES is not set: {command}", file=sys.stderr)
        return found[0]
    print(" ".join(command.split()), file=sys.stderr)
    arguments = [os.path.expandvars(argument) for argument in shlex.split(command)[1:]]
    result = subprocess.run([program, *arguments], cwd=TOP, stdout=subprocess.PIPE, text=True)
    if result.returncode != 0:
        sys.exit(result.returncode)
    if "--plot" in arguments and len(result.stdout.splitlines()) > MOST_ROWS_BESIDE_A_PLOT + 1:
        return found[1]
    return f"{found[1]}\n{markdown(result.stdout)}"


def main(arguments: list[str]) -> None:
    if len(arguments) not in (1, 2):
        sys.exit(__doc__)
    program, word = Path(arguments[0]).resolve(), "".join(arguments[1:])
    if "TRACES" in os.environ:
        os.environ["TRACES"] = os.path.abspath(os.environ["TRACES"])
    (TOP / "docs/plots").mkdir(exist_ok=True)
    PAGE.write_text(RESULT.sub(lambda found: regenerate(found, program, word), PAGE.read_text()))


if __name__ == "__main__":
    main(sys.argv[1:])
