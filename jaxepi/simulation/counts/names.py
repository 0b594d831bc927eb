"""The solvers that move whole individuals, by name."""

SOLVERS = ("multinomial", "gillespie")


def is_whole(solver: object) -> bool:
    return isinstance(solver, str) and solver in SOLVERS
