"""Counting the kernel launches and the waits for the host in a compiled program's text."""

import functools
import re
from typing import NamedTuple

FREE = {
    *("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"),
    *("after-all", "async-done", "all-gather-done", "all-reduce-done", "copy-done"),
}
"""Operations that launch nothing."""
STEP_SCOPE = "/time_step/"
"""The package names the operations of a solver's step so."""
_OPERATION = re.compile(r"^\s+(?:ROOT )?%\S+ = .*? ([a-z][a-z0-9-]*)\(")
_CALLED = re.compile(r"%([\w.-]+)")


class Cost(NamedTuple):
    """Every branch counts as its dearest, and a loop of unknown length as one turn."""

    launches: int = 0
    waits: int = 0
    waits_in_steps: int = 0

    def plus(self, other, times=1):
        return Cost(*(a + times * b for a, b in zip(self, other, strict=True)))


def cost(text):
    bodies = {}
    for block in re.finditer(r"^(ENTRY )?%([\w.-]+) \([^\n]*\{\n(.*?)^\}", text, re.M | re.S):
        bodies["entry" if block[1] else block[2]] = block[3].splitlines()

    @functools.cache
    def of_computation(name):
        return functools.reduce(Cost.plus, map(of_line, bodies[name]), Cost())

    def called(line, *keys):
        found = re.findall(rf"(?:{'|'.join(keys)})=(\{{[^}}]*\}}|%[\w.-]+)", line)
        return [of_computation(name) for each in found for name in _CALLED.findall(each)]

    def of_line(line):
        operation = _OPERATION.match(line)[1] if _OPERATION.match(line) else "parameter"
        wait = Cost(waits=1, waits_in_steps=int(STEP_SCOPE in line))
        if operation == "while":
            (body,) = called(line, "body")
            if turns := re.search(r'"known_trip_count":\{"n":"(\d+)"', line):
                return Cost().plus(body, int(turns[1]))
            return wait.plus(body).plus(*called(line, "condition"))
        if operation == "conditional":
            branches = called(line, "branch_computations", "true_computation", "false_computation")
            return wait.plus(Cost(*map(max, zip(*branches, strict=True))))
        if operation == "call":
            return called(line, "to_apply")[0]
        if operation == "custom-call" and re.search("callback|cuhybrid", line):
            return wait
        return Cost(launches=int(operation not in FREE))

    return of_computation("entry")
