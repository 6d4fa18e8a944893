"""Wait for a call that cannot be interrupted, but no longer than a `Stop` allows."""

import threading
from collections.abc import Callable

from gridhedge.engine.stop import Stop

_NAME = "gridhedge-background"
_POLL_SECONDS = 0.05
_GRACE_SECONDS = 0.5


def finishes_in_time(call: Callable[[], None], stop: Stop) -> bool:
    """If not, the call goes on in its thread, and Python waits for it before it exits."""
    errors: list[BaseException] = []

    def guarded() -> None:
        try:
            call()
        except BaseException as error:
            errors.append(error)

    thread = threading.Thread(target=guarded, name=_NAME)
    thread.start()
    while thread.is_alive() and not stop.requested:
        thread.join(_POLL_SECONDS)
    thread.join(_GRACE_SECONDS)
    if errors:
        raise errors[0]
    return not thread.is_alive()


def any_still_running() -> bool:
    return any(thread.name == _NAME for thread in threading.enumerate())
