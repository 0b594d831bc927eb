"""The table of how often the truth lies within one and two stated errors."""

import numpy as np
import scipy.stats

WIDTHS = (1, 2)


def misses(estimates, truth, errors):
    """How far each estimate is from the truth, in its own stated errors."""
    return np.ravel(np.abs(np.asarray(estimates) - truth) / np.asarray(errors))


def _cells(sizes):
    # A search that failed has no estimate, and covers nothing.
    sizes = np.nan_to_num(sizes, nan=np.inf)
    return [*(f"{np.mean(sizes <= width):.0%}" for width in WIDTHS), f"{np.median(sizes):.2f}"]


def coverage_table(page, quantities, problems):
    """Add the table to `page`, with a row for all problems together and one for a normal error.

    Args:
        quantities: the names of what each problem estimates.
        problems: name → for each quantity, its `misses`. The first has one for each run.
    """
    columns = [*(f"within {width}" for width in WIDTHS), "median miss"]
    header = ["problem", "runs", *(f"{name}: {each}" for name in quantities for each in columns)]
    together = [np.concatenate(each) for each in zip(*problems.values(), strict=True)]
    rows = [
        [name, len(sizes[0]), *(cell for each in sizes for cell in _cells(each))]
        for name, sizes in (problems | {"**all**": together}).items()
    ]
    normal = scipy.stats.halfnorm
    nominal = [*(f"{normal.cdf(width):.0%}" for width in WIDTHS), f"{normal.median():.2f}"]
    page.table(header, [*rows, ["nominal", "", *nominal * len(quantities)]])
