"""Digits to spoken English: cardinals, years, ordinals, decades, decimals, times, money and percentages."""

import pynini
from pynini import closure, cross, string_map, union
from pynini.lib.pynutil import delete, insert

ONES = "one two three four five six seven eight nine".split()
TEENS = "ten eleven twelve thirteen fourteen fifteen sixteen seventeen eighteen nineteen".split()
TENS = "twenty thirty forty fifty sixty seventy eighty ninety".split()
SCALES = ["thousand", "million", "billion"]
IRREGULAR_ORDINALS = {
    "one": "first",
    "two": "second",
    "three": "third",
    "five": "fifth",
    "eight": "eighth",
    "nine": "ninth",
    "twelve": "twelfth",
}
# What may follow the figures of a sum of money.
WRITTEN_SCALES = {
    "thousand": [" thousand", " k", "k"],
    "million": [" million", " m", "m"],
    "billion": [" billion", " bn", "bn", "b"],
    "trillion": [" trillion"],
}
CURRENCIES = {"$": ("dollar", "cent"), "£": ("pound", "pence"), "€": ("euro", "cent")}


def _named(words: list[str], first: int) -> pynini.Fst:
    """Every word is written with a space after it."""
    return string_map((str(number), word + " ") for number, word in enumerate(words, first))


def _last_word(changes: dict[str, str]) -> pynini.Fst:
    """Rewrites the last word of a spoken number."""
    words = union(*(word + " " for word in [*ONES, *TEENS, *TENS, *SCALES, "hundred", "and", "a", "oh"])).optimize()
    return closure(words) + string_map((old + " ", new + " ") for old, new in changes.items())


def _either_spelling(letters: str) -> pynini.Fst:
    """Letters that may be apart or together, on either side."""
    forms = [letters, letters.replace(" ", "")]
    return string_map((written, said + " ") for written in forms for said in forms)


def build() -> pynini.Fst:
    """Maps a written number below a trillion to each of its usual readings, at no cost."""
    ones = _named(ONES, 1)
    two_digits = (_named(TEENS, 10) | _named(TENS, 2) + (delete("0") | ones)).optimize()
    padded = delete("0") + ones | two_digits
    maybe_and = closure(insert("and "), 0, 1)
    after_hundred = insert("hundred ") + (delete("00") | maybe_and + padded)
    hundreds = (ones + after_hundred).optimize()
    leading = (ones | two_digits | hundreds).optimize()
    comma = closure(delete(","), 0, 1)

    rest = comma + (delete("000") | delete("0") + maybe_and + padded | hundreds)
    cardinal = leading | cross("1", "a ") + after_hundred
    for scale in SCALES:
        cardinal |= (leading | cross("1", "a ")) + insert(scale + " ") + rest
        rest = (comma + (delete("000") | (delete("0") + padded | hundreds) + insert(scale + " ")) + rest).optimize()
    cardinal.optimize()

    minutes = cross("0", "oh ") + ones | two_digits
    century = (union(*"123456789") + union(*"123456789")) @ two_digits
    year = century + after_hundred | two_digits + minutes
    digit = ones | cross("0", "zero ")
    # A string of digits says "zero" throughout or "oh" throughout.
    spelled = closure(digit, 3) | closure(ones | cross("0", "oh "), 3) | cross("0", union("zero ", "oh ")) + ones
    whole = (cardinal | cross("0", "zero ")).optimize()
    decimal = whole + cross(".", "point ") + (closure(digit, 1) | closure(ones | cross("0", "oh "), 1))
    amount = (whole | decimal).optimize()

    numerals = [*ONES, *TEENS, *TENS, *SCALES, "hundred"]
    ordinals = {word: IRREGULAR_ORDINALS.get(word, word.replace("ty", "tie") + "th") for word in numerals}
    ordinal = (cardinal @ _last_word(ordinals)) + delete(union("st", "nd", "rd", "th"))
    plurals = {word: word.replace("ty", "tie") + "s" for word in [*TENS, "ten", "hundred", "thousand"]}
    decade = ((cardinal | year) @ _last_word(plurals)) + delete(union("s", "'s"))
    time = (ones | padded) + delete(":") + (minutes | cross("00", "o'clock "))
    half_day = _either_spelling("a m") | _either_spelling("p m")
    time |= (ones | padded) + (delete(union(":00", ".00")) | delete(union(":", ".")) + minutes) + delete(" ") + half_day
    percentage = amount + cross("%", union("percent ", "per cent "))

    scale_word = string_map((written, said + " ") for said, forms in WRITTEN_SCALES.items() for written in forms)
    money = pynini.Fst()
    money |= delete("$0.") + padded + insert("cents ")
    for sign, (unit, part) in CURRENCIES.items():
        units = cross("1", union("one ", "a ")) + insert(unit + " ") | cardinal + insert(unit + "s ")
        parts = maybe_and + padded + insert(part + " " if part == "pence" else part + "s ")
        money |= delete(sign) + (units + closure(delete(".") + (delete("00") | parts | minutes), 0, 1))
        money |= delete(sign) + cardinal + delete(".") + minutes
        money |= delete(sign) + (amount | cross("1", "a ")) + scale_word + insert(unit + "s ")

    signed = cross("-", union("minus ", "negative ")) + amount
    return union(amount, year, ones + minutes, spelled, ordinal, decade, time, percentage, money, signed).rmepsilon()
