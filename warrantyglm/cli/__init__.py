"""The `warrantyglm` command."""

import os
import sys
import warnings
from collections.abc import Sequence

from warrantyglm.cli.arguments import in_flags, make_parser
from warrantyglm.errors import WarrantyError, WarrantyWarning

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 0, or 2 for bad input."""
    words = list(sys.argv[1:] if argv is None else argv)
    options = make_parser().parse_args(words)
    options.words = words
    from warrantyglm.cli import commands  # after parsing, so that --help is instant

    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # for consoles without Greek letters
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", WarrantyWarning)
            printed = getattr(commands, options.command)(options)
        print(printed.text, end="", flush=True)
    except WarrantyError as error:
        print(f"warrantyglm: {in_flags(str(error))}", file=sys.stderr)
        return 2
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        return 130
    print(printed.aside, end="", file=sys.stderr)
    for message in dict.fromkeys(in_flags(str(warning.message)) for warning in caught):
        if message not in printed.aside:
            print(f"Warning: {message}", file=sys.stderr)
    return 0
