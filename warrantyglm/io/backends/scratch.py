"""Temporary folders that hold copies of the user's data, and so must not outlive the process."""

import os
import shutil
import signal
import tempfile
import threading
from pathlib import Path

from warrantyglm.errors import DataError

_OWNERS: dict[Path, int] = {}  # the process that made each folder


def make_folder() -> Path:
    """A new folder that is removed on SIGTERM too, unless the program handles that itself."""
    try:
        folder = Path(tempfile.mkdtemp(prefix="warrantyglm-"))
    except OSError as error:
        raise DataError(
            f"A large table needs a temporary folder, and none can be made ({error.strerror}). "
            "Free some space, or point TMPDIR to another disk."
        ) from None
    _OWNERS[folder] = os.getpid()
    in_main = threading.current_thread() is threading.main_thread()
    if in_main and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
        signal.signal(signal.SIGTERM, _remove_all_and_die)
    return folder


def remove_folder(folder: Path) -> None:
    """Remove a folder and all that is in it."""
    shutil.rmtree(folder, ignore_errors=True)
    _OWNERS.pop(folder, None)


def _remove_all_and_die(number: int, _frame: object) -> None:
    for folder, owner in list(_OWNERS.items()):
        if owner == os.getpid():  # a forked process leaves its parent's files alone
            remove_folder(folder)
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
