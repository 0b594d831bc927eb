"""The elementary functions, on two backends.

XLA fuses products with sums and flushes subnormals. An interpreter in NumPy does neither, and knows
only the primitives that the functions may use.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Literal
from scipy import special

from jaxepi.numerics.kernels.elementary import FUNCTIONS

ALLOWED = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "abs": np.abs,
    "sign": np.sign,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "round": np.rint,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "is_finite": np.isfinite,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "shift_left": np.left_shift,
    "shift_right_arithmetic": np.right_shift,
    "shift_right_logical": lambda a, n: (a.view(f"u{a.itemsize}") >> int(n)).view(a.dtype),
    "select_n": lambda which, *cases: np.choose(which, cases),
}
CONTROL = {"jit", "cond", "while", "convert_element_type", "bitcast_convert_type"}
BINARY = {"pow", "atan2", "rem", "nextafter"}
SIZE = 2_000
TRIGONOMETRIC_LIMIT = {np.float32: 1e5, np.float64: 1.6e9}

# The reference, the interval where the method changes most, and the error allowed in ulps.
CASES = {
    "exp": (np.exp, -2, 2, 1.5),
    "exp2": (np.exp2, -2, 2, 1.5),
    "expm1": (np.expm1, -2, 2, 2.5),
    "logistic": (special.expit, -20, 20, 3),
    "log": (np.log, 0, 3, 2),
    "log2": (np.log2, 0, 3, 3),
    "log1p": (np.log1p, -1, 2, 2),
    "pow": (np.power, 0, 8, 16),
    "cbrt": (np.cbrt, -8, 8, 1.5),
    "sinh": (np.sinh, -3, 3, 3),
    "cosh": (np.cosh, -3, 3, 2),
    "tanh": (np.tanh, -3, 3, 3),
    "asinh": (np.arcsinh, -3, 3, 3),
    "acosh": (np.arccosh, 1, 3, 3),
    "atanh": (np.arctanh, -1, 1, 3),
    "sin": (np.sin, -10, 10, 2),
    "cos": (np.cos, -10, 10, 2),
    "tan": (np.tan, -10, 10, 4),
    "asin": (np.arcsin, -1, 1, 3),
    "acos": (np.arccos, -1, 1, 3),
    "atan": (np.arctan, -3, 3, 2),
    "atan2": (np.arctan2, -3, 3, 2.5),
    "erf": (lambda x: _erf(x)[0], -4, 4, 2),
    "erfc": (lambda x: _erf(x)[1], -3, 10, 5),
    "erf_inv": (lambda x: _erf_inv(x), -1, 1, 4),
    "lgamma": (lambda x: special.gammaln(x.astype(float)), -2, 12, 6),
    "digamma": (lambda x: _digamma(x), 0, 12, 6),
    "rem": (np.fmod, -30, 30, 0),
}

each_precision = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def _erf(x):
    """erf and erfc in extended precision. SciPy's erfc is hundreds of ulps out in its tail."""
    a = np.minimum(abs(x), 40)
    series = fraction = a
    for n in range(150, 0, -1):
        series = a + series * 2 * a * a / (2 * n + 1)
        fraction = a + n / (2 * fraction)
    density = np.exp(-a * a) / np.sqrt(np.arccos(np.longdouble(-1)))
    inner = np.where(a < 1.5, 2 * series * density, 1 - density / fraction)
    outer = np.where(a < 1.5, 1 - inner, density / fraction)
    return np.copysign(inner, x), np.where(x < 0, 2 - outer, outer)


def _erf_inv(x):
    """SciPy's value, improved by a step of Newton's method."""
    y = special.erfinv(abs(x).astype(float)).astype(np.longdouble)
    inner, outer = _erf(y)
    excess = np.where(y < 1, inner - abs(x), 1 - abs(x) - outer)
    return np.copysign(np.where(np.isinf(y), y, y - excess * np.exp(y * y) * np.pi**0.5 / 2), x)


def _digamma(x):
    """SciPy's own reflection loses digits near the poles."""
    cotangent = 1 / np.tan(2 * np.arccos(np.longdouble(0)) * (x - x.round()))
    return special.digamma(abs(x).astype(float)) - np.where(x < 0, 1 / x + np.pi * cotangent, 0)


