"""Other wordings of a term's dates, sums, ranges and measures: "March 3rd" for "March 3", "5 km" for "5 kilometers".

A wording is text, which is then read aloud and spelled like any term. Only numbers in words need Pynini.
"""

import re
import unicodedata
from collections.abc import Callable, Iterator
from functools import cache
from itertools import product
from typing import NamedTuple

from kwsfst.query.grammar import table
from kwsfst.query.readings import read_number
from kwsfst.query.rewrites import NUMBER_WORD
from kwsfst.text.words import tidy

# Each wording is read aloud in many ways, which multiply with its numbers.
_MOST_WORDINGS, _MOST_NUMBERS = 24, 4
_LONGEST_TERM = 100
_LONGEST_NUMBER = 12

_MONTHS = "January February March April May June July August September October November December".split()
_MONTH = "(?P<month>" + "|".join(f"{name}|{name[:3]}\\.?" for name in _MONTHS) + r"|Sept\.?)"
_DAY = r"(?P<day>3[01]|[12][0-9]|0?[1-9])(?:st|nd|rd|th)?"
_YEAR = r"(?:,? (?P<year>[12][0-9]{3}))?"
_DATE_LAYOUTS = (
    "{1}/{2}/{0} {2}/{1}/{0} {0}-{1:02}-{2:02} {1:02}/{2:02}/{0} {2:02}/{1:02}/{0} {2:02}.{1:02}.{0}".split()
)
_AMOUNT = r"[0-9](?:[0-9,.]*[0-9])?"
_SCALES = ("thousand", "million", "billion", "trillion")
_SCALE = f"(?: (?:{'|'.join(_SCALES)}))?"
_CURRENCIES = {"$": ("USD", "dollar"), "€": ("EUR", "euro"), "£": ("GBP", "pound"), "¥": ("JPY", "yen")}
_CURRENCIES |= {"₹": ("INR", "rupee")}
_SIGNS = {name.lower(): sign for sign, names in _CURRENCIES.items() for name in (sign, *names)}
_SIGN = f"[{''.join(_CURRENCIES)}]"
_CODE = "|".join(code for code, _ in _CURRENCIES.values())
_ROMAN = "II III IV V VI VII VIII IX X XI XII XIII XIV XV XVI XVII XVIII XIX XX".split()
_MAY_BE_REWORDED = re.compile(r"[0-9¼-¾⅐-⅞]| [IVX]{2,5}\b| v?iii?\b")
_WHOLE_VALUE = re.compile(r"[0-9]{1,2}(?:st|nd|rd|th)?|(?:1[6-9]|20)[0-9]{2}|[0-9]+\.[0-9]+")


class Wording(NamedTuple):
    """It `is_loose` if it only means the same, and would be said otherwise."""

    text: str
    is_loose: bool = False


def wordings(text: str, loose: bool) -> list[Wording]:
    """The term's other wordings. Each rule is tried on the term, and on what the rules before it made."""
    has_number_words = NUMBER_WORD.search(text.lower())
    if len(text) > _LONGEST_TERM or not (has_number_words or _MAY_BE_REWORDED.search(text)):
        return []
    typed = " ".join(unicodedata.normalize("NFKC", tidy(text)).split())
    in_figures = _in_figures(typed) if has_number_words else Wording(typed)
    if len(re.findall(_AMOUNT, in_figures.text)) > _MOST_NUMBERS:
        return []
    found = {in_figures.text: in_figures.is_loose, typed: False}
    for pattern, rule in _rules():
        for known, is_loose in list(found.items()):
            for match in pattern.finditer(known):
                for other in rule(match):
                    reworded = known[: match.start()] + other.text + known[match.end() :]
                    if len(found) < _MOST_WORDINGS and (loose or not (is_loose or other.is_loose)):
                        found[reworded] = found.get(reworded, True) and (is_loose or other.is_loose)
    return [Wording(*each) for each in found.items() if each[0].lower() != typed.lower() and (loose or not each[1])]


