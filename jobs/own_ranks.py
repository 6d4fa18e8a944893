"""Start ranks with mpiexec, and relay what rank 0 says.

mpiexec hides the terminal from its ranks, so rank 0 sends its progress and its outcome as marked
lines on standard output, and this process shows them.
"""

import base64
import pickle
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from gridhedge.engine.errors import GridhedgeError, Interrupted
from gridhedge.engine.progress import Show
from gridhedge.engine.stop import on_stop_signals
from gridhedge.jobs.launcher import environment_for_own_ranks

_MARK = b"gridhedge-message:"
_SECONDS_TO_END = 5


def send(kind: str, content: object) -> None:
    """On rank 0: `kind` is "ready", "event", "outcome" or "error"."""
    sys.stdout.buffer.write(b"\n" + _MARK + base64.b64encode(pickle.dumps((kind, content))) + b"\n")
    sys.stdout.buffer.flush()


def run_on_own_ranks(job: object, count: int, show: Show) -> Any:
    with tempfile.TemporaryDirectory(prefix="gridhedge-") as folder:
        job_file = Path(folder) / "job"
        job_file.write_bytes(pickle.dumps(job))
        # -P keeps a user's own numpy.py or gridhedge/ in the working folder out of the ranks.
        rank = [sys.executable, "-P", "-m", "gridhedge.jobs.rank", str(job_file)]
        process = subprocess.Popen(
            [_find_mpiexec(), "-n", str(count), *rank],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=environment_for_own_ranks(),
            # Ctrl-C must come through this process alone: it would kill mpiexec's helpers.
            process_group=0,
        )
        relay = _Relay(process, show)
        try:
            with on_stop_signals(lambda *_: relay.request_stop()):
                relay.follow()
        finally:
            _end(process)
    return relay.outcome()


class _Relay:
    def __init__(self, process: "subprocess.Popen[bytes]", show: Show) -> None:
        self._process, self._show = process, show
        self._messages: dict[str, Any] = {}
        self._chatter: list[str] = []
        self._stopping = False

    def request_stop(self) -> None:
        """A rank that has no handler yet would die of the signal, so it waits for them."""
        self._stopping = True
        if "ready" in self._messages:
            self._process.send_signal(signal.SIGUSR1)

    def follow(self) -> None:
        assert self._process.stdout is not None
        for line in self._process.stdout:
            if not line.startswith(_MARK):
                self._chatter.append(line.decode(errors="replace").strip(" =\n"))
                continue
            kind, content = pickle.loads(base64.b64decode(line.removeprefix(_MARK)))
            self._messages[kind] = content
            if kind == "event":
                self._show(content)
            elif kind == "ready" and self._stopping:
                self.request_stop()

    def outcome(self) -> Any:
        if "error" in self._messages:
            raise self._messages["error"]
        if "outcome" in self._messages:
            return self._messages["outcome"]
        if self._stopping:
            raise Interrupted
        said = "\n".join(f"  {line}" for line in [line for line in self._chatter if line][-8:])
        raise GridhedgeError(
            f"The ranks ended early (mpiexec gave exit code {self._process.returncode}). One was "
            f"killed, perhaps for lack of memory, or MPI could not start.\n{said}".rstrip()
        )


def _find_mpiexec() -> str:
    """The one installed with this package comes first, since it matches the library."""
    user = sysconfig.get_path("scripts", sysconfig.get_preferred_scheme("user"))
    for folder in (sysconfig.get_path("scripts"), user, None):
        if found := shutil.which("mpiexec", path=folder):
            return found
    raise GridhedgeError("--ranks needs mpiexec, and there is none. Install the mpich package.")


def _end(process: "subprocess.Popen[bytes]") -> None:
    if process.stdout is not None:
        process.stdout.close()
    try:
        process.wait(_SECONDS_TO_END)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
