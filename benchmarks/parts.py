"""For a benchmark that is a list of parts, of which the command line chooses."""

import argparse
import warnings
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

DATA = Path(__file__).parents[2] / "shared" / "data"
SHORT: dict[str, Any] = {"chains": 2, "draws": 500, "progress": False}

Part = Callable[[int], None]


def needs_data(part: Part) -> Part:
    @wraps(part)
    def guarded(count: int) -> None:
        if DATA.is_dir():
            part(count)
        else:
            print(f"{part.__name__} is skipped: it needs the reference data")

    return guarded


def run_parts(description: str | None, parts: list[Part], count: int) -> None:
    named = {each.__name__: each for each in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", default=[*named], help=", ".join(named))
    parser.add_argument("--count", type=int, default=count, help="of simulated sets")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.parts:
        named[name](options.count)
