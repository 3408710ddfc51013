"""Digits to spoken English: cardinals, years, ordinals, decades, decimals, fractions, times, money and percentages."""

import pynini
from pynini import closure, cross, string_map, union
from pynini.lib.pynutil import delete, insert

ONES = "one two three four five six seven eight nine".split()
TEENS = "ten eleven twelve thirteen fourteen fifteen sixteen seventeen eighteen nineteen".split()
TENS = "twenty thirty forty fifty sixty seventy eighty ninety".split()
SCALES = ["thousand", "million", "billion", "trillion"]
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
    "million": [" million", " m", "m", " mn", "mn", " mm", "mm"],
    "billion": [" billion", " bn", "bn", " b", "b"],
    "trillion": [" trillion", " tn", "tn", " t", "t"],
}
CURRENCIES = {"$": ("dollar", "cent"), "£": ("pound", "pence"), "€": ("euro", "cent")}
WITHOUT_PARTS = {"¥": "yen", "₹": "rupees"}
DENOMINATORS = {2: "half", 3: "third", 4: "quarter fourth", 5: "fifth", 6: "sixth", 8: "eighth", 10: "tenth"}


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


def _fractions() -> pynini.Fst:
    pairs = []
    for below, names in DENOMINATORS.items():
        for name in names.split():
            pairs += [
                (f"1/{below}", f"{one} {name} ") for one in ("a", "an", "one") if one != ("a" if below == 8 else "an")
            ]
            pairs += [(f"{above}/{below}", f"{ONES[above - 1]} {name}s ") for above in range(2, below)]
    return string_map(pairs)


def _by_the_clock() -> pynini.Fst:
    """Halves and quarters of an hour."""
    hours = [*ONES, *TEENS[:3]]
    pairs = []
    for hour, (name, following) in enumerate(zip(hours, [*hours[1:], "one"], strict=True), 1):
        said = {"15": f"quarter past {name} ", "30": f"half past {name} ", "45": f"quarter to {following} "}
        pairs += [(f"{hour}:{minutes}", words) for minutes, words in said.items()]
    return string_map(pairs)


def build() -> pynini.Fst:
    """Maps a written number below a quadrillion to each of its usual readings, at no cost."""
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
    in_hundreds = (union(*"123456789") + comma + union(*"123456789")) @ two_digits + after_hundred
    year = in_hundreds | two_digits + minutes
    digit = ones | cross("0", "zero ")
    # A string of digits says "zero" throughout or "oh" throughout.
    spelled = closure(digit, 3) | closure(ones | cross("0", "oh "), 3) | cross("0", union("zero ", "oh ")) + ones
    whole = (cardinal | cross("0", "zero ")).optimize()
    point = cross(".", "point ")
    decimal = whole + point + (closure(digit, 1) | closure(ones | cross("0", "oh "), 1) | two_digits)
    fraction = _fractions()
    mixed = leading + (cross(" ", "and ") + fraction | cross(".5", "and a half "))
    amount = (whole | decimal | mixed).optimize()
    version = (leading + closure(point + (leading | cross("0", "zero ")), 2, 3)).optimize()
    # 2,500,000 is also two point five million.
    places = insert("point ") + (ones + delete("00") | digit + ones + delete("0")) | cross("500", "and a half ")
    rounded = leading + comma + places | cross("500", "half a ")
    millions = union(
        *((comma + delete("000")) ** count + insert(scale + " ") for count, scale in enumerate(SCALES) if count)
    )
    round_sum = (rounded + millions).optimize()

    numerals = [*ONES, *TEENS, *TENS, *SCALES, "hundred"]
    ordinals = {word: IRREGULAR_ORDINALS.get(word, word.replace("ty", "tie") + "th") for word in numerals}
    ordinal = (cardinal @ _last_word(ordinals)) + delete(union("st", "nd", "rd", "th"))
    plurals = {word: word.replace("ty", "tie") + "s" for word in [*TENS, "ten", "hundred", "thousand"]}
    decade = ((cardinal | year) @ _last_word(plurals)) + delete(union("s", "'s"))
    time = (ones | padded) + delete(":") + (minutes | cross("00", "o'clock "))
    half_day = _either_spelling("a m") | _either_spelling("p m")
    time |= (ones | padded) + (delete(union(":00", ".00")) | delete(union(":", ".")) + minutes) + delete(" ") + half_day
    afternoon = string_map((str(hour), f"{name} ") for hour, name in enumerate([*ONES, *TEENS[:2]], 13))
    time |= afternoon + (delete(":00") | delete(":") + minutes) + insert(union("p m ", "pm ")) | _by_the_clock()
    percentage = (amount | cross("0.5", "half a ")) + cross("%", union("percent ", "per cent "))

    scale_word = string_map((written, said + " ") for said, forms in WRITTEN_SCALES.items() for written in forms)
    money = delete("$0.") + padded + insert("cents ") | delete("£0.") + padded + insert("pence ")
    money |= union(
        *(delete(sign) + amount + scale_word.ques + insert(f"{unit} ") for sign, unit in WITHOUT_PARTS.items())
    )
    large = (round_sum | in_hundreds).optimize()
    for sign, (unit, part) in CURRENCIES.items():
        units = cross("1", union("one ", "a ")) + insert(unit + " ") | (cardinal | large) + insert(unit + "s ")
        parts = maybe_and + padded + insert(part + " " if part == "pence" else part + "s ")
        money |= delete(sign) + (units + closure(delete(".") + (delete("00") | parts | minutes), 0, 1))
        money |= delete(sign) + cardinal + delete(".") + minutes
        money |= delete(sign) + (amount | cross("1", "a ")) + scale_word + insert(unit + "s ")

    signed = cross("-", union("minus ", "negative ")) + amount
    numbers = union(amount, round_sum, fraction, version, year, ones + minutes, spelled, ordinal, decade)
    return union(numbers, time, percentage, money, signed).rmepsilon()
