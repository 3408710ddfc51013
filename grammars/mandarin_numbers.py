"""Digits to spoken Mandarin: cardinals, strings of digits (as in years), decimals and percentages."""

import pynini
from pynini import closure, cross, string_map, union
from pynini.lib.pynutil import delete, insert


def build() -> pynini.Fst:
    """Maps a written number below a hundred million to its readings, each as one run of characters."""
    ones = string_map(zip("123456789", "一二三四五六七八九", strict=True))
    counted = ones | cross("2", "两")
    tens = ones + insert("十") + (delete("0") | ones)
    hundreds = counted + insert("百") + (delete("00") | cross("0", "零") + ones | tens)
    below_thousand = delete("000") | cross("00", "零") + ones | cross("0", "零") + tens | hundreds
    thousands = counted + insert("千") + below_thousand
    below_myriad = (
        delete("0000")
        | insert("零") + (delete("000") + ones | delete("00") + tens | delete("0") + hundreds)
        | thousands
    )
    # Ten to nineteen drop their "one" at the start of a number.
    leading_tens = (cross("1", "十") | (union(*"23456789") @ ones) + insert("十")) + (delete("0") | ones)
    leading = (counted | leading_tens | hundreds | thousands).optimize()
    whole = leading | leading + insert("万") + below_myriad | cross("0", "零")
    digit = ones | cross("0", "零")
    amount = (whole + closure(cross(".", "点") + closure(digit, 1), 0, 1)).optimize()
    return union(amount, closure(digit, 3), insert("百分之") + amount + delete("%")).rmepsilon()
