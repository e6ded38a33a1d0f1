"""The names of months in Europe's main languages, from Babel's locale data."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from functools import cache

_ENGLISH = "january february march april may june july august september october november december".split()  # noqa: SIM905
_LANGUAGES = "en de de_AT fr es it nl pt pl cs sk sl hr sv da nb fi hu ro el"
_USUAL = {name[:size]: month for month, name in enumerate(_ENGLISH, 1) for size in (3, 9)}
_NAME_AND_YEAR = re.compile(r"([^\W\d_]{3,12})[-./' ]{0,2}(?:19|20)?\d\d")
_WORD = re.compile(r"[^\W\d_]{3,}")


def _folded(name: str) -> str:
    """In lower case, without accents or a full stop."""
    return "".join(filter(str.isalpha, unicodedata.normalize("NFKD", name).casefold()))


@cache
def _spellings() -> dict[str, set[tuple[str, int]]]:
    """Each one's languages and months. A name may be cut short, or lose its vowels as März does in Mrz."""
    from babel.dates import get_month_names

    listed = defaultdict(set)
    shortened = defaultdict(set)
    for language in _LANGUAGES.split():
        for width in "wide", "abbreviated":
            for context in "format", "stand-alone":
                for month, name in get_month_names(width, context, language).items():
                    name = _folded(name)
                    listed[name].add((language, month))
                    for short in (re.sub("(?<=.)[aeiou]", "", name), *(name[:size] for size in range(3, len(name)))):
                        shortened[short].add((language, month))
    return {name: meanings for name, meanings in (shortened | listed).items() if len(name) > 2}


def months_named(name: str) -> set[int]:
    """There are several for lis, which is November in Polish and October in Croatian."""
    if name.lower() in _USUAL:  # which spares the loading
        return {_USUAL[name.lower()]}
    return {month for _, month in _spellings().get(_folded(name), ())} if len(name) > 2 and " " not in name else set()


def months_in_label(label: str) -> set[int]:
    """Those of a name and a year, such as Mrz 27. Any other text has none."""
    found = _NAME_AND_YEAR.fullmatch(label)
    return months_named(found[1]) if found else set()


def settled_months(texts: Iterable[str]) -> dict[str, int]:
    """The month of each word of the texts that names just one, in the languages that have all of their names."""
    found = {word: months_named(word) for text in texts for word in _WORD.findall(text)}
    if any(len(months) > 1 for months in found.values()):
        meanings = {word: _spellings()[_folded(word)] for word, months in found.items() if months}
        shared = set.intersection(*({language for language, _ in own} for own in meanings.values()))
        for word in (word for word in meanings if len(found[word]) > 1):
            found[word] = {month for language, month in meanings[word] if language in shared}
    return {word: min(months) for word, months in found.items() if len(months) == 1}


def in_english(labels: Iterable[str]) -> dict[str, str]:
    """Each label, with the name of a month that only the others settle translated."""
    labels = list(labels)
    names = {word: _ENGLISH[month - 1] for word, month in settled_months(labels).items() if len(months_named(word)) > 1}
    return {label: _WORD.sub(lambda word: names.get(word[0], word[0]), label) for label in labels}
