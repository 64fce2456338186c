"""From bytes to text."""

import codecs
import re

from warrantyglm.errors import DataError, DataWarning, warn

_MARKS = (  # UTF-32's mark begins with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = [
    *(f"cp{page}" for page in range(1250, 1258)),
    "cp874",
    "cp932",
    "gbk",
    "cp949",
    "cp950",
]


def decode(data: bytes, name: str, encoding: str | None) -> tuple[str, tuple[str, ...]]:
    """The text of a file, and a note if its encoding had to be guessed."""
    known = next((codec for mark, codec in _MARKS if data.startswith(mark)), encoding)
    known = known or _unmarked_utf16(data)
    try:
        return data.decode(known or "utf-8").removeprefix("\ufeff"), ()
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    guess = None if known or _is_mostly_utf8(data) else _code_page(data)
    if guess is None:
        raise DataError(
            f"{name}, line {line}, is not {known or 'UTF-8'} text. Save the file as UTF-8, or name "
            'its encoding, as in encoding="cp1252".'
        )
    text = data.decode(guess)
    sample = re.findall(r"\w{0,15}[^\0-\x7f]\w{0,15}", text.split("\n", line)[line - 1])[:1]
    message = (
        f'{name} is not UTF-8 and was read as {guess}, which gives "{"".join(sample)}" on line '
        f'{line}. Pass encoding="{guess}" to confirm, or name the right encoding.'
    )
    return text, (warn(message, DataWarning),)


def _unmarked_utf16(data: bytes) -> str | None:
    even, odd = data[0:400:2], data[1:400:2]
    for codec, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if 2 * high.count(0) > len(high) > 4 * low.count(0):
            return codec
    return None


def _is_mostly_utf8(data: bytes) -> bool:
    """Then the file is damaged or pasted together, and no code page would read it all."""
    text = data.decode(errors="replace")
    beyond_ascii = len(text) - len(text.encode("ascii", errors="ignore"))
    return beyond_ascii >= 2 * text.count("\ufffd") and _code_page(data) not in _CODE_PAGES[-4:]


def _code_page(data: bytes) -> str | None:
    """Western European where accents come singly, and otherwise what the detector makes of it."""
    from charset_normalizer import from_bytes

    words = list(dict.fromkeys(re.findall(rb"[^,;\t\r\n\"]+", data[:4_000_000])))
    sample = b" ".join([word for word in words if not word.isascii()][:2000])
    # These bytes are letters in Central European text, and rare signs in Western.
    foreign = re.search(rb"[\x80-\xff]{3}|[a-z][\xb3\xb9\xbe\xbf\x9c\x9f][a-z]", sample)
    found = (
        [match.encoding for match in from_bytes(sample, cp_isolation=_CODE_PAGES)]
        if foreign
        else []
    )
    for codec in (*found, "cp1252", "cp1250", "latin-1"):
        try:
            data.decode(codec)
        except UnicodeDecodeError:
            continue
        return codec
    return None
