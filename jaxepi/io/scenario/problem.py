"""A scenario as named values, and the recipe that builds its model from them."""

import dataclasses
import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import equinox as eqx
import jax
import numpy as np

from jaxepi.models.problem import AbstractProblem, Setup, Tree
from jaxepi.models.selection import Values
from jaxepi.numerics.arrays import Scalar
from jaxepi.numerics.interpolation import Interpolant
from jaxepi.numerics.linalg.sparse import SparseMatrix
from jaxepi.numerics.programs.spelling import Spelt
from jaxepi.simulation.ensemble.outcomes import AbstractOutcome

from .clock import Clock
from .entries import Draft, Entry
from .expressions.parser import Expression
from .expressions.quantities import Quantity, Role
from .expressions.resolver import Constants, Resolver
from .expressions.scope import Scope, Vocabulary
from .keys.columns import series_names
from .keys.model import Model
from .kinds.model import compartment_names, family_parameters, finished_model, infected_names
from .kinds.outcome import stated_outcomes
from .schema import Document

_BESIDE_THE_MODEL = ("parameters", "outcome")
"""The headings whose tables can differ between two problems that share their compilations."""
_READING_THE_MODEL = ("define", "observe", "outcome")
"""The headings whose expressions do not in themselves act on the model."""


@dataclass(frozen=True, eq=False, repr=False)
class Blueprint(Spelt):
    """The static part of a problem. Two with the same text are equal, and share compilations.

    Attributes:
        entries: the tables that make the model, in the order in which they are built.
        quantities: their numbers and expressions, by dotted key.
        expressions: the expressions among those, parsed.
        constants: the numbers that were settled at load.
        observed: whether the observations are built. Only a fit needs their distributions.
    """

    document: Document
    entries: tuple[Entry[object], ...]
    quantities: Mapping[str, Quantity]
    expressions: Mapping[str, Expression]
    vocabulary: Vocabulary
    constants: Constants
    observed: bool

    @functools.cached_property
    def _text(self) -> str:
        headings = {entry.heading for entry in self.entries}.difference(_BESIDE_THE_MODEL)
        rest = (self.vocabulary, list(self.document.parameters), self.constants, self.observed)
        placements = str(self.vocabulary.placements or "")
        return self.document.model_dump_json(include=headings) + repr(rest) + placements

    def spelling(self) -> str:
        """The text, and the quantities that are compiled in, with their dates as model time."""
        built_in = [
            quantity
            for key, quantity in self.quantities.items()
            if not quantity.is_value and not key.startswith("outcome.")
        ]
        return self._text + repr(built_in)

    def __repr__(self) -> str:
        return self._text

    def __hash__(self) -> int:
        return hash(self._text)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Blueprint) and self._text == other._text


