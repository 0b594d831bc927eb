"""Does the wait grow no faster than the job?

Each job runs in a fresh process without a cache, at its usual size and at ten times that.
"""

import json
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np

import jaxepi
from jaxepi.io.files import Files

from ..common import Page, start

STAGES = {
    "tracing": ("jaxpr_trace_duration", "jaxpr_to_mlir_module_duration"),
    "compiling": ("backend_compile_duration",),
}


def scenario(stages=1, files=None, **tables):
    """An SIR model whose infectious period has so many `stages`."""
    ill = [f"I{number}" for number in range(stages)]
    infection = {"name": "infection", "from": "S", "to": "I0", "infection": True}
    onward = zip(ill, [*ill[1:], "R"], strict=True)
    raw = {
        "format": 1,
        "model": {"compartments": ["S", *ill, "R"], "infected": ill},
        "parameters": {"beta": 0.3},
        "flow": [
            infection | {"rate": f"beta * S * ({' + '.join(ill)}) / 1e5"},
            *({"from": a, "to": b, "rate": f"{0.2 * stages} * {a}"} for a, b in onward),
            {"from": "R", "to": "S", "rate": "0.01 * R"},
        ],
        "noise": {"kind": "flow", "sigma": {"infection": 0.05}},
        "initial": {"S": 99_900, "I0": 100},
        "time": {"end": 300, "step": 0.05, "save_every": 10},
    }
    return jaxepi.Scenario("scaling", raw | tables, Files(Path(), files))


def events(size):
    times = np.linspace(3.1, 290, size)
    moves = [{"at": t, "from": "S", "to": "R", "amount": f"{t / 1e4} * S"} for t in times]
    jaxepi.run(scenario(event=moves), "simulate")


def flows(size):
    jaxepi.run(scenario(stages=size - 2), "simulate")


def fitted(rows, knots):
    """A fit of transmission at so many `knots`, to so many `rows` of cases."""
    days = np.linspace(0, 300, rows + 1)
    model = scenario().model.with_noise(None)
    options = {"paths": 1, "step": 0.1, "key": jax.random.key(0), "step_error": False}
    ill = jaxepi.simulate(model, {"S": 99_900, "I0": 100}, days, **options).mean["I0"][1:, 0]
    counts = np.random.default_rng(0).poisson(ill)
    text = "day,ill\n" + "".join(f"{t},{y}\n" for t, y in zip(days[1:], counts, strict=True))
    curve = {"kind": "linear", "at": np.linspace(0, 300, knots).tolist(), "values": [0.29] * knots}
    stated = scenario(
        files={"ill.csv": text.encode()},
        parameters={},
        curve={"beta": curve},
        data={"file": "ill.csv", "time": "day"},
        observe=[{"column": "ill", "mean": "I0", "distribution": "poisson"}],
        fit={"estimate": ["curve.beta.values"], "bands": False},
    )
    return lambda: jaxepi.run(stated, "fit")


def map_points(size):
    noise = jaxepi.AroundEquilibrium({"x": 1.0, "y": 1.0})
    model = jaxepi.RatioSIRSScaled(a=0.3, p=0.5, q=2.0, R0=4.5, noise=noise)
    axes = ("noise.sigma.x", 0, 3), ("noise.sigma.y", 0, 2.5)
    jaxepi.stability_map(model, jaxepi.MeanSquare(), *axes, points=round(size**0.5))


JOBS = {
    "events in an ensemble": (10, lambda size: lambda: events(size)),
    "flows in an ensemble": (5, lambda size: lambda: flows(size)),
    "rows in a fit": (100, lambda size: fitted(size, 3)),
    "estimated values in a fit": (3, lambda size: fitted(100, size)),
    "points in a map": (121, lambda size: lambda: map_points(size)),
}
"""What is counted → its usual number, and what makes the job ready for a number."""


def measure(name, size):
    """Seconds in each stage. Traces nest, so each stage counts the time that any of it covers."""
    job = JOBS[name][1](size)
    spans = []
    jax.monitoring.register_event_time_span_listener(lambda *span, **_: spans.append(span))
    begun = time.time()
    job()
    total = time.time() - begun
    ticks = begun + np.arange(0, total, 0.005)
    taken = np.zeros(len(ticks), bool)
    seconds = {}
    for stage, endings in reversed(STAGES.items()):
        before = taken.sum()
        for event, first, last in spans:
            taken[slice(*np.searchsorted(ticks, [first, last]))] |= event.endswith(endings)
        seconds[stage] = 0.005 * (taken.sum() - before)
    return [seconds["tracing"], seconds["compiling"], total - sum(seconds.values()), total]


def in_a_process(name, size):
    command = [sys.executable, "-m", __spec__.name, "--job", name, "--size", str(size)]
    return np.array(json.loads(subprocess.check_output(command)))


def main():
    def more(parser):
        parser.add_argument("--job", choices=JOBS, help="measure only this, and print its seconds")
        parser.add_argument("--size", type=int)

    options = start(__doc__, cache=False, more=more)
    if options.job:
        return print(json.dumps(measure(options.job, options.size or JOBS[options.job][0])))
    rows = []
    for name, (size, _) in list(JOBS.items())[-1 if options.quick else 0 :]:
        usual = in_a_process(name, size)
        large = usual if options.quick else in_a_process(name, 10 * size)
        ratios = [f"{each:.1f}" for each in large / usual]
        rows.append([f"{size} {name}", f"{usual[-1]:.0f}", *ratios])
    page = Page(options.out, "scaling", "Large jobs")
    page.table(["usual size", "seconds", *STAGES, "running", "in all"], rows)
    page.save()


if __name__ == "__main__":
    main()
