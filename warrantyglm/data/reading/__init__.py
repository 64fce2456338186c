"""From a file or a frame, as someone saved it, to a typed `Source`."""

from warrantyglm.data.reading.build import read_source
from warrantyglm.data.reading.dates import parse_as_of, parse_times
from warrantyglm.data.reading.ids import clean_ids, match_ids
from warrantyglm.data.reading.labels import clean_labels
from warrantyglm.data.reading.numbers import parse_numbers
from warrantyglm.data.reading.options import ReadOptions
from warrantyglm.data.reading.roles import find_roles
from warrantyglm.data.reading.tables import read_tables

__all__ = [
    "ReadOptions",
    "clean_ids",
    "clean_labels",
    "find_roles",
    "match_ids",
    "parse_as_of",
    "parse_numbers",
    "parse_times",
    "read_source",
    "read_tables",
]
