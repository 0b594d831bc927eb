"""Age structure: putting populations and contact matrices into other age bands.

Bands are given by their lower edges, and the last has no upper one.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxepi.errors import InputError, note
from jaxepi.numerics.arrays import Numbers


def rebin_population(counts: Numbers, edges: Numbers, into: Numbers) -> Float[np.ndarray, " new"]:
    """A population in other age bands. Ages below the first new band are left out.

    Args:
        counts: the people in each of the old bands.
        edges: the old bands.
        into: the new bands.

    Returns:
        The people in each new band.

    Example:
        ```python
        jaxepi.rebin_population([2, 5, 3], [0, 20, 60], [0, 60])
        ```
    """
    shares = _shares(edges, into)
    if np.shape(counts) != shares.shape[1:]:
        raise InputError(f"there are {np.size(counts)} counts for {shares.shape[1]} age bands.")
    if ((shares > 0) & (shares < 1)).any():
        note(
            "An age band of the population table is split, taking its people as evenly spread by"
            " age."
        )
    return shares @ np.asarray(counts, dtype=float)


def rebin_contacts(
    matrix: Numbers, edges: Numbers, into: Numbers, counts: Numbers, count_edges: Numbers
) -> Float[np.ndarray, "new new"]:
    """Contacts per person, in other age bands.

    Rows are averaged with the population as weights and columns are added, which keeps the total
    number of contacts.

    Args:
        matrix: entry (k, j) is how many contacts one person in band k has with band j.
        edges: the bands of the matrix.
        into: the new bands.
        counts: the population, which may be in bands of its own.
        count_edges: the bands of `counts`.

    Returns:
        The matrix for the new bands.

    Example:
        ```python
        bands = [0, 20, 60]
        jaxepi.rebin_contacts(np.ones((3, 3)), bands, [0, 60], [2, 5, 3], bands)
        ```
    """
    old_edges = _checked_edges(edges)
    new_edges = _checked_edges(into)
    if np.shape(matrix) != old_edges.shape * 2:
        raise InputError(
            f"the matrix has shape {np.shape(matrix)}, for {len(old_edges)} age bands."
        )
    # The matrix's last band may be split, as far as the population table allows.
    _require_cover(old_edges, new_edges[:1])
    pieces = np.union1d(old_edges, new_edges)
    people = rebin_population(counts, count_edges, pieces)
    in_old = _membership(pieces, old_edges)
    in_new = _membership(pieces, new_edges)
    old_sizes = in_old @ people
    new_sizes = in_new @ people
    if not (old_sizes > 0).all() or not (new_sizes > 0).all():
        raise InputError("an age band has nobody in it. Merge it with its neighbour.")
    in_both = (in_new * people) @ in_old.T
    average_rows = in_both / new_sizes[:, None]
    add_columns = in_both.T / old_sizes[:, None]
    return average_rows @ np.asarray(matrix, dtype=float) @ add_columns


def reciprocal_contacts(matrix: Numbers, population: Numbers) -> Float[np.ndarray, "bands bands"]:
    """The mean of what each side reports, so that NₖCₖⱼ = NⱼCⱼₖ.

    Args:
        matrix: the contacts per person, C.
        population: the people in each of its bands, N.

    Returns:
        A matrix of the same shape.

    Example:
        ```python
        jaxepi.reciprocal_contacts([[4, 2], [1, 3]], [1000, 3000])
        ```
    """
    people = np.asarray(population, dtype=float)
    if np.shape(matrix) != people.shape * 2 or not (people > 0).all():
        raise InputError(
            "reciprocity needs a square matrix, and a population above zero for each row."
        )
    totals = people[:, None] * np.asarray(matrix, dtype=float)
    return (totals + totals.T) / (2 * people[:, None])


def _checked_edges(edges: Numbers) -> Float[np.ndarray, " bands"]:
    bands = np.asarray(edges, dtype=float)
    if bands.ndim != 1 or not len(bands) or (np.diff(bands) <= 0).any():
        raise InputError(f"the age bands {bands.tolist()} must be lower edges that increase.")
    return bands


def _require_cover(old: Float[np.ndarray, " old"], new: Float[np.ndarray, " new"]) -> None:
    if new[0] < old[0] or new[-1] > old[-1]:
        raise InputError(
            f"the table's bands start from {old[0]:g} to {old[-1]:g}+, so it cannot fill bands from"
            f" {new[0]:g} to {new[-1]:g}+. Merge the outer groups."
        )


def _shares(edges: Numbers, into: Numbers) -> Float[np.ndarray, "new old"]:
    """The share of each old band that falls in each new one, with people spread evenly by age."""
    old = _checked_edges(edges)
    new = _checked_edges(into)
    _require_cover(old, new)
    # The last old band is never split, so any width will do for it.
    top = old[-1] + 1
    old_ends = np.append(old[1:], top)
    new_ends = np.append(new[1:], top)
    overlap = np.minimum(new_ends[:, None], old_ends) - np.maximum(new[:, None], old)
    return np.maximum(overlap, 0) / (old_ends - old)


def _membership(
    pieces: Float[np.ndarray, " pieces"], edges: Float[np.ndarray, " bands"]
) -> Bool[np.ndarray, "bands pieces"]:
    """Whether each band holds each piece."""
    band_of_piece = np.searchsorted(edges, pieces, side="right") - 1
    return band_of_piece == np.arange(len(edges))[:, None]
