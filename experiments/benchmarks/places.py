"""Models of many places: the files of their scenarios, and the same ensemble as a SciPy loop."""

import numpy as np
import scipy.sparse as sp

AGES = 16
LINKS = 10
DAYS, STEP, SAVE_EVERY = 100, 0.25, 10

GRAPH = """
format = 1
[model]
compartments = ["S", "I"]
infected = ["I"]
groups = { file = "nodes.csv", column = "node" }
[parameters]
A = { file = "edges.csv", pairs = ["to", "from", "weight"] }
beta = 0.2
gamma = 1.0
[[flow]]
name = "infection"
from = "S"
to = "I"
rate = "beta * S * (A @ I)"
infection = true
[[flow]]
name = "recovery"
from = "I"
to = "S"
rate = "gamma * I"
[noise]
kind = "proportional"
sigma = { I = 0.5 }
[initial]
S = 0.9
I = 0.1
[time]
end = 10
step = 0.1
"""
REGIONS = f"""
format = 1
[model]
compartments = ["S", "E", "I", "R"]
infected = ["E", "I"]
axes = {{ age = {list(range(AGES))}, region = {{ file = "nodes.csv", column = "node" }} }}
[parameters]
C = {{ file = "contacts.csv", axis = "age", in_order = true }}
M = {{ file = "edges.csv", pairs = ["to", "from", "weight"] }}
N = 10_000
[[flow]]
name = "infection"
from = "S"
to = "E"
rate = "0.05 * S * (C @ (M @ (I / N)))"
infection = true
[[flow]]
name = "onset"
from = "E"
to = "I"
rate = "0.4 * E"
[[flow]]
name = "recovery"
from = "I"
to = "R"
rate = "0.25 * I"
[noise]
kind = "proportional"
sigma = {{ I = 0.2 }}
[initial]
S = "N"
I = 1
[time]
end = {DAYS}
step = {STEP}
save_every = {SAVE_EVERY}
"""


def graph(nodes):
    """A random graph of mean degree 8, or the whole graph on a few nodes."""
    if nodes < 10:
        return sp.csr_array(1 - np.eye(nodes))
    ends = np.random.default_rng(0).integers(nodes, size=(2, 4 * nodes))
    edges = sp.coo_array((np.ones(4 * nodes), tuple(ends)), (nodes, nodes))
    return sp.csr_array((edges + edges.T) > 0, dtype=float)


def commuting(regions):
    """Each region mixes with itself and with nine others at random."""
    generator = np.random.default_rng(0)
    others = [1 + generator.choice(regions - 1, LINKS - 1, replace=False) for _ in range(regions)]
    shifts = np.column_stack([np.zeros(regions, int), others])
    rows = np.repeat(np.arange(regions), LINKS)
    shares = np.tile([0.82] + [0.02] * (LINKS - 1), regions)
    return sp.csr_array((shares, (rows, (rows + shifts.ravel()) % regions)))


def contacts():
    ages = np.arange(AGES)
    return 0.3 + 2 * np.exp(-np.abs(ages[:, None] - ages))


def write(folder, text, matrix):
    """The scenario with this `text`, and its files."""
    folder.mkdir(parents=True, exist_ok=True)
    pairs = matrix.tocoo()
    rows = zip(pairs.row, pairs.col, pairs.data, strict=True)
    (folder / "edges.csv").write_text(
        "to,from,weight\n" + "".join(f"n{i},n{j},{x}\n" for i, j, x in rows)
    )
    (folder / "nodes.csv").write_text(
        "node\n" + "".join(f"n{at}\n" for at in range(matrix.shape[0]))
    )
    np.savetxt(folder / "contacts.csv", contacts(), delimiter=",")
    (folder / "places.toml").write_text(text)
    return folder / "places.toml"


def scipy_loop(mixing, paths):
    """Euler's steps for all paths at once. It returns the mean and the sd of the total of R."""
    generator = np.random.default_rng(1)
    shape = mixing.shape[0], AGES, paths
    S, E, I, R = np.full(shape, 1e4), np.zeros(shape), np.ones(shape), np.zeros(shape)
    infectious = STEP * 0.05 / 1e4 * contacts()
    saved = []
    for step in range(1, round(DAYS / STEP) + 1):
        infection = infectious @ (mixing @ I.reshape(len(I), -1)).reshape(shape)
        infection *= S
        onset, recovery = STEP * 0.4 * E, STEP * 0.25 * I
        noise = generator.standard_normal(shape)
        noise *= 0.2 * STEP**0.5
        noise *= I
        S -= infection
        E += infection
        E -= onset
        I += onset
        I -= recovery
        I += noise
        R += recovery
        if step % round(SAVE_EVERY / STEP) == 0:
            saved.append([(x.mean(axis=-1), x.std(axis=-1)) for x in (S, E, I, R)])
    total = R.sum(axis=(0, 1))
    return total.mean(), total.std(ddof=1)
