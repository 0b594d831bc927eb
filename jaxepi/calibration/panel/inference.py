"""Estimates and intervals for a panel, from the top of its likelihood or from its posterior."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxepi.calibration.filters.likelihood import AbstractLikelihood
from jaxepi.calibration.optimise.batches import Batches
from jaxepi.calibration.posterior.base import AbstractSampler, Density, Posterior, diagnosed
from jaxepi.calibration.uncertainty import (
    Inference,
    from_chains,
    from_maximum,
    from_posterior,
    warn_of_flat_priors,
)
from jaxepi.numerics.arrays import floats, host_generator
from jaxepi.numerics.loops import Progress, stage

from .climb import Joint
from .layout import Layout
from .log import UnitLog
from .newton import Top
from .posterior import JointDensity, positions_of
from .result import PanelFit, Pooled
from .uncertainty import Common, alone, around, shared_profile


class Inferred(NamedTuple):
    """Each unit's inference by its name, and a result that still lacks the units' fits."""

    units: dict[str, Inference]
    common: PanelFit


@dataclasses.dataclass(frozen=True)
class Summit:
    """A panel at its maximum, with what is needed to go on from there."""

    layout: Layout
    joint: Joint
    top: Top
    key: PRNGKeyArray
    log: UnitLog

    @property
    def names(self) -> list[str]:
        """Those of the units that take part."""
        every = list(self.layout.units)
        return [every[member] for member in self.joint.objective.members]

    def with_intervals(self, interval: str, progress: Progress | None) -> Inferred:
        """Wald or profile intervals."""
        layout, joint = self.layout, self.joint
        space = layout.unknowns.space
        common, covariances = around(joint, self.top, host_generator(self.key))
        is_shared = layout.ties.is_shared
        profiles = {}
        for index in np.flatnonzero(is_shared & (interval == "profile")):
            curve = shared_profile(joint, self.top, int(index))
            common.limits[:, index] = curve.interval
            profiles[space.labels[index]] = curve.on_natural_scale(space, common.z, int(index))
        profiled = np.flatnonzero(~is_shared & (interval == "profile"))
        limits = np.moveaxis(np.asarray(space.natural(common.limits), float), 0, -1)
        units = {}
        for at, name in enumerate(self.names):
            with self.log.of(name):
                key = jax.random.fold_in(self.key, at)
                found = from_maximum(*alone(joint, self.top, at, covariances[at]), profiled, key)
                own = np.concatenate([each.reshape(-1, 2) for each in found.interval.values()])
                units[name] = dataclasses.replace(
                    found,
                    interval=_by_name(layout, np.where(is_shared[:, None], limits, own)),
                    profiles=profiles | found.profiles,
                )
            if progress:
                progress((at + 1) / len(covariances))
        result = dataclasses.replace(self._of_common(common), profiles=profiles)
        return Inferred(units, result)

    def with_posterior(
        self, sampler: AbstractSampler, likelihood: AbstractLikelihood, progress: Progress | None
    ) -> Inferred:
        """One joint posterior or, if nothing ties the units, one for each."""
        objective = self.joint.objective
        unknowns = self.layout.unknowns
        targets = [objective.targets[member] for member in objective.members]
        targets = [dataclasses.replace(each, likelihood=likelihood) for each in targets]
        densities = [Density(each, unknowns.priors, unknowns.ratios) for each in targets]
        if self.layout.ties.is_common.any():
            return self._jointly(densities, sampler, progress)
        units = {}
        for at, (name, density) in enumerate(zip(self.names, densities, strict=True)):
            with self.log.of(name):
                own, top = alone(self.joint, self.top, at, np.zeros(0))
                part = stage(progress, at / len(densities), (at + 1) / len(densities))
                key = jax.random.fold_in(self.key, at)
                units[name] = from_posterior(own, top, density, sampler, key, part)
        return Inferred(units, PanelFit({}, {}, converged=True))

    def _jointly(
        self, densities: list[Density], sampler: AbstractSampler, progress: Progress | None
    ) -> Inferred:
        batches = Batches([each.target for each in densities])
        in_stacks = (np.flatnonzero(batches.homes == at) for at in range(len(batches.stacks)))
        density = JointDensity(
            unit=densities[0],
            stacks=batches.stacks,
            approximation=jax.tree.map(floats, self.top.approximation),
            likeliest_spreads=floats(self.top.log_spreads),
            ties=self.layout.ties,
            members=tuple(
                (tuple(units.tolist()), tuple(batches.places[units].tolist()))
                for units in in_stacks
            ),
        )
        warn_of_flat_priors(densities[0])
        chains = sampler.run(density, self.joint.objective, density.maximum(), self.key, progress)
        found = positions_of(density, floats(chains.z))
        (common, points), log_spreads = jax.tree.map(lambda x: np.asarray(x, float), found)
        space = self.layout.unknowns.space
        units = {}
        for at, name in enumerate(self.names):
            with self.log.of(name):
                own = chains._replace(z=points[:, :, at])
                units[name] = from_chains(own, space, sampler, self.key)
        natural = np.asarray(space.natural(common), float)
        posterior = diagnosed(
            self._named(natural, np.exp(log_spreads)), self._named(common, log_spreads), chains
        )
        return Inferred(units, self._of_posterior(posterior))

    def _named(self, common: np.ndarray, spreads: np.ndarray) -> dict[str, np.ndarray]:
        """The common values and the spreads by name. Each has its entries on the last axis."""
        layout = self.layout
        places = layout.places(layout.pooled)
        by_entry = np.zeros_like(common)
        by_entry[..., layout.ties.is_pooled] = spreads
        named = layout.shared.split(common[..., layout.places(layout.shared)])
        for part, values in (("mean", common), ("spread", by_entry)):
            named |= {f"{k}.{part}": x for k, x in layout.pooled.split(values[..., places]).items()}
        return named

    def _of_common(self, common: Common) -> PanelFit:
        natural = self.layout.unknowns.space.natural
        values = self._named(np.asarray(natural(common.z), float), np.exp(common.log_spreads))
        limits = self._named(
            np.asarray(natural(common.limits), float), np.exp(common.spread_limits)
        )
        return self._result(values, limits, self.top.agreed)

    def _of_posterior(self, posterior: Posterior) -> PanelFit:
        values = {name: x.mean(axis=(0, 1)) for name, x in posterior.draws.items()}
        limits = {
            k: np.quantile(x, [0.025, 0.975], axis=(0, 1)) for k, x in posterior.draws.items()
        }
        result = self._result(values, limits, posterior.converged)
        return dataclasses.replace(result, posterior=posterior)

    def _result(
        self, values: dict[str, np.ndarray], limits: dict[str, np.ndarray], converged: bool
    ) -> PanelFit:
        intervals = {name: np.moveaxis(pair, 0, -1) for name, pair in limits.items()}
        return PanelFit(
            units={},
            failed={},
            converged=converged,
            estimate={name: np.asarray(values[name]) for name in self.layout.shared.names},
            interval={name: intervals[name] for name in self.layout.shared.names},
            pooled={
                name: Pooled(
                    mean=np.asarray(values[f"{name}.mean"]),
                    mean_interval=intervals[f"{name}.mean"],
                    spread=np.asarray(values[f"{name}.spread"]),
                    spread_interval=intervals[f"{name}.spread"],
                )
                for name in self.layout.pooled.names
            },
        )


def _by_name(layout: Layout, limits: np.ndarray) -> dict[str, np.ndarray]:
    """From a pair for each entry of a unit's point."""
    by_name = layout.unknowns.space.selection.split(limits.T)
    return {name: np.moveaxis(pair, 0, -1) for name, pair in by_name.items()}
