"""Reading input at a usual size and at ten times that: time and memory should grow no faster."""

import timeit
import tracemalloc
from pathlib import Path

import numpy as np

import jaxepi
from jaxepi.io.files import Files
from jaxepi.io.scenario.expressions.parser import parse
from jaxepi.io.tables.matrices import read_block
from jaxepi.io.tables.series.base import FileLayout

from ..common import Page, start


def series(rows):
    days = np.datetime64("1900-01-01") + np.arange(rows)
    text = "date,cases\n" + "".join(f"{day},{number % 977}\n" for number, day in enumerate(days))
    raw = {"format": 1, "data": {"file": "f", "time": "date"}, "observe": [{"column": "cases"}]}
    return lambda: jaxepi.Scenario("s", raw, Files(Path(), {"f": text.encode()})).series


def matrix(cells):
    side = round(cells**0.5)
    text = "\n".join([",".join(["0.25"] * side)] * side).encode()
    return lambda: read_block(text, FileLayout(), square=True)


def expression(terms):
    return lambda: parse("+".join(["a*b"] * terms))


def cost(call):
    # timeit pauses the garbage collector, one pass of which costs more than a usual file.
    took = timeit.repeat(call, number=1, repeat=7)
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([min(took), peak])


def main():
    page, rows = (
        Page(start(__doc__, configure=False).out, "inputs", "Input at ten times its usual size"),
        [],
    )
    for name, build, usual in (
        ("rows of data", series, 2000),
        ("cells of a matrix", matrix, 7000),
        ("terms of an expression", expression, 200),
    ):
        rows.append(
            [
                f"{usual:,} {name}",
                *(f"{ratio:.1f}" for ratio in cost(build(10 * usual)) / cost(build(usual))),
            ]
        )
    page.table(["usual size", "ratio of time", "ratio of memory"], rows)
    page.save()


if __name__ == "__main__":
    main()