class ScenarioProblem(AbstractProblem):
    """The values are `[parameters]` by name, and other numbers by dotted key: `noise.sigma.I`.

    Attributes:
        origin: the start of the run.
        covariates: those that the expressions use.
        loaded: what each table read from files, by its place.
        pairs: for each sparse matrix among the parameters, where its entries lie.
    """

    values: Values
    origin: Scalar
    covariates: Interpolant | None
    loaded: dict[str, eqx.Module | None]
    blueprint: Blueprint = eqx.field(static=True)
    pairs: dict[str, SparseMatrix] | None = None

    def noise_names(self, *, of_flows: bool = False) -> list[str]:
        """The names of the values that set a noise intensity σ, and nothing else.

        If σ is `0.2 * beta` and a rate uses `beta` too, then `beta` is left out. With `of_flows`,
        the values in a flow's own `noise` count as well.
        """
        table = self.blueprint.document.model or Model()
        sigmas = set()
        behind_noise: list[str] = []
        behind_the_rest = set(family_parameters(table))
        for key, quantity in self.blueprint.quantities.items():
            heading, _, rest = key.partition(".")
            if quantity.role is Role.NOISE:
                sigmas.add(str(quantity.given).strip())
                behind_noise += self._names_behind(quantity)
            elif heading == "flow" and rest.endswith(".noise"):
                behind_noise += self._names_behind(quantity) if of_flows else []
            elif heading not in _READING_THE_MODEL or rest in family_parameters(table):
                behind_the_rest.update(self._names_behind(quantity))
        names = [name for name in dict.fromkeys(behind_noise) if name in self.values]
        # A σ that is plainly a parameter remains one, though it may correct the drift too.
        return [name for name in names if name not in behind_the_rest or name in sigmas]

    def time_names(self) -> list[str]:
        times = [each for each in self.blueprint.quantities.values() if each.role is Role.TIME]
        names = dict.fromkeys(name for each in times for name in self._names_behind(each))
        return [name for name in names if name in self.values]

    def ratio_names(self) -> list[str]:
        return [
            each.key if each.is_value else str(each.given).strip()
            for each in self.blueprint.quantities.values()
            if each.role is Role.RATIOS
        ]

    def fixed_reasons(self) -> dict[str, str]:
        """The parameters and keys that were settled at load, each with what it sets."""
        return {
            name: quantity.fixes
            for quantity in self.blueprint.quantities.values()
            if quantity.fixes
            for name in self._names_behind(quantity)
        }

    def fixed_names(self) -> set[str]:
        """The values that set the model's structure, such as a gamma kernel's shape or a period."""
        return set(self.fixed_reasons()) & set(self.values)

    def _names_behind(self, quantity: Quantity) -> list[str]:
        expression = self.blueprint.expressions.get(quantity.key)
        return (
            sorted(self.blueprint.vocabulary.reached(expression)) if expression else [quantity.key]
        )

    def group_names(self) -> Sequence[str] | None:
        labels = (self.blueprint.document.model or Model()).group_labels()
        return self.blueprint.vocabulary.axes or (
            [str(each) for each in labels] if labels else None
        )

    def entry_labels(self, name: str) -> list[str] | None:
        vocabulary = self.blueprint.vocabulary
        placement = dict(vocabulary.placements or ()).get(name)
        if placement is None:
            by_group = self.pairs and self.values[name].shape == (vocabulary.groups,)
            return list(self.group_labels()) if by_group else None
        axes = vocabulary.axes
        sides = [list(self.group_labels())]
        if axes is not None and placement.axes is not None:
            sides = [list(axes.labels[axes.place(each)]) for each in placement.axes]
        if pairs := (self.pairs or {}).get(name):
            ends = zip(
                np.asarray(pairs.rows).tolist(), np.asarray(pairs.columns).tolist(), strict=True
            )
            return [f"{sides[0][row]}, {sides[0][column]}" for row, column in ends]
        return [", ".join(each) for each in itertools.product(*sides * (1 + placement.matrix))]

    def group_labels(self) -> Sequence[str]:
        """A label for each group."""
        if names := self.group_names():
            return names
        word = "degree" if self.blueprint.document.network else "group"
        return [f"{word} {index + 1}" for index in range(self.blueprint.vocabulary.groups)]

    def scope(self, values: Values) -> Scope:
        """What the names in expressions stand for at these `values`."""
        parameters = {name: values[name] for name in self.blueprint.document.parameters}
        return Scope(parameters, self.covariates, self.blueprint.vocabulary, self.pairs)

    def rebound(self, tree: Tree, values: Values) -> Tree:
        def at_values(node: object) -> object:
            if not isinstance(node, Scope):
                return node
            parameters = {name: values.get(name, x) for name, x in node.parameters.items()}
            return dataclasses.replace(node, parameters=parameters)

        return jax.tree.map(at_values, tree, is_leaf=lambda node: isinstance(node, Scope))

    def observed(self) -> "ScenarioProblem":
        if self.blueprint.observed:
            return self
        blueprint = dataclasses.replace(self.blueprint, observed=True)
        return dataclasses.replace(self, blueprint=blueprint)

    def outcomes(self) -> dict[str, AbstractOutcome]:
        """The scenario's `[[outcome]]` tables, as `simulate`, `sweep` and `compare` take them."""
        document = self.blueprint.document
        infected = infected_names(document.model or Model())
        resolver = self.resolver(self.values)
        return stated_outcomes(
            document.outcome, resolver, Clock.of(document.time), infected, self.group_labels()
        )

    def resolver(self, values: Values) -> Resolver:
        """What the tables' quantities come to at these `values`."""
        return Resolver(
            values=values,
            quantities=self.blueprint.quantities,
            expressions=self.blueprint.expressions,
            scope=self.scope(values),
            origin=self.origin,
        )

    def build(self, values: Values) -> Setup:
        document = self.blueprint.document
        entries = self.blueprint.entries
        table = document.model or Model()
        draft = Draft(
            resolver=self.resolver(values),
            constants=self.blueprint.constants,
            loaded=self.loaded,
            compartments=(*compartment_names(table), *document.walk),
            labels=self.group_labels(),
            observed=self.blueprint.observed,
            series=series_names(document.each_observed()),
            model=table,
        )
        for entry in entries:
            entry.build(draft)
        model = finished_model(table, draft, [name for entry in entries for name in entry.names()])
        return Setup(model, draft.initial, tuple(draft.observations))
