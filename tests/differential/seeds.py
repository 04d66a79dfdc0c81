"""The command line that all soaks share."""

import argparse


def asked_seeds(description, count, arguments=None):
    """Those that are named, or else a range, of `count` seeds by default."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--count", type=int, default=count)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("seeds", type=int, nargs="*", help="these in place of a range")
    given = parser.parse_args(arguments)
    if given.count < 1:
        parser.error("--count must be at least 1")
    return given.seeds or range(given.first, given.first + given.count)
