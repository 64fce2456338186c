"""Compressed files and archives, unpacked only while they grow as tables do."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from typing import IO, Any

from warrantyglm.errors import DataError

ZIP = b"PK\x03\x04"
DAMAGED = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_UNPACKERS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](?:1AY|\x17rE)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
# Tables shrink 5 to 50 times. Up to `_HARMLESS` bytes, any ratio fits in memory.
_MOST_GROWTH, _HARMLESS = 200, 32_000_000
_MOST_IN_MEMORY = 1_000_000_000  # bytes, of a workbook or an archive of several files
_CHUNK = 2**23


def unpacking(packed: IO[bytes]) -> IO[bytes]:
    """A stream of what gzip, bzip2 or xz has packed; any other stream as it is."""
    start = packed.read(8)
    packed.seek(0)
    unpack = next((f for magic, f in _UNPACKERS.items() if re.match(magic, start)), None)
    return packed if unpack is None else unpack(packed, "rb")


def unpacked(data: bytes, name: str) -> bytes:
    """The same, all at once."""
    packed = io.BytesIO(data)
    if (stream := unpacking(packed)) is packed:
        return data
    whole = io.BytesIO()
    while whole.write(stream.read(_CHUNK)):
        check_growth(packed.tell(), whole.tell(), name)
    return whole.getvalue()


def check_growth(packed: int, size: int, name: str) -> None:
    """Refuse a file in which `packed` bytes have unpacked to an implausible `size`."""
    if size > max(_HARMLESS, _MOST_GROWTH * packed):
        raise DataError(
            f"{name} unpacks to more than {_MOST_GROWTH} times its size, {size / 1e6:,.0f} MB at "
            "least, which no ordinary table does. If it is one, unpack it and give it as CSV."
        )


def check_archive(archive: zipfile.ZipFile, name: str) -> None:
    """Refuse a zip too large to unpack in memory. No member is read past its stated size."""
    members = archive.infolist()
    size = sum(member.file_size for member in members)
    check_growth(sum(member.compress_size for member in members), size, name)
    if size > _MOST_IN_MEMORY and len(members) > 1:
        raise DataError(
            f"{name} unpacks to {size / 1e9:.1f} GB, too much to read in memory. Give the table "
            "as one CSV or Parquet file."
        )


def members(archive: zipfile.ZipFile) -> list[str]:
    """The files in a zip, less those that macOS adds."""
    return [m for m in archive.namelist() if not m.endswith("/") and "__MACOSX" not in m]
