"""Running commands and the frozen examples in this process."""

import json
import re
import shlex
import subprocess
from pathlib import Path

from click.testing import CliRunner

from bigrank.cli import cli

PROGRAMS = Path(__file__).parent / "programs"


def run(line, code=0):
    """Run what follows `bigrank` on a command line."""
    result = CliRunner().invoke(cli, shlex.split(line, comments=True), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def run_json(line):
    return json.loads(run(f"{line} --json").stdout)


def examples(page, language):
    text = (PROGRAMS / f"{page}.txt").read_text("utf-8")
    blocks = re.findall(r"(?ms)^```(\w*)\n(.*?)^```$", text)
    return [body for kind, body in blocks if kind == language]


def shell(script):
    """Run each line. Returns what the bigrank commands printed, in order."""
    printed = []
    for line in filter(None, script.replace("\\\n", "").splitlines()):
        if line.startswith("bigrank "):
            printed.append(run(line.removeprefix("bigrank ")).stdout)
        else:
            subprocess.run(line, shell=True, check=True)
    return printed