def _interpret(jaxpr, *arguments):
    """Evaluate a jaxpr of scalars on arrays, taking every branch."""
    known = dict(zip(jaxpr.invars, arguments, strict=True))

    def read(atom):
        return np.asarray(atom.val, atom.aval.dtype) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        results = _apply(equation.primitive.name, [*map(read, equation.invars)], equation.params)
        known.update(zip(equation.outvars, results, strict=True))
    return [*map(read, jaxpr.outvars)]


def _apply(name, inputs, params):
    if name == "jit":
        return _interpret(params["jaxpr"].jaxpr, *inputs)
    if name == "cond":
        branches = [_interpret(branch.jaxpr, *inputs[1:]) for branch in params["branches"]]
        return [np.choose(inputs[0], cases) for cases in zip(*branches, strict=True)]
    if name == "while":
        first = params["cond_nconsts"]
        second = first + params["body_nconsts"]
        state = inputs[second:]
        while (going := _interpret(params["cond_jaxpr"].jaxpr, *inputs[:first], *state)[0]).any():
            after = _interpret(params["body_jaxpr"].jaxpr, *inputs[first:second], *state)
            state = [np.where(going, new, old) for new, old in zip(after, state, strict=True)]
        return state
    if name == "convert_element_type":
        return [inputs[0].astype(params["new_dtype"])]
    if name == "bitcast_convert_type":
        return [inputs[0].view(params["new_dtype"])]
    return [ALLOWED[name](*inputs)]


def _equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from _equations(inner)


@cache
def _traced(name, dtype):
    with jax.enable_x64(dtype is np.float64), jax.numpy_dtype_promotion("strict"):
        return jax.make_jaxpr(FUNCTIONS[name])(*[dtype(1)] * (1 + (name in BINARY)))


@cache
def _compiled(name, dtype):
    return jax.jit(jax.vmap(jax.extend.core.jaxpr_as_fun(_traced(name, dtype))))


def on_xla(name, *arguments):
    # One length means one compilation.
    padded = [np.resize(argument, 4 * SIZE) for argument in arguments]
    return np.asarray(_compiled(name, padded[0].dtype.type)(*padded)[0])[: len(arguments[0])]


def on_numpy(name, *arguments):
    with np.errstate(all="ignore"):
        return _interpret(_traced(name, arguments[0].dtype.type).jaxpr, *arguments)[0]


def _worst_error(backend, name, *arguments, floor=0.0):
    """In ulps of the true value, or of `floor` if that is larger."""
    info = np.finfo(arguments[0].dtype)
    found = backend(name, *arguments)
    with np.errstate(all="ignore"):
        true = CASES[name][0](*[argument.astype(np.longdouble) for argument in arguments])
        rounded = true.astype(info.dtype)
        errors = abs(found - true) / np.spacing(np.maximum(abs(rounded), floor))
    right = (found == rounded) & ~np.isfinite(found) | np.isnan(found) & np.isnan(true)
    if backend is on_xla:
        right |= (abs(true) < info.tiny) & (found == 0)
    return float(np.where(right, 0, errors).max())


def _sample(name, dtype, rng):
    """The interval of the case, its ends, the range of exp, and every normal magnitude."""
    _, low, high, _ = CASES[name]
    info = np.finfo(dtype)
    signs = rng.choice([-1, 1], SIZE)
    inset = 2 ** rng.uniform(-info.nmant, 0, SIZE)
    parts = [
        rng.uniform(low, high, SIZE),
        np.where(signs < 0, low + inset, high - inset),
        rng.uniform(-1.1, 1.1, SIZE) * info.maxexp * rng.choice([0.03, 1], SIZE),
        signs * 2 ** rng.uniform(info.minexp, info.maxexp, SIZE),
    ]
    x = np.concatenate(parts).astype(dtype)
    if name in {"sin", "cos", "tan"}:
        return np.fmod(x, TRIGONOMETRIC_LIMIT[dtype])
    if name in {"lgamma", "digamma"}:
        return abs(x)
    # The interpreter is slow at long division.
    return x[::20] if name == "rem" else x


