"""Words that advice and the report share."""


def root_words(root: complex) -> str:
    """To four digits, which is what a delay's filter keeps by default."""
    return f"{root.real:.4g} ± {root.imag:.4g}i" if root.imag else f"{root.real:.4g}"
