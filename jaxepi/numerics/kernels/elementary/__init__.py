"""Elementary functions built from arithmetic and bit operations, for targets with no maths library.

Each takes and returns float32 or float64 scalars; `jax.vmap` applies it to arrays. None depends on
whether products are fused with sums, or on whether subnormals are flushed, but sums must not be
reassociated. They are not meant to be differentiated: differentiate first, then substitute them.
"""

from collections.abc import Callable

from jax import Array

from . import error_functions, exact, exponentials, gamma, hyperbolic, logarithms, trigonometric

# The keys are the names of JAX's primitives.
FUNCTIONS: dict[str, Callable[..., Array]] = {
    "exp": exponentials.exp,
    "exp2": exponentials.exp2,
    "expm1": exponentials.expm1,
    "logistic": exponentials.logistic,
    "log": logarithms.log,
    "log2": logarithms.log2,
    "log1p": logarithms.log1p,
    "pow": logarithms.power,
    "cbrt": logarithms.cbrt,
    "sinh": hyperbolic.sinh,
    "cosh": hyperbolic.cosh,
    "tanh": hyperbolic.tanh,
    "asinh": hyperbolic.asinh,
    "acosh": hyperbolic.acosh,
    "atanh": hyperbolic.atanh,
    "sin": trigonometric.sin,
    "cos": trigonometric.cos,
    "tan": trigonometric.tan,
    "asin": trigonometric.asin,
    "acos": trigonometric.acos,
    "atan": trigonometric.atan,
    "atan2": trigonometric.atan2,
    "erf": error_functions.erf,
    "erfc": error_functions.erfc,
    "erf_inv": error_functions.erf_inv,
    "lgamma": gamma.lgamma,
    "digamma": gamma.digamma,
    "rem": exact.rem,
    "nextafter": exact.nextafter,
}
