"""The headings that the trade uses for each role."""

import re
from enum import IntEnum
from functools import lru_cache

from warrantyglm.io.parse.cells import plain
from warrantyglm.io.parse.numbers import CURRENCIES, UNITS
from warrantyglm.io.source import TableName


class Fit(IntEnum):
    """How surely a heading names a role."""

    VAGUE = 1  # taken only when nothing in the table argues against it
    USUAL = 2
    EXACT = 3


def _dates(events: str, periods: str = "date dt month period time") -> str:
    """The ways of heading the date of each event: sale_date, date_of_sale, sale_month..."""
    forms = ["date{}", "dateof{}", "monthof{}", "month{}", *(f"{{}}{p}" for p in periods.split())]
    return " ".join(form.format(event) for event in events.split() for form in forms)


_SALE = _dates(
    "sale sales sold inservice warrantystart warr registration registered purchase purchased "
    "retail install installation installed commissioning activation"
) + (
    " wsd isd soldon soldat inservice warrantystart installedon firstregistration "
    "servicestartdate warrantydate putinservice "
    "verkaufsdatum kaufdatum erstzulassung datedevente fechadeventa"
)
_SALE_SPANS, _CLAIM_SPANS = (
    " ".join(
        form.format(event=event, span=span)
        for event in events.split()
        for span in ("week", "quarter", "qtr")
        for form in ("{event}{span}", "{span}{event}", "{span}of{event}")
    )
    for events in (
        "sale sales sold inservice registration purchase install ship shipped shipment delivery",
        "claim claims repair failure fail failed return returned",
    )
)
_COVER = "warranty warr cover coverage contract policy"


def _of_cover(words: str) -> str:
    """The headings that join a word for cover to one of these: warranty_end, contract_end..."""
    return " ".join(f"{cover}{word}" for cover in _COVER.split() for word in words.split())


_SHIPPED = _dates("ship shipped shipping shipment delivery delivered dispatch")
_BUILT = (
    _dates("production prod build built manufacture manufactured manufacturing mfg mfr assembly")
    + " built produced produktionsdatum baudatum herstelldatum"
)
_UNIT = (
    "vin vinno vinnumber serial serialno serialnr serialnum serialnumber sn unitno unitnumber "
    "unitserial vehicleid deviceid machineid assetid equipmentid chassis chassisno chassisnumber "
    "vehicleidentificationnumber productserial productserialno productserialnumber serialid "
    "unitserialno unitserialnumber imei seriennummer seriennr fahrgestellnummer fahrgestellnr "
    "numerodeserie"
)
_APPROVED = (
    "approvedamount amountapproved approvedamt approvedcost costapproved totalapproved "
    "approvedtotal approvedvalue allowedamount amountallowed"
)
_CLAIMED = (
    "claimedamount amountclaimed claimedamt claimedcost costclaimed totalclaimed requestedamount "
    "amountrequested submittedamount"
)
_FAILURE = "(?:failure|fail|failed|breakdown|incident|loss|occurrence)"
# "Machine Failure Date", but neither "Failure Report Date" nor "Previous Failure Date".
_FAILURE_DATE = re.compile(
    rf"(?!.*(?:prev|prior|last|next|predict))(?:.*{_FAILURE}(?:date|dt)|date.*{_FAILURE})"
)

