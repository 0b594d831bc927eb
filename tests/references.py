"""Reference values from the papers' own equations, with NumPy and SciPy alone."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.integrate
import scipy.linalg
import scipy.optimize
import scipy.stats


def jacobian(function, x):
    """By a complex step, which is exact to rounding."""
    return np.array([function(x + 1e-30j * row).imag / 1e-30 for row in np.eye(len(x))]).T


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


@dataclass(frozen=True)
class Paper:
    """x' = drift(x, past), where `past` is a delayed x. Compartments come before groups."""

    drift: Callable
    r0: float
    guess: list[float]

    def endemic(self):
        return scipy.optimize.fsolve(lambda x: self.drift(x, x), self.guess, xtol=1e-12)

    def linearised(self):
        """The Jacobians in the present and in the past, at the endemic state."""
        x = self.endemic()
        return jacobian(lambda now: self.drift(now, x), x), jacobian(lambda y: self.drift(x, y), x)


FAN_2014 = np.array([[0.55, 0.35], [0.5, 0.2]])
FAN_2012 = np.array([[0.10, 0.05], [0.04, 0.08]]) * [0.8, 0.6]
UNINFECTED = np.array([[2.5 / 0.15], [1.0 / 0.1]])


def _multigroup_sirs(x, past):
    S, I, R = x.reshape(3, 2)
    new = S * (FAN_2014 @ I)
    waning = [0.01, 0.012] * R
    recovery = [0.4, 0.15] * I
    return np.concatenate(
        [
            [2.5, 1.0] - new - [0.15, 0.1] * S + waning,
            new - [0.2, 0.15] * I - recovery,
            recovery - [0.25, 0.2] * R - waning,
        ]
    )


def _delayed_sirs(x, past):
    S, I, R = x
    new = 0.5 * S * past[1]
    return np.array([1 - new - 0.1 * S + 0.2 * R, new - 0.5 * I, 0.3 * I - 0.35 * R])


def _delayed_seir(x, past):
    S, E, I, R = x.reshape(4, 2)
    new = S * (FAN_2012 @ past[2:4])
    return np.concatenate(
        [
            [2.5, 1.0] - new - [0.15, 0.1] * S,
            new - [0.6, 0.45] * E,
            [0.4, 0.3] * E - [0.6, 0.45] * I,
            [0.35, 0.25] * I - [0.15, 0.1] * R,
        ]
    )


def _ratio_sirs_scaled(state, past):
    x, y = state
    incidence = x * y / (x + 0.5 * y)
    return np.array([1 - 2 * x - y - 0.3 * incidence, 4.5 * incidence - y])


PAPERS = {
    "multigroup-sirs": Paper(
        _multigroup_sirs, radius(UNINFECTED * FAN_2014 / [0.6, 0.3]), [1, 1, 4, 4, 4, 4]
    ),
    "delayed-sirs": Paper(_delayed_sirs, 0.5 * 10 / 0.5, [1, 3, 2]),
    "delayed-seir": Paper(
        _delayed_seir, radius(UNINFECTED * FAN_2012 / [0.6, 0.45]), [6, 4, 2, 1, 2, 1, 4, 2]
    ),
    "ratio-sirs-scaled": Paper(_ratio_sirs_scaled, 4.5, [0.1, 0.7]),
}
"""The models of the examples with these names."""


def poisson_degrees(mean, largest):
    weights = scipy.stats.poisson.pmf(np.arange(1, largest + 1), mean)
    return weights / weights.sum()


def squared_responses(present, past, transform):
    """∫ xₖ(t)² dt after a unit impulse in entry l, by Parseval's theorem.

    `transform` is the Laplace transform of the delay's kernel. Under the noise σₗxₗ dWₗ, the mean
    square decays while the spectral radius of this matrix times σ² is below 1.
    """
    spacing = 0.02
    frequencies = np.arange(spacing / 2, 300, spacing)[:, None, None]
    identity = np.eye(len(present))
    z = 1j * frequencies
    power = np.abs(np.linalg.inv(z * identity - present - transform(z) * past)) ** 2
    # The tail falls as 1/ω², and is added in closed form.
    tail = power[-1] * frequencies[-1] ** 2 * (1 - identity) + identity
    return (spacing * power.sum(axis=0) + tail / 300) / np.pi


def khasminskii(drift, kicks, p=0, points=201):
    """The top exponent of dx = Ax dt + Σ Bx dW in the plane, from the diffusion of its angle.

    With `p`, it is the exponent of the p-th moment.
    """
    angle = np.pi * np.arange(points) / points
    along, across = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    stretch, turn = (
        np.einsum("ip,kij,jp->kp", side, [drift, *kicks], along) for side in (along, across)
    )
    growth = stretch[0] + (turn[1:] ** 2 - stretch[1:] ** 2).sum(axis=0) / 2
    speed = turn[0] + (p - 1) * (stretch * turn)[1:].sum(axis=0)
    spread = (turn[1:] ** 2).sum(axis=0)
    slope = scipy.linalg.circulant(np.fft.ifft(2j * np.fft.fftfreq(points, 1 / points)).real)
    generator = speed[:, None] * slope + spread[:, None] / 2 * slope @ slope
    if p:
        potential = p * growth + p**2 / 2 * (stretch[1:] ** 2).sum(axis=0)
        return np.linalg.eigvals(generator + np.diag(potential)).real.max()
    density = np.linalg.svd(generator)[0][:, -1]
    return density @ growth / density.sum()


@functools.cache
def school_maximum(beta=None):
    """The boarding school's estimates and their log-likelihood, with `beta` held if given."""
    path = Path(__file__).parents[1] / "examples" / "boarding-school.csv"
    counts = np.loadtxt(path, delimiter=",", skiprows=1, usecols=1)

    def values(logs):
        free = np.exp(logs)
        return {"beta": beta or free[2], "gamma": free[0], "dispersion": free[1]}

    def misfit(logs):
        transmission, recovery, size = values(logs).values()

        def slope(y, _):
            new = transmission * y[0] * y[1] / 763
            return -new, new - recovery * y[1]

        ill = scipy.integrate.odeint(slope, [762, 1], np.arange(15), rtol=1e-10)[1:, 1]
        return -scipy.stats.nbinom.logpmf(counts, size, size / (size + ill)).sum()

    start = np.log([0.5, 10] if beta else [0.5, 10, 1.7])
    best = scipy.optimize.minimize(misfit, start, method="Nelder-Mead", options={"xatol": 1e-6})
    assert best.success
    return values(best.x), -best.fun
