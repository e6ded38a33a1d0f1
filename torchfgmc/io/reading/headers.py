"""What a header says of its times: that they end their periods, or which zone they are in."""

import re
import unicodedata
import zoneinfo
from typing import Any, NamedTuple

_END = re.compile(r"\b(end|ends|ending|ended|ende|bis|to|until|fin|he|tot|hasta)\b")
_START = re.compile(r"\b(start\w*|begin\w*|from|von|van|desde|hb)\b")
# Each zone's own name, its winter offset in hours, and its short names. A * marks a name for the winter offset alone.
_ZONES = [
    ("Europe/Berlin", 1, "cet cest mez mesz"),
    ("Europe/Athens", 2, "eet eest"),
    ("Europe/London", 0, "wet bst"),
    ("America/New_York", -5, "est* edt ept"),
    ("America/Chicago", -6, "cst* cdt cpt"),
    ("America/Denver", -7, "mst* mdt mpt"),
    ("America/Los_Angeles", -8, "pst* pdt ppt"),
    ("Australia/Sydney", 10, "aest* aedt"),
    ("Asia/Tokyo", 9, "jst"),
]
_SHORT = {
    name.rstrip("*"): (zone, hours, name.endswith("*")) for zone, hours, names in _ZONES for name in names.split()
}
# The other spellings of EPT, CPT, MPT and PPT. CT, MT and PT alone are also places.
_PREVAILING = re.compile(
    r"(?i:(?<!australian )\b(eastern|central|mountain|pacific) (?:prevailing )?time\b)|(?:^ ?|\()(E)T(?:\)|$)"
)
_PARTS = re.compile(
    "interval|period|delivery|settlement|trading|hour|stamp|time|datum|date|zeit|local|beginning|begin|start|ending|ende"
    f"|end|utc|gmt|mtu|dt|ts|{'|'.join(sorted(_SHORT, key=len, reverse=True))}"
)


class Zone(NamedTuple):
    """A name such as EST may mean the clock that changes, or its winter offset all year."""

    changing: str | None
    offset: int  # in seconds
    is_likely_fixed: bool


UTC = Zone(None, 0, True)


def plain(text: Any) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(text)).casefold().split())


def words(name: str) -> str:
    """A header in lower case, with HourEnding, hour_ending and HOURENDING as two words."""

    def apart(word: re.Match[str]) -> str:
        parts = _PARTS.findall(word[0])
        return " ".join(parts) if "".join(parts) == word[0] else word[0]

    return re.sub("[a-z]+", apart, re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])|_", " ", name).lower())


def names_end(name: str) -> bool:
    return bool(_END.search(words(name))) and not names_start(name)


def names_start(name: str) -> bool:
    return bool(_START.search(words(name)))


def names_utc(name: str) -> bool:
    return zone_in(name) == UTC


def zone_in(text: str) -> Zone | None:
    for name in re.findall(r"(?:Europe|America|Asia|Australia|Africa|Pacific|US)/\w+", text):
        if name in zoneinfo.available_timezones():
            return Zone(name, 0, False)
    said = words(_PREVAILING.sub(lambda found: f" {(found[1] or found[2])[0]}pt ".lower(), text))
    named = [_SHORT[word] for word in re.findall("[a-z]+", said) if word in _SHORT]
    if named:
        return Zone(named[0][0], 3600 * named[0][1], all(is_fixed for _, _, is_fixed in named))
    if found := re.search(r"\b(?:utc|gmt)(?![a-z])(?: ?([-+]) ?(\d\d?):?(\d\d)?)?( ?/ ?(?!utc|gmt)\S)?", said):
        seconds = 3600 * int(found[2] or 0) + 60 * int(found[3] or 0)
        return None if found[4] else Zone(None, -seconds if found[1] == "-" else seconds, True)
    return None
