"""The program of each rank that `own_ranks` starts."""

import pickle
import sys
from functools import partial
from pathlib import Path
from typing import Any

from gridhedge.engine.progress import Show
from gridhedge.engine.ranks import Ranks, portable
from gridhedge.jobs.launch import run_here
from gridhedge.jobs.launcher import find_launcher, leave
from gridhedge.jobs.own_ranks import send


def main(job_file: Path) -> None:
    # Every rank imports the job's modules now, side by side, rather than at its first task.
    job = pickle.loads(job_file.read_bytes())

    def announced(ranks: Ranks, show: Show) -> Any:
        send("ready", None)
        return job(ranks, show)

    try:
        message = "outcome", run_here(announced, partial(send, "event"))
    except BaseException as error:
        message = "error", portable(error, "rank 0")
    if find_launcher().task == 0:
        send(*message)
    leave(0)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
