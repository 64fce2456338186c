"""The `warrantyglm` command."""

import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress

from warrantyglm.cli.arguments import in_flags, make_parser
from warrantyglm.errors import OptionError, WarrantyError, WarrantyWarning

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 0, 2 for bad input or a full disk, or 130 after Ctrl-C."""
    try:
        _run(list(sys.argv[1:] if argv is None else argv))
    except (Exception, KeyboardInterrupt) as error:
        if _interrupted(error):
            return 130
        if isinstance(error, BrokenPipeError):  # the reader, such as `head`, has seen enough
            return 0
        if not isinstance(error, WarrantyError):
            raise
        print(f"warrantyglm: {in_flags(str(error))}", file=sys.stderr)
        return 2
    return 0


def _run(words: list[str]) -> None:
    options = make_parser().parse_args(words)
    options.words = words
    from warrantyglm.cli import commands  # after parsing, so that --help is instant

    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            # Redirected CSV is a file, and is written as --out would write it.
            is_csv = options.command == "rates" and stream is sys.stdout and not stream.isatty()
            # The escapes are for consoles without Greek letters.
            stream.reconfigure(encoding="utf-8" if is_csv else None, errors="backslashreplace")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", WarrantyWarning)
        printed = getattr(commands, options.command)(options)
    _write(printed.text)
    print(printed.aside, end="", file=sys.stderr)
    for message in dict.fromkeys(in_flags(str(warning.message)) for warning in caught):
        if message not in printed.aside:
            print(f"Warning: {message}", file=sys.stderr)


def _write(text: str) -> None:
    try:
        print(text, end="", flush=True)
    except OSError as error:
        # Python would otherwise try the write again as it exits, and report it again.
        with suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            raise
        raise OptionError(
            f"The output cannot be written ({error.strerror}). Free some space, or send it "
            "elsewhere."
        ) from None


def _interrupted(error: BaseException | None) -> bool:
    """DuckDB, and modules that are being imported, turn Ctrl-C into errors of their own."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__ or error.__context__
    return error is not None
