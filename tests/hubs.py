"""A hub's rules, written here in the manner of FluSight's."""

import json

import numpy as np

from jaxepi.numerics.quantile_levels import HUB_LEVELS

CATEGORIES = ["large_decrease", "decrease", "stable", "increase", "large_increase"]


def saturdays(first, count):
    return (np.datetime64(first) + 7 * np.arange(count)).astype(str).tolist()


def write_tasks(path, locations=("01", "02", "04", "05"), change=None):
    def task(target, outputs, weekly=True):
        columns = {
            "reference_date": saturdays("2030-11-02", 80),
            "target": [target],
            "horizon": [-1, 0, 1, 2, 3] if weekly else None,
            "location": list(locations),
            "target_end_date": saturdays("2030-10-26", 90) if weekly else None,
        }
        ids = {name: {"required": None, "optional": each} for name, each in columns.items()}
        return {"task_ids": ids, "output_type": outputs}

    def listed(ids, **value):
        stated = {"output_type_id": {"required": list(ids)}, "is_required": False}
        return stated | {"value": {"type": "double", "minimum": 0} | value}

    paths = {"type": "character", "max_length": 6, "compound_taskid_set": ["location", "target"]}
    paths |= {"min_samples_per_task": 50, "max_samples_per_task": 50}
    sample = {"output_type_id_params": paths, "value": {"type": "integer", "minimum": 0}}
    tasks = [
        task("wk inc flu hosp", {"quantile": listed(HUB_LEVELS), "sample": sample}),
        task("wk flu hosp rate change", {"pmf": listed(CATEGORIES, maximum=1)}),
        task("peak inc flu hosp", {"quantile": listed(HUB_LEVELS)}, weekly=False),
        task("peak week inc flu hosp", {"pmf": listed(saturdays("2030-11-23", 16))}, weekly=False),
    ]
    if change:
        change(tasks)
    rounds = [{"round_id_from_variable": True, "round_id": "reference_date", "model_tasks": tasks}]
    path.write_text(json.dumps({"rounds": rounds}))
    return path
