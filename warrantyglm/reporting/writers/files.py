"""Writing files: whole or not at all, never over an input, and with users' text left as text."""

import errno
import os
import re
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from warrantyglm.errors import OptionError

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*")


def check_target(path: str | os.PathLike[str], inputs: Iterable[Path] = ()) -> Path:
    """Refuse a path that is a folder, has no folder, or is one of the `inputs`."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise OptionError(f"{target} is a folder. Name a file, such as {target / 'report.html'}.")
    if not target.parent.is_dir():
        raise OptionError(f"{target} cannot be written: there is no folder {target.parent}.")
    if target.exists() and any(given.exists() and target.samefile(given) for given in inputs):
        raise OptionError(f"{target} is an input file and would be overwritten. Name another.")
    return target


def write_whole(target: Path, content: bytes) -> None:
    """Write beside `target` and then rename, so that a failure leaves the old file as it was."""
    real = target.resolve()
    draft = real.with_name(f".{uuid.uuid4().hex}.part")
    try:
        if target.exists() and not target.is_file():
            target.write_bytes(content)  # a device or a pipe cannot be replaced
            return
        draft.write_bytes(content)
        if real.exists():
            draft.chmod(real.stat().st_mode)
        draft.replace(real)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        fix = "Free some space" if full else "Close it if it is open"
        raise OptionError(
            f"{target} cannot be written ({error.strerror}). {fix}, or name another file."
        ) from None
    finally:
        draft.unlink(missing_ok=True)


def csv_text(frame: pd.DataFrame) -> str:
    """CSV in which text that a spreadsheet would run as a formula starts with an apostrophe."""
    safe = frame.copy()
    for place, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "iufbM":
            safe.isetitem(place, frame.iloc[:, place].astype(object).map(_inert))
    return safe.set_axis(map(_inert, frame.columns), axis=1).to_csv(
        index=False, lineterminator="\n"
    )


def _inert(value: Any) -> Any:
    runs = isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value)
    return f"'{value}" if runs else value