def _in_figures(text: str) -> Wording:
    """Each longest run of number words as figures. A number from 100 up can be said in other ways, so it is loose."""
    words, written, is_loose = re.split(r" |(?<=[a-z])-(?=[a-z])", text), [], False
    while words:
        runs = (words[:count] for count in range(min(len(words), _LONGEST_NUMBER), 0, -1))
        count, figures = next(((len(run), found) for run in runs if (found := _value(run))), (1, words[0]))
        is_loose |= figures != words[0] and len(figures.rstrip("stndrh")) > 2
        written.append(figures)
        del words[:count]
    return Wording(" ".join(written), is_loose)


def _value(words: list[str]) -> str:
    """Nothing for words such as "five thirty", which may be 530 or half past five."""
    if not NUMBER_WORD.fullmatch((spoken := " ".join(words).lower()).split()[-1]):
        return ""
    has_scale = re.search("hundred|thousand|illion", spoken)
    readings = (" ".join(figures) for figures, _ in read_number(spoken + " ", inverse=True))
    value = next((one for one in readings if _WHOLE_VALUE.fullmatch(one) or has_scale and one.isdecimal()), "")
    # The grammar takes any ordinal's ending, as in 3nd.
    return _ordinal(int(value[:-2])) if value[-1:].isalpha() else value


def _ordinal(number: int) -> str:
    return f"{number}{'th' if 10 < number % 100 < 14 else {1: 'st', 2: 'nd', 3: 'rd'}.get(number % 10, 'th')}"


def _named_dates(month: int, day: int, year: str | None, is_first: bool) -> tuple[list[str], list[str]]:
    """With the month first, and with the day first. At a term's start, "the" would only find the same hit again."""
    name, nth, rest = _MONTHS[month - 1], _ordinal(day), f" {year}" if year else ""
    month_first = [f"{name} {day}", f"{name} {nth}", f"{name} the {nth}"]
    day_first = [f"{day} {name}", f"{nth} {name}", f"{nth} of {name}", *[f"the {nth} of {name}"] * (not is_first)]
    return [date + rest for date in month_first], [date + rest for date in day_first]


def _date(match: re.Match[str]) -> Iterator[Wording]:
    month = next(number for number, name in enumerate(_MONTHS, 1) if name[:3].lower() == match["month"][:3].lower())
    day, year, is_day_first = int(match["day"]), match["year"], match.start("day") < match.start("month")
    month_first, day_first = _named_dates(month, day, year, not match.start())
    if match[0].lower().startswith("the ") and not match.start():
        day_first[2] = f"the {day_first[2]}"
    yield from (Wording(date, is_day_first) for date in month_first)
    yield from (Wording(date, not is_day_first) for date in day_first)
    if year:
        yield from (Wording(layout.format(year, month, day), True) for layout in _DATE_LAYOUTS)


def _date_in_figures(match: re.Match[str]) -> Iterator[Wording]:
    """3/4/2020 is both the fourth of March and the third of April."""
    first, _, second, third = match.groups()
    orders = [(first, second, third)] if len(first) == 4 else [(third, first, second), (third, second, first)]
    for year, month, day in orders:
        if len(year) == 4 and 1 <= int(month) <= 12 and 1 <= int(day) <= 31:
            month_first, day_first = _named_dates(int(month), int(day), year, not match.start())
            yield from map(Wording, month_first + day_first)


def _range(match: re.Match[str]) -> Iterator[Wording]:
    """A sign, a scale or a percentage may be given once, or at both ends."""
    sign, low, high, unit = match["sign"] or match["again"], match["low"], match["high"], match["unit"]
    if match["own"] not in ("", unit.replace(" %", "%")):
        return
    for start, end in product((low, sign + low, sign + low + unit), (sign + high + unit, high + unit)):
        if sign in start + end:
            yield Wording(f"{start} to {end}")


def _with_a_scale(match: re.Match[str]) -> Iterator[Wording]:
    """2,500,000 as 2.5 million."""
    whole, *groups = f"{int(match['amount'].replace(',', '')):,}".split(",")
    places = "".join(groups).rstrip("0")
    if len(places) < 3 and 0 < len(groups) <= len(_SCALES):
        yield Wording(f"{match['sign']}{whole}{'.' * bool(places)}{places} {_SCALES[len(groups) - 1]}")


def _sum(match: re.Match[str]) -> Iterator[Wording]:
    """Before a noun, the currency is said in the singular: "a $5 bill"."""
    if not (named := match["before"] or match["after"] or "").strip():
        return
    sign, amount = _SIGNS[named.strip().lower().removesuffix("s")], match["amount"]
    code, unit = _CURRENCIES[sign]
    yield from map(Wording, (sign + amount, f"{amount} {code}", f"{code} {amount}"))
    if match.end() < len(match.string) or sign == "€":
        yield Wording(f"{amount} {unit}")


