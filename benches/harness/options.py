"""Numeric command-line options, which must be above zero."""

import argparse
import math


def number(parser: argparse.ArgumentParser, flag: str, default: float, meaning: str) -> None:
    """Adds an option of the same type as its default."""

    def positive(text: str) -> float:
        value = type(default)(text)
        if not 0 < value < math.inf:
            raise argparse.ArgumentTypeError("must be above 0")
        return value

    parser.add_argument(flag, type=positive, default=default, help=f"{meaning} (default: {default})")