# role: (usual headings, vague headings), each as `key` leaves it
_HEADINGS: dict[TableName, dict[str, tuple[str, str]]] = {
    "sales": {
        "sale_date": (
            _SALE,
            f"{_SHIPPED} {_SALE_SPANS} date month period sale startdate mindate firstseen datum",
        ),
        "unit_id": (_UNIT, "id unit"),
        "units": (
            "qty quantity unitssold qtysold quantitysold soldqty soldunits salesqty salesquantity "
            "salesunits unitsales unitsshipped qtyshipped quantityshipped shippedqty shipqty "
            "numberofunits noofunits numunits nunits unitcount numbersold nsold menge stuckzahl "
            "quantityinservice qtyinservice unitsinservice numberinservice inserviceqty "
            "inservicequantity inserviceunits",
            "count counts n sales sold shipped shipments volume salesvolume anzahl freq frequency "
            "numberinstate",
        ),
        "production_date": (_BUILT, "dob"),
        "entry_date": ("firstobserved observedfrom", ""),
        "end_date": (
            _dates("exit scrap scrapped disposal retirement retired censor censoring", "date")
            + " maxdate lastseen lastobserved observeduntil outofservicedate",
            "",
        ),
        "cover_start": (
            _dates(_of_cover("start begin effective inception"), "date dt month")
            + f" {_of_cover('start begin from')} wsd garantiebeginn",
            "",
        ),
        "cover_end": (
            _dates(_of_cover("end expiry expiration exp"), "date dt month")
            + f" {_of_cover('end expiry expiration expires until')} endofwarranty endofcover "
            "garantieende",
            "expirydate expirationdate",
        ),
        "cover_months": (
            _of_cover("months termmonths lengthmonths periodmonths durationmonths terminmonths")
            + " termmonths monthsofcover monthsofwarranty garantiemonate",
            "",
        ),
    },
    "claims": {
        "claim_date": (
            _dates(
                "claim claimed repair repaired failure fail failed incident occurrence event "
                "return returned ro rma"
            )
            + " firstfail firstfailure failedon failedat repairedon repairedat roopendate "
            "repairorderdate claimedon returnedon reparaturdatum schadensdatum ausfalldatum",
            f"{_CLAIM_SPANS} date month period servicedate datum",
        ),
        "age": (
            "claimage ageatclaim ageatfailure ageatrepair failureage timetofailure timeinservice "
            "agedays ageindays daysinservice daystofailure ageweeks ageinweeks weeksinservice "
            "agemonths ageinmonths monthsinservice monthstofailure mis ageyears ageinyears",
            "",
        ),
        "unit_id": (_UNIT, "unit"),
        "sale_date": (_SALE, f"{_SHIPPED} {_SALE_SPANS} sale"),
        "production_date": (_BUILT, "dob"),
        "report_date": (
            _dates("report reported reporting") + " reported reportedon reportedat meldedatum",
            _dates("received submit submitted submission entered notification", "date")
            + " claimreceiveddate claimsubmitdate claimsubmitteddate claimsubmissiondate",
        ),
        "claim_id": (
            "claimno claimnr claimnum claimnumber claimref claimreference reportid clmno clmid "
            "warrantyclaimno warrantyclaimnumber warrantyclaimid",
            "rma rmano rmanumber rono ronumber repairorder repairorderno repairordernumber",
        ),
        "claims": (
            "claimcount nclaims numclaims numberofclaims noofclaims claimqty nfailures",
            "qty quantity count counts n returns failures qtyreturned returnqty menge anzahl "
            "quantityreturned returnedqty unitsreturned qtyfailed quantityfailed failedqty "
            "unitsfailed",
        ),
        "cost": (
            "claimcost totalcost repaircost warrantycost costs claimamount amountpaid paidamount "
            "totalpaid totalamount totalclaimcost totalclaimamount totalrepaircost "
            f"claimvalue costtotal kosten gesamtkosten {_APPROVED}",
            f"amount paid betrag {_CLAIMED}",
        ),
        "usage": (
            "odometer odo odomiles odokm odometerreading odometermiles odometerkm mileage "
            "mileagekm mileageatrepair mileageatfailure odometeratrepair "
            "operatinghours enginehours hourmeter kilometerstand kmstand laufleistung",
            "miles km kilometers kilometres",
        ),
        "type": ("claimtype failuremode failuretype failurecode faultcode defectcode", ""),
        "status": ("claimstatus claimstate approvalstatus claimdecision", "decision disposition"),
        "paid_date": (_dates("paid payment settled settlement", "date dt month") + " paidon", ""),
        "recovery": (
            "recoveries recovered recoveryamount amountrecovered recoveredamount supplierrecovery "
            "supplierrecoveryamount chargeback chargebackamount",
            "",
        ),
        "replacement_id": (
            " ".join(
                f"{word}{unit}"
                for word in ("replacement", "new", "exchange", "swap")
                for unit in _UNIT.split()
            )
            + " replacementunitid replacedby",
            "",
        ),
        # These two help to read a table and are not passed on.
        "currency": (
            "ccy cur curr currcode crcy waers wahr moneda devise valuta",
            "",
        ),
        "event": ("failed failure isfailed censored suspended", "status state eventtype"),
    },
}
_INDEX = {
    table: {
        role: dict.fromkeys(vague.split(), Fit.VAGUE)
        | dict.fromkeys(usual.split(), Fit.USUAL)
        | {role.replace("_", ""): Fit.EXACT}
        for role, (usual, vague) in roles.items()
    }
    for table, roles in _HEADINGS.items()
}
# What may stand in brackets after a heading without changing its meaning: "Cost (USD)", but not
# "Cost (parts)" or "Units (000)".
_UNIT_WORDS = "|".join(map(re.escape, {unit for units in UNITS.values() for unit in units}))
_BRACKETS = re.compile(rf"[(\[]\s*(?:{_UNIT_WORDS}|weeks|months|years|utc|[dmy./ -]{{4,}})\s*[)\]]")

