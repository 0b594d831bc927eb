"""Growth exponents and probabilities that need no simulation, in NumPy and SciPy alone."""

import numpy as np
import scipy.integrate
import scipy.linalg
import scipy.optimize
import scipy.stats

_ANGLES = 101
_LOG_RANGE = np.linspace(-12, 40, 40_001)


def root(margin, low=0.05, high=8.0):
    """The scale of the noise at which `margin` is zero."""
    return scipy.optimize.brentq(margin, low, high, xtol=1e-13)


def lyapunov_exponent(drift, sigma):
    """Of dxᵢ = (Ax)ᵢ dt + σᵢxᵢ dWᵢ in the plane, from the diffusion of its angle (Khasminskii)."""
    matrices = [drift, *(np.diag(row) for row in np.diag(sigma))]
    angle = np.pi * np.arange(_ANGLES) / _ANGLES
    along, across = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    stretch = np.einsum("ip,kij,jp->kp", along, matrices, along)
    turn = np.einsum("ip,kij,jp->kp", across, matrices, along)
    growth = stretch[0] + (turn[1:] ** 2 - stretch[1:] ** 2).sum(axis=0) / 2
    speed = turn[0] - (stretch * turn)[1:].sum(axis=0)
    spread = (turn[1:] ** 2).sum(axis=0)
    slope = scipy.linalg.circulant(np.fft.ifft(2j * np.fft.fftfreq(_ANGLES, 1 / _ANGLES)).real)
    generator = speed[:, None] * slope + spread[:, None] / 2 * slope @ slope
    density = np.linalg.svd(generator)[0][:, -1]
    return density @ growth / density.sum()


def second_moment_exponent(drift, sigma):
    """Of the same equation, from the linear equation of its second moments."""
    identity = np.eye(len(drift))
    noise = np.diag(np.diag(np.square(sigma)).ravel())
    moments = np.kron(drift, identity) + np.kron(identity, drift) + noise
    return np.linalg.eigvals(moments).real.max()


def stationary_mean(function, drift, amplitude):
    """The long-run mean of `function` under dS = drift dt + amplitude dW, from its density."""
    s = np.exp(_LOG_RANGE)
    variance = amplitude(s) ** 2
    # The integral runs inwards, since it is far too large at the lower end to keep its digits.
    slopes = (2 * drift(s) / variance * s)[::-1]
    potential = -scipy.integrate.cumulative_simpson(slopes, x=-_LOG_RANGE[::-1], initial=0)[::-1]
    logs = potential + np.log(s / variance)
    weights = np.exp(logs - logs.max())
    return weights @ function(s) / weights.sum()


def chance_of_reaching(level, horizon, growth, sigma):
    """That dx = growth·x dt + sigma·x dW goes from 1 to `level` within the `horizon`."""
    trend = growth - sigma**2 / 2
    barrier = np.log(level)
    ends = np.array([1, -1]) * trend * horizon - barrier
    ahead, mirrored = scipy.stats.norm.cdf(ends / (sigma * np.sqrt(horizon)))
    return ahead + np.exp(2 * trend * barrier / sigma**2) * mirrored
