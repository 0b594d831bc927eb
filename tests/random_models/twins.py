"""Random models with axes, sparse matrices and stages, each with a twin that is written out flat.

The twin's matrices are Kronecker products from NumPy, and its stages are compartments.
"""

import functools
import itertools
from pathlib import Path

import numpy as np

import jaxepi
from jaxepi.io.files import Files

TIMES = np.arange(0.0, 13, 3)
ONSET, RECOVERY = 0.6, 0.4


def _csv(header, rows, rng):
    lines = [",".join(map(str, row)) for row in rows]
    return "\n".join([header, *rng.permutation(lines)]).encode()


class Twins:
    """SEIRS with births, contacts by age, commuting, travel of the ill, ageing and doses."""

    def __init__(self, seed):
        rng = self.rng = np.random.default_rng(seed)
        sizes = {"age": 2 + seed % 2, "region": 2 + seed % 3} | (
            {"dose": 2} if seed % 4 == 3 else {}
        )
        self.axes = {name: [f"{name}{at}" for at in range(sizes[name])] for name in sizes}
        self.axes = {name: self.axes[name] for name in map(str, rng.permutation(list(sizes)))}
        self.stages = {"E": 2 + seed % 2, "I": 1 + (seed + 1) % 2}
        ages, regions = sizes["age"], sizes["region"]
        self.contacts = rng.uniform(0.2, 1, (ages, ages))
        ring = np.roll(np.eye(regions), 1, axis=0)
        self.commuting = np.eye(regions) + rng.uniform(0.1, 0.4, (regions, regions)) * ring
        travel = rng.uniform(0.2, 1, (regions, regions)) * (ring + ring.T > 0)
        self.travel = travel / travel.sum(axis=0)
        self.people = rng.integers(200, 600, (ages, regions))
        self.weakness = rng.uniform(0.8, 1.3, ages)

    def level(self, axis):
        """Each group's index on an axis."""
        grid = np.indices([len(labels) for labels in self.axes.values()])
        return grid[list(self.axes).index(axis)].ravel()

    def _whole(self, matrix, axis):
        factors = [matrix if x == axis else np.eye(len(own)) for x, own in self.axes.items()]
        return functools.reduce(np.kron, factors).tolist()

    def _pairs(self, matrix):
        rows = [(f"region{i}", f"region{j}", matrix[i, j]) for i, j in np.argwhere(matrix)]
        return _csv("to,from,value", rows, self.rng)

    def _scenario(self, raw, files, tables):
        cases = np.array([[9, 14], [12, 17], [20, 21], [26, 30]])
        rows = [(t, f"age{a}", cases[at, a]) for at, t in enumerate(TIMES[1:]) for a in (0, 1)]
        raw["flow"] += [
            {"name": "waning", "from": "R", "to": "S", "rate": "0.1 * R"},
            {"name": "birth", "to": "S", "rate": "0.02 * N"},
            {"name": "death", "from": "S", "rate": "0.02 * S"},
            {"name": "late_death", "from": "R", "rate": "0.02 * R"},
        ]
        raw |= {"format": 1, "time": {"end": 12, "step": 0.125}, **tables}
        raw["data"] = {"file": "cases.csv", "time": "day"}
        files["cases.csv"] = _csv("day,age,cases", rows, self.rng)
        return jaxepi.Scenario("twin.toml", raw, Files(Path(), files))

    def structured(self, **tables):
        ends = ["to", "from", "value"]
        rows = [(f"region{j}", f"age{i}", x) for (i, j), x in np.ndenumerate(self.people)]
        files = {
            "people.csv": _csv("region,age,people", rows, self.rng),
            "commuting.csv": self._pairs(self.commuting),
            "travel.csv": self._pairs(self.travel),
        }
        infection = "beta * weakness * S * (C @ (M @ (I / N)))"
        raw = {
            "model": {"compartments": list("SEIR"), "infected": list("EI"), "axes": self.axes},
            "parameters": {
                "beta": 0.7,
                "N": {"file": "people.csv", "column": "people"},
                "C": {"axis": "age", "values": self.contacts.tolist()},
                "M": {"file": "commuting.csv", "pairs": ends},
                "T": {"file": "travel.csv", "pairs": ends},
                "weakness": {"axis": "age", "values": self.weakness.tolist()},
            },
            "flow": [
                {"name": "infection", "from": "S", "to": "E", "rate": infection, "infection": True},
                {"name": "onset", "from": "E", "to": "I", "rate": f"{ONSET} * E"},
                {"name": "recovery", "from": "I", "to": "R", "rate": f"{RECOVERY} * I"},
                {"name": "travel", "from": "I", "to": "I", "rate": "0.2 * I", "route": "T"},
                {"name": "ageing", "from": "S", "to": "S", "rate": "0.01 * S", "route": "next"},
            ],
            "initial": {"S": "N", "I": 3},
            "observe": [
                {"column": "cases", "where": {"age": age}, "group": {"age": age}}
                | {"mean": "0.5 * total(onset)", "distribution": "poisson"}
                for age in ("age0", "age1")
            ],
        }
        raw["model"]["stages"] = self.stages
        raw["flow"][-1]["axis"] = "age"
        return self._scenario(raw, files, tables)

    def flat(self, **tables):
        chains = {x: [f"{x}{at}" for at in range(count)] for x, count in self.stages.items()}
        ill = [*chains["E"], *chains["I"]]
        age, ages = self.level("age"), len(self.contacts)
        infection = f"beta * weakness * S * (C @ (M @ (({' + '.join(chains['I'])}) / N)))"
        flows = [
            {"name": "infection", "from": "S", "to": "E0", "rate": infection, "infection": True}
        ]
        for source, target in itertools.pairwise([*ill, "R"]):
            rate = {"E": ONSET, "I": RECOVERY}[source[0]] * self.stages[source[0]]
            name = "onset" if target == "I0" else f"out_of_{source}"
            flows.append({"name": name, "from": source, "to": target, "rate": f"{rate} * {source}"})
        flows += [{"from": x, "to": x, "rate": f"0.2 * {x}", "route": "T"} for x in chains["I"]]
        flows.append({"from": "S", "to": "S", "rate": "0.01 * young * S", "route": "older"})
        older = np.eye(ages, k=-1)
        older[-1, -1] = 1
        raw = {
            "model": {"compartments": ["S", *ill, "R"], "infected": ill},
            "parameters": {
                "beta": 0.7,
                "N": self.people[age, self.level("region")].tolist(),
                "C": self._whole(self.contacts, "age"),
                "M": self._whole(self.commuting, "region"),
                "T": self._whole(self.travel, "region"),
                "older": self._whole(older, "age"),
                "weakness": self.weakness[age].tolist(),
                "young": (1 * (age < ages - 1)).tolist(),
                **{f"age{at}": (1 * (age == at)).tolist() for at in (0, 1)},
            },
            "flow": flows,
            "initial": {"S": "N", "I0": 3},
            "observe": [
                {"column": "cases", "where": {"age": x}, "mean": f"0.5 * {x} * total(onset)"}
                | {"distribution": "poisson"}
                for x in ("age0", "age1")
            ],
        }
        return self._scenario(raw, {}, tables)

    def both(self, **tables):
        return self.structured(**tables), self.flat(**tables)


def summed(state, name):
    """A compartment of either twin, over any stages."""
    return sum(np.asarray(x) for key, x in state.items() if key[0] == name)
