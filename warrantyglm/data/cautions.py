"""What to know of the claims that were kept. It is worked out again after each selection."""

import re

import pandas as pd

from warrantyglm.data.attributes import ClaimLines, are_rejected, attribute_columns
from warrantyglm.data.audit import Audit, Reason, Screened
from warrantyglm.data.labels import is_among, quoted, spelled
from warrantyglm.data.screen import KEPT, Terms
from warrantyglm.errors import Note
from warrantyglm.io.parse.headings import key

OF_ROWS = "of the rows kept"  # the code of these notes
# Work that the maker chose to pay for, at a time of its own choosing.
_CHOSEN_WORK = re.compile(r"campaign|recall|goodwill|kulanz|ruckruf|fieldaction|policyadj")
# Only columns with such a heading are looked into, so that the others cost nothing.
_KINDS = re.compile(r"type|kind|categor|class|program|cover|reason|^art$")
_NO = ("", "0", "n", "no", "false", "none", "missing")


def row_cautions(sold: Screened, made: Screened, terms: Terms, expected: Reason) -> list[str]:
    """What could distort a result. Sales rows excluded for the `expected` reason are no loss."""
    audit = Audit({"sales": sold, "claims": made})
    cautions = [*_blanks(made, terms), *audit.cautions(expected), *_campaigns(sold, made, terms)]
    return [Note(text, OF_ROWS) for text in cautions]


def row_remarks(made: Screened, terms: Terms) -> list[str]:
    """How statuses were read, and how the lines of a claim gave the attributes in use."""
    source, lines = made.source, ClaimLines(made.source, made.frame)
    named = [*(each.column for each in terms.selections), *filter(None, [terms.column])]
    used = [c.in_claims for c in named if c.in_claims and not c.in_sales]
    used += ["type"] * ("type" in source.headings)
    remarks = [text for column in dict.fromkeys(used) for text in lines.disagreement(column)]
    if source.status is not None:
        levels = source.levels(source.covariates[source.status])
        gone, counted = (
            sorted(map(spelled, levels[are_rejected(levels) == side])) for side in (True, False)
        )
        parts = [f"{quoted(gone, 'and')} left out as rejected"] * bool(gone)
        parts += [f"{quoted(counted, 'and')} counted"] * bool(counted)
        if gone or len(counted) > 1:
            remarks.append(f'{source.name}, column "{source.status}": {"; ".join(parts)}.')
    return [Note(text, OF_ROWS) for text in remarks]


def wording(note: str) -> str:
    """A note without its figures."""
    return re.sub(r"[\d,]+", "", note)


def _blanks(made: Screened, terms: Terms) -> list[str]:
    kept, source = made.kept_tally, made.source
    kept = kept[kept["leads"].astype(bool)]
    outcomes = {
        "cost": "have no cost, so totals of cost are too low",
        "report_date": "have no report date; they count as reported, but not towards the delay",
    }
    cautions = []
    if kept.empty and (late := made.rows(Reason.AFTER_AS_OF)):
        cautions.append(
            f"{source.name}: no claim is kept, and {late:,} are after "
            f"as_of={terms.axis.format(terms.as_of)}. Check as_of, and the years of the dates."
        )
    if terms.warranty.usage is not None and "usage" not in source.headings:
        cautions.append(
            f"{source.name} has no column recognised as usage, so no claim is checked against the "
            'usage limit. Name it with claims_columns={"usage": HEADING}.'
        )
    for role, outcome in outcomes.items():
        if role in source.headings and (blank := kept["rows"].sum() - kept[f"with_{role}"].sum()):
            cautions.append(f"{source.where(role)}: {blank:,.0f} claims {outcome}.")
    return cautions


def _campaigns(sold: Screened, made: Screened, terms: Terms) -> list[str]:
    """A recall is a heap of claims on a few dates, which no rate by age should carry forward."""
    source, lines, cautions = made.source, ClaimLines(made.source, made.frame), []
    asked_for = {each.column.in_claims for each in terms.selections if each.keeps}
    # The last name of `type` is its heading.
    names = {column: name for name, column in attribute_columns(sold.source, source).items()}
    for column, name in names.items():
        flag = bool(_CHOSEN_WORK.search(key(name)))
        if column in asked_for or not (flag or column == "type" or _KINDS.search(key(name))):
            continue
        levels = [spelled(level) for level in source.levels(column)]
        found = [v for v in levels if (key(v) not in _NO if flag else _CHOSEN_WORK.search(key(v)))]
        if not found:
            continue
        kept = source.engine.fetch(made.frame, ["row", "leads"], KEPT)
        values = pd.Series(lines.of_rows(column, kept.loc[kept["leads"].astype(bool), "row"]))
        if not (chosen := is_among(values, found)).any():
            continue
        present, rest = (sorted(map(spelled, values[part].unique())) for part in (chosen, ~chosen))
        call, listed = ("select", rest) if flag and rest else ("exclude", present)
        wanted = ", ".join(f'"{value}"' for value in listed)
        cautions.append(
            f'{source.name}, column "{name}": {chosen.sum():,} of the {len(values):,} claims kept '
            f"are campaigns or goodwill ({quoted(present, 'and')}). They inflate the rates of "
            "failure and every forecast. Leave them out with "
            f'data.{call}({{"{name}": [{wanted}]}}).'
        )
    return cautions
