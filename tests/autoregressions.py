"""Units of `cases.Immigration` at a step of 1: autoregressions, with an exact likelihood."""

import numpy as np
import scipy.stats
from cases import Immigration

import jaxepi

START = {"x": 20.0}
SEEN = jaxepi.Normal("x", sd=1.0)
KALMAN = jaxepi.KalmanFilter(1.0)
MODEL = Immigration(inflow=5.0, decay=0.3, sd=1.5)


def law(times, inflow, decay, sd=1.5):
    """The joint normal law of the observations at these whole `times`."""
    steps = np.arange(1, int(times[-1]) + 1)
    lags = steps[:, None] - steps
    response = np.where(lags >= 0, (1 - decay) ** np.abs(lags), 0)[times.astype(int) - 1]
    mean = START["x"] * (1 - decay) ** times + inflow * response.sum(axis=1)
    return scipy.stats.multivariate_normal(mean, sd**2 * response @ response.T + np.eye(len(times)))


def exact(data, inflow, decay):
    known = ~np.isnan(data.series["y"])
    return law(data.times[known], inflow, decay).logpdf(data.series["y"][known])


def simulated(generator, inflows, decay=0.3, rows=None):
    """A unit for each inflow. Unless `rows` is given, they differ in their rows."""
    units = {}
    for at, inflow in enumerate(inflows):
        times = np.arange(1.0, rows + 1) if rows else np.arange(1.0 + at, 22 + 3 * at, 1 + at % 2)
        values = law(times, inflow, decay).rvs(random_state=generator)
        units[f"u{at}"] = jaxepi.Data(times, {"y": values})
    return units