@cache
def _units() -> dict[str, list[Wording]]:
    """A symbol of one letter may mean much else, and two readings of one symbol are different speech."""
    others: dict[str, list[Wording]] = {}
    for row in table("units.tsv"):
        symbols, words = (unicodedata.normalize("NFKC", cell).split(",") for cell in row)
        for one, other in product(symbols + words, repeat=2):
            is_loose = min(len(one), len(other)) == 1 or one in words and other in words
            others.setdefault(one, []).append(Wording(other, is_loose))
    return others


def _measure(match: re.Match[str]) -> Iterator[Wording]:
    """5G is no weight, and $5M is no length. Alone, 3M and 10K are more often names than numbers."""
    number, unit = match["number"], match["unit"]
    may_be_a_name = match[0] == match.string and len(number) <= 2 and number.isdecimal()
    for other in _units().get(unit.lower(), []) if unit != "G" else []:
        is_scale = other.text in _SCALES or unit.lower() in _SCALES
        if (is_scale or number[0] not in _SIGNS) and not (may_be_a_name and is_scale and other.is_loose):
            yield other._replace(text=f"{number} {other.text}")


def _numbered(match: re.Match[str]) -> Iterator[Wording]:
    yield from (Wording(f"{word}{match['number']}") for word in ("number ", "#"))


def _from_roman(match: re.Match[str]) -> Iterator[Wording]:
    if (numeral := match[0].upper()) in _ROMAN and (match[0] == numeral or numeral.endswith("II")):
        yield from map(Wording, (str(number := _ROMAN.index(numeral) + 2), f"the {_ordinal(number)}"))


def _to_roman(match: re.Match[str]) -> Iterator[Wording]:
    if 2 <= (number := int(match["whole"] or match["ordinal"])) <= 20 and len(numeral := _ROMAN[number - 2]) > 1:
        yield Wording(numeral)


@cache
def _rules() -> list[tuple[re.Pattern[str], Callable[[re.Match[str]], Iterator[Wording]]]]:
    units = "|".join(map(re.escape, sorted(_units(), key=len, reverse=True)))
    names = "|".join(f"{code}|{unit}s?" for code, unit in _CURRENCIES.values())
    rules: dict[str, Callable[[re.Match[str]], Iterator[Wording]]] = {
        r"([0-9]{4}|[0-9]{1,2})([-/.])([0-9]{1,2})\2([0-9]{4}|[0-9]{1,2})": _date_in_figures,
        rf"{_MONTH} (?:the )?{_DAY}{_YEAR}": _date,
        rf"(?:the )?{_DAY} (?:of )?{_MONTH}{_YEAR}": _date,
        rf"(?P<sign>{_SIGN}?)(?P<amount>[1-9][0-9,]{{2,14}}000)": _with_a_scale,
        rf"(?P<number>{_SIGN}?{_AMOUNT}) ?(?P<unit>{units})": _measure,
        rf"(?P<before>{_SIGN}|(?:{_CODE}) ?)?(?P<amount>{_AMOUNT}{_SCALE})(?P<after> ?(?:{names}|{_SIGN}))?": _sum,
        rf"(?P<sign>{_SIGN}?)(?P<low>{_AMOUNT})(?P<own>%|{_SCALE})(?: ?- ?| to )"
        rf"(?P<again>{_SIGN}?)(?P<high>{_AMOUNT})(?P<unit> ?%|{_SCALE})": _range,
        r"(?:#|no\. ?|number )(?P<number>[0-9]+)": _numbered,
        r"(?<=\w )[IVX]{2,5}": _from_roman,
        r"(?<=[a-z]{3} )(?:(?P<whole>[0-9]{1,2})|the (?P<ordinal>[0-9]{1,2})(?:st|nd|rd|th))\Z": _to_roman,
    }
    # A rule takes whole words, but for the punctuation after them.
    return [(re.compile(rf"(?<!\S)(?:{each})(?=[,.;:?!]?(?!\S))", re.IGNORECASE), rule) for each, rule in rules.items()]
