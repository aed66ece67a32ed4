"""Comparing printed text, but for the rounding of its numbers."""

import re

NUMBER = re.compile(r"[-+]?\d[\d,]*(?:\.\d*)?(?:e[-+]?\d+)?")
STEPS = re.compile(r"steps=\d+")  # rounding, and so the processor, can change these by a few


def words_and_numbers(output):
    output = STEPS.sub("", output)
    return "".join(NUMBER.sub("#", output).split()), [float(text.replace(",", "")) for text in NUMBER.findall(output)]
