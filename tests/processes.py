"""The installed command and launcher."""

import os
import subprocess
import sysconfig
from pathlib import Path

SCRIPTS = Path(sysconfig.get_path("scripts"))
GRIDHEDGE, MPIEXEC = SCRIPTS / "gridhedge", SCRIPTS / "mpiexec"
GUARD_SECONDS = 240  # turns a hang into a failure


def command(*words, env=None, cwd=None):
    return subprocess.run(
        list(map(str, words)),
        capture_output=True,
        text=True,
        stdin=subprocess.DEVNULL,
        timeout=GUARD_SECONDS,
        env=os.environ | (env or {}),
        cwd=cwd,
    )


def gridhedge(*words, **options):
    return command(GRIDHEDGE, *words, **options)


def descendants(pid):
    """Children before grandchildren."""
    table = [line.split() for line in command("ps", "-A", "-o", "pid=,ppid=").stdout.splitlines()]
    found = [pid]
    for parent in found:
        found += [int(child) for child, its_parent in table if int(its_parent) == parent]
    return found[1:]
