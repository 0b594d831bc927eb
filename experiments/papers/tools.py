"""Paths and stability regions, as the five papers' scripts draw them."""

import warnings

import jax
import numpy as np

import jaxepi
from jaxepi.report.figures.maps import draw_map
from jaxepi.report.figures.style import BLUE, fan, panels


def sample_paths(model, initial, times, step, paths=16, **options):
    """Compartment → paths × times × groups. The scripts count lost paths themselves."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxepi.AccuracyWarning)
        found = jaxepi.simulate(
            model,
            initial,
            times,
            paths=paths,
            step=step,
            key=jax.random.key(0),
            quantiles=(),
            keep_paths=True,
            **options,
        )
    return {name: np.asarray(value) for name, value in found.paths.items()}, found


def silenced(model):
    """`model` with every σ at zero, which reuses the compilation of the noisy one."""
    return model.with_noise(jax.tree.map(lambda sigma: 0 * sigma, model.noise))


def around(model, **sigma):
    return model.with_noise(jaxepi.AroundEquilibrium(sigma))


def critical(model):
    return float(jaxepi.noise_threshold(model, jaxepi.MeanSquare()).scale)


def region_figure(cases, points):
    """One panel for each (title, axis labels, ranges, function from two σ to a model).

    The true boundary is the exact mean-square threshold along rays from the origin.
    """
    figure, all_axes = panels(len(cases), width=4.2, height=4.4)
    angles, unit = np.linspace(0, np.pi / 2, points), np.linspace(0, 1, 161)
    u, v = np.meshgrid(unit, unit)

    def excess(scales):
        return np.hypot(u, v) - np.interp(np.arctan2(v, u), angles, scales)

    for axes, (title, labels, ranges, build) in zip(all_axes, cases, strict=True):
        rays = np.column_stack([np.cos(angles), np.sin(angles)]) * ranges
        models = [build(*ray) for ray in rays]
        truth = np.array([critical(model) for model in models])
        limits = {}
        for model in models:
            for each in jaxepi.conditions(model):
                if each.on_noise:
                    limits.setdefault(each.name.partition(", ")[2], []).append(each.scale)
        regions = {name: excess(scales) < 0 for name, scales in limits.items() if max(scales) > 0}
        draw_map(axes, *np.outer(ranges, unit), excess(truth), [rays * truth[:, None]], regions)
        axes.set(title=title, xlabel=labels[0], ylabel=labels[1])
        # Regions that coincide are drawn once, so the styles differ from panel to panel.
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=2, fontsize="small")
    return figure


def ensemble_figure(scenario, paths):
    scenario = jaxepi.Scenario(
        scenario.name, scenario.raw, scenario.files, {"simulate.paths": paths}
    )
    table = jaxepi.run(scenario, "simulate").steps["simulate"].tables["ensemble"]
    figure, all_axes = panels(table.sizes["compartment"])
    for axes, name in zip(all_axes, table["compartment"].values, strict=True):
        fan(axes, table["time"], table["quantiles"].sel(compartment=name).isel(group=0), BLUE)
        axes.set(xlabel="time", ylabel=name)
    all_axes[0].legend()
    return figure