def _worst_errors(name, dtype):
    rng = np.random.default_rng(0)
    arguments = [_sample(name, dtype, rng) for _ in range(1 + (name in BINARY))]
    floor = 1.0 if name in {"lgamma", "digamma"} else 0.0
    return [_worst_error(on, name, *arguments, floor=floor) for on in (on_xla, on_numpy)]


@each_precision
@pytest.mark.parametrize("name", CASES)
def test_error_in_ulps(name, dtype):
    assert np.max(_worst_errors(name, dtype)) <= CASES[name][3]


@each_precision
@pytest.mark.parametrize("name", FUNCTIONS)
def test_special_values_are_those_of_lax(name, dtype):
    values = np.array([0, 0.5, 1, 2, 3, 2000, 1e30, np.finfo(dtype).max, np.inf, np.nan], dtype)
    if name in {"sin", "cos", "tan"}:
        values = np.delete(values, [6, 7])
    values = np.concatenate([values, -values])
    arguments = [a.ravel() for a in np.meshgrid(*[values] * (1 + (name in BINARY)))]
    expected = np.asarray(getattr(jnp if name == "log2" else jax.lax, name)(*arguments))
    signed = ~np.isnan(expected)
    for backend in (on_xla, on_numpy):
        found = backend(name, *arguments)
        if name == "nextafter":
            np.testing.assert_array_equal(found, expected)
        slack = 1e-6 if name == "lgamma" else np.finfo(dtype).tiny
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=slack)
        np.testing.assert_array_equal(np.signbit(found[signed]), np.signbit(expected[signed]))


@each_precision
@pytest.mark.parametrize("name", FUNCTIONS)
def test_only_allowed_primitives_and_types_occur(name, dtype):
    traced = _traced(name, dtype)
    assert [(result.dtype, result.shape) for result in traced.out_avals] == [(dtype, ())]
    for equation in _equations(traced.jaxpr):
        assert equation.primitive.name in ALLOWED.keys() | CONTROL
        assert all(v.aval.dtype.itemsize <= dtype().itemsize for v in equation.outvars)
        if equation.primitive.name == "convert_element_type":
            types = {v.aval.dtype.name for v in [*equation.invars, *equation.outvars]}
            assert types != {"int64", "float64"}


@each_precision
@pytest.mark.parametrize("name", ["sin", "cos", "tan"])
def test_circular_functions_are_accurate_near_zeros_and_nan_past_the_limit(name, dtype):
    limit = dtype(TRIGONOMETRIC_LIMIT[dtype])
    turns = np.linspace(1, limit / (np.pi / 2) - 1, 4 * SIZE, dtype=float).round()
    x = (turns * np.arccos(np.longdouble(0))).astype(dtype)
    for backend in (on_xla, on_numpy):
        assert _worst_error(backend, name, x) <= CASES[name][3]
        edge = backend(name, np.array([limit, np.nextafter(limit, np.inf), -1e30], dtype))
        assert np.isnan(edge).tolist() == [False, True, True]


@each_precision
@pytest.mark.parametrize(("share", "allowed"), [(0.02, 2.5), (1.0, 50)])
def test_pow_over_the_range_of_results(share, allowed, dtype):
    rng = np.random.default_rng(1)
    x = rng.uniform(0.5, 2, SIZE).astype(dtype)
    y = (rng.uniform(-share, share, SIZE) * np.finfo(dtype).maxexp / np.log2(x)).astype(dtype)
    for backend in (on_xla, on_numpy):
        assert _worst_error(backend, "pow", x, y) <= allowed


@each_precision
@pytest.mark.parametrize("name", ["lgamma", "digamma"])
def test_reflection(name, dtype):
    x = np.random.default_rng(2).uniform(-30, 0, SIZE).astype(dtype)
    for backend in (on_xla, on_numpy):
        assert _worst_error(backend, name, x, floor=4.0) <= 8


@each_precision
@pytest.mark.parametrize("name", ["log", "log1p", "expm1", "cbrt", "pow", "rem"])
def test_subnormal_arguments_count_where_they_are_not_flushed(name, dtype):
    x = np.finfo(dtype).smallest_subnormal * np.array([1, 3, 1000, 654321], dtype)
    arguments = {"pow": (x, np.full_like(x, 0.3)), "rem": (x[::-1], x)}.get(name, (x,))
    assert _worst_error(on_numpy, name, *arguments) <= CASES[name][3]