# "Billing Currency", but not "Amount in local currency".
_CURRENCY = re.compile(
    r"(?!.*(?:amount|amt|value|price|costin|betrag)).*(?:currency|wahrung)(?:code|cd|key)?"
)


def key(heading: object) -> str:
    """A heading without case, accents, spaces or punctuation."""
    return re.sub(r"[\W_]+", "", plain(str(heading)).replace("#", "no"))


@lru_cache(maxsize=4096)
def fits(heading: str, table: TableName) -> dict[str, Fit]:
    """The roles that a heading could name."""
    whole, bare = key(heading), key(_BRACKETS.sub("", plain(heading)))
    bare = re.sub("nbr$", "no", bare)
    matches = {"currency": Fit.USUAL} if table == "claims" and _CURRENCY.fullmatch(bare) else {}
    for role, known in _INDEX[table].items():
        stem = bare
        if role in ("cost", "recovery"):
            stem = bare[:-3] if bare[-3:] in CURRENCIES else bare
            stem = stem.removesuffix("in") if named_currency(heading) else stem
        if fit := known.get(whole) or min(known.get(stem, 0), Fit.USUAL):
            matches[role] = Fit(fit)
    return matches


def is_approved(heading: str) -> bool:
    """Whether a heading is that of the amount approved."""
    return key(heading).startswith(tuple(_APPROVED.split()))


def is_claimed(heading: str) -> bool:
    """Whether a heading is that of the amount asked for, which may be more than is paid."""
    return key(heading).startswith(tuple(_CLAIMED.split()))


def counts_rows(heading: str) -> bool:
    """Whether a heading in a table of histories is that of a count. A quantity may count parts."""
    usual = fits(heading, "claims").get("claims", 0) >= Fit.USUAL
    return usual or key(heading) in ("count", "counts", "freq", "frequency")


def named_span(heading: str) -> str | None:
    """The week or quarter in a heading such as "Sale Week"."""
    if key(heading) not in f"{_SALE_SPANS} {_CLAIM_SPANS}".split():
        return None
    return "week" if "week" in key(heading) else "quarter"


def dates_failure(heading: str) -> bool:
    """Whether a heading is that of the day of the failure itself."""
    return bool(_FAILURE_DATE.fullmatch(key(heading)))


def dated(heading: str) -> bool:
    """Whether a heading, recognised or not, seems to be that of a date."""
    words = re.findall(r"[a-z]+", plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading)))
    pattern = r"(?!update$).*(?:date|datum|dt)|date.*|dt|day|month|time|timestamp|on|at|when|fecha"
    return any(re.fullmatch(pattern, word) for word in words)


def named_currency(heading: str) -> str | None:
    """The currency in a heading such as "cost_usd" or "Cost (€)"."""
    words = re.findall(r"[a-z]+\$?|[^\w\s]", plain(heading))
    return next((CURRENCIES[word] for word in words if word in CURRENCIES), None)


def named_period(heading: str) -> str | None:
    """The unit of age in a heading such as "Age (months)" or "MIS"."""
    name = key(heading)
    periods = [period for period in ("day", "week", "month", "quarter", "year") if period in name]
    return "month" if name in ("mis", "mos", "tis") else periods[0] if periods else None
