"""Random functions of one path that use every rule, and running them on either engine."""

import contextlib

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.numerics.accelerator import pretended_bytes
from jaxepi.numerics.kernels.choice import engine
from jaxepi.numerics.kernels.mapping import over_paths

PATHS = 37
"""They end in a vector that is only partly filled."""
FORMS = ["vectors", "threads"]
FLOATS = [np.nan, np.inf, -np.inf, 0.0, 0.5, -0.5, 1.5, 2.5, -2.5, 1.0, -1.0, 3e9, -3e9, 1e20]


@contextlib.contextmanager
def kernels_as(form):
    """A small pretended card has fewer threads than paths, so that each takes several."""
    with engine("kernel"), pretended_bytes(20_000 if form == "threads" else None):
        yield


def by_kernel(form, function, shared, own):
    with kernels_as(form):
        return jax.jit(lambda shared, own: over_paths(lambda x: function(shared, x), own))(
            shared, own
        )


def by_xla(function, shared, own):
    return jax.jit(jax.vmap(function, (None, -1), -1))(shared, own)


def awkward(rng, dtype, shape):
    """Ordinary numbers, of which a third are replaced by those that break careless code."""
    dtype = np.dtype(dtype)
    if dtype.kind == "b":
        return rng.random(shape) < 0.5
    if dtype.kind == "f":
        usual, special = 3 * rng.standard_normal(shape), np.array(FLOATS)
    else:
        limits = np.iinfo(dtype)
        usual = rng.integers(-4, 9, shape)
        special = np.array([limits.min, limits.max, limits.max // 2 + 1, 0, 1, 31, 32, 64], dtype)
    chosen = rng.choice(special, shape).astype(dtype)
    return np.where(rng.random(shape) < 1 / 3, chosen, np.asarray(usual).astype(dtype))


def _first(x):
    return x.ravel()[0]


def _search(x, i):
    """A loop of a length that differs by path, with a counter and a branch in it."""

    def turn(carry):
        count, total = carry
        return count + 1, lax.cond(_first(total) > 0, lambda: total - x, lambda: total + 1)

    count, total = lax.while_loop(lambda carry: carry[0] < _first(i) % 7, turn, (0, x))
    return total + count


def _stacked(x, i):
    """Its stack is too large to be written out, and is read at an index of each path's own."""
    _, rows = lax.scan(lambda c, _: (jnp.flip(c), c + 1), x, length=150, reverse=True)
    return lax.cond(_first(i) > 2, lambda: 2 * rows, lambda: rows)[_first(i)]


def _swapping(x, i):
    """Two large arrays change places at each turn."""
    wide = jnp.broadcast_to(x, (120, *x.shape))

    def turn(n, pair):
        return lax.dynamic_update_index_in_dim(pair[1], pair[0][n] + 1, n + 1, 0), pair[0]

    return lax.fori_loop(0, _first(i) % 5, turn, (wide, -wide))[0][3]


def _filling(x, i):
    """A large array is changed in place at each turn, while the loop also reads and stacks it."""

    def turn(carry, n):
        rows, last = carry
        return (rows.at[n + i[0, 0] % 2].set(last), rows[n + 1] + 1), rows[n]

    (rows, last), seen = lax.scan(turn, (jnp.broadcast_to(x, (60, *x.shape)), x), jnp.arange(4))
    return rows[3] + last + seen[3]


def _long_product(x, y):
    """Products that are taken row by row. Weights of 0 and 1 keep rounding out of their sums."""
    spread = jnp.einsum("kb,ab->ak", np.eye(100, 3, dtype=x.dtype), x)
    return jnp.einsum("ak,ab->abk", spread, y)[:, :, 1]


def _indexed(x, i, mode):
    return x.ravel().at[i.ravel()].get(mode=mode).reshape(x.shape)


def _scattered(name, mode):
    def scatter(x, y, i):
        # With repeated indices, XLA does not say which update of a `set` stays.
        place = _first(i) if name == "set" else i[0]
        return getattr(x.at[:, place], name)(y[:, 0] if name == "set" else y, mode=mode)

    return scatter


ANY = {
    "add": lambda x, y, i: x + y,
    "sub": lambda x, y, i: x - y,
    "mul": lambda x, y, i: x * y,
    "div": lambda x, y, i: lax.div(x, y),
    "rem": lambda x, y, i: lax.rem(x, y),
    "extremes": lambda x, y, i: jnp.stack([lax.max(x, y), lax.min(x, y)])[_first(i) % 2],
    "clamp": lambda x, y, i: lax.clamp(y, x, jnp.flip(y)),
    "sign": lambda x, y, i: lax.sign(x),
    "neg": lambda x, y, i: lax.neg(x),
    "powers": lambda x, y, i: lax.select(i > 1, x**3, lax.square(y)),
    "compare": lambda x, y, i: jnp.stack([x < y, x <= y, x > y, x >= y, x == y, x != y]).sum(
        0, x.dtype
    ),
    "select": lambda x, y, i: lax.select_n((i % 3).astype(np.int32), x, y, jnp.flip(x)),
    "through ints": lambda x, y, i: x.astype(np.int32).astype(x.dtype),
    "through words": lambda x, y, i: x.astype(np.uint32).astype(np.uint8).astype(x.dtype),
    "through floats": lambda x, y, i: x.astype(np.float32).astype(x.dtype),
    "through bools": lambda x, y, i: (~x.astype(bool) ^ (i > 0) | (i < 3) & (y > 0)).astype(
        x.dtype
    ),
    "rearrange": lambda x, y, i: lax.reshape(jnp.concatenate([x, y]).T[:, ::2], (2, 3), (1, 0)),
    "pad": lambda x, y, i: lax.pad(x, _first(y), [(0, 0, 0), (-1, -1, 1)]),
    "split": lambda x, y, i: jnp.hstack(jnp.split(x, [1], axis=1)[::-1]),
    "unstack": lambda x, y, i: jnp.tile(jnp.unstack(x)[1], (2, 1)),
    "iota": lambda x, y, i: x + lax.broadcasted_iota(x.dtype, x.shape, 1),
    "sum": lambda x, y, i: y + x.sum(0, dtype=x.dtype),
    "product": lambda x, y, i: jnp.broadcast_to(x.prod(0, dtype=x.dtype), x.shape),
    "extreme": lambda x, y, i: jnp.where(i > 0, x.max(1, keepdims=True), x.min()),
    "any": lambda x, y, i: jnp.where((x > 0).any(0) & (y > -9).all(), x, y),
    "place": lambda x, y, i: (x.argmax(1)[:, None] + 3 * y.argmin(0)).astype(x.dtype),
    "running": lambda x, y, i: lax.select(i > 0, lax.cumsum(x, 0), lax.cumprod(y, 0, reverse=True)),
    "running extreme": lambda x, y, i: lax.select(i > 0, lax.cummax(x, 1), lax.cummin(y, 1)),
    "dot": lambda x, y, i: jnp.einsum("ab,ac->abc", x, y)[..., 0] @ jnp.eye(3, dtype=x.dtype),
    "slice": lambda x, y, i: jnp.tile(lax.dynamic_slice(x, (i[0, 0], i[0, 1]), (1, 1)), (2, 3)),
    "update": lambda x, y, i: lax.dynamic_update_slice(x, y[:1, :2], (i[0, 0], i[0, 1])),
    "clipped": lambda x, y, i: _indexed(x, i, "clip"),
    "filled": lambda x, y, i: _indexed(x, i, "fill"),
    "along": lambda x, y, i: jnp.take_along_axis(jnp.tile(x, 4), i, axis=1),
    "table": lambda x, y, i: jnp.asarray(np.arange(900).astype(x.dtype))[i],
    "short table": lambda x, y, i: jnp.asarray(np.arange(20).astype(x.dtype))[i],
    **{f"scatter {name}": _scattered(name, "drop") for name in ("set", "add", "min", "max")},
    "scatter clipped": _scattered("subtract", "clip"),
    "scatter product": lambda x, y, i: x.at[_first(i)].multiply(y[0]),
    "long sum": lambda x, y, i: jnp.broadcast_to(x > 0, (50, 2, 3)).sum((0, 1), x.dtype) + y,
    "long dot": lambda x, y, i: _long_product(x, y),
    "sort": lambda x, y, i: lax.sort((x.ravel(), y.ravel()))[1].reshape(x.shape),
    "switch": lambda x, y, i: lax.switch(_first(i), [lambda: x, lambda: y, lambda: x - y]),
    "scan": lambda x, y, i: lax.scan(lambda c, row: (c + row, c), x[0], y, reverse=True)[1],
    "unrolled": lambda x, y, i: lax.scan(lambda c, row: (c - row, c), x[0], y, unroll=True)[1],
    "search": lambda x, y, i: _search(x, i),
    "stacked": lambda x, y, i: _stacked(x, i),
    "filling": lambda x, y, i: _filling(x, i),
    "swapping": lambda x, y, i: _swapping(x, i),
    "unchanged": lambda x, y, i: lax.optimization_barrier(jnp.copy(lax.stop_gradient(x))),
}
OF_FLOATS = {
    "roots": lambda x, y, i: lax.select(i > 0, lax.sqrt(x), lax.rsqrt(y)),
    "floor": lambda x, y, i: lax.select(i > 0, lax.floor(x), lax.ceil(y)),
    "round": lambda x, y, i: lax.select(i > 0, lax.round(x), jnp.round(y)),
    "finite": lambda x, y, i: jnp.where(jnp.isfinite(x), abs(x), y**-2),
    "bits": lambda x, y, i: (-abs(jnp.nan_to_num(x))).view(f"i{x.dtype.itemsize}").astype(x.dtype),
    "exp": lambda x, y, i: lax.select(i > 0, lax.exp(x), lax.log(y)),
    "search left": lambda x, y, i: jnp.searchsorted(np.arange(-4.0, 40), x).astype(x.dtype),
    "search right": lambda x, y, i: jnp.searchsorted(np.arange(3.0), y, "right").astype(x.dtype),
    "log1p": lambda x, y, i: lax.log1p(x),
    "log2": lambda x, y, i: jnp.log2(x),
    "polynomial": lambda x, y, i: jnp.polyval(np.array([2, 0.5, 3], x.dtype), abs(jnp.tanh(x))),
    "power": lambda x, y, i: lax.pow(x, i),
}
OF_INTEGERS = {
    "bitwise": lambda x, y, i: (~x & y) ^ (x | i.astype(x.dtype)),
    "left": lambda x, y, i: lax.shift_left(x, y),
    "logical": lambda x, y, i: lax.shift_right_logical(x, y),
    "arithmetic": lambda x, y, i: lax.shift_right_arithmetic(x, y),
    "all bits": lambda x, y, i: y + lax.reduce_xor(x, [0]),
    "unvmap": lambda x, y, i: lax.cond(eqxi.unvmap_any(i > 0), lambda: x, lambda: x),
}
SHAPE = (2, 3)


def operations(dtype):
    return ANY | (OF_FLOATS if np.dtype(dtype).kind == "f" else OF_INTEGERS)


def random_function(seed, dtype, names):
    """A function that applies each named operation to operands drawn at random, and its inputs.

    An operand is a path's own, or shared, or a constant, or is shared but changes in a loop, since
    each of those is lowered in another way. No operation reads the result of another, so that
    rounding cannot turn into a jump.
    """
    rng = np.random.default_rng(seed)
    kinds = dtype, dtype, np.int32 if seed % 2 else np.int64
    shared, constants = ([awkward(rng, kind, SHAPE) for kind in kinds] for _ in range(2))
    own = [awkward(rng, kind, (*SHAPE, PATHS)) for kind in kinds]
    sources = rng.choice(4, (len(names), 3), p=[0.55, 0.1, 0.1, 0.25])

    def function(shared, own):
        def turn(moving, _):
            pools = own, shared, [jnp.asarray(each) for each in constants], moving
            results = {
                name: operations(dtype)[name](*(pools[n][k] for k, n in enumerate(chosen)))
                for name, chosen in zip(names, sources, strict=True)
            }
            return [jnp.roll(each, 1) for each in moving], results

        return lax.scan(turn, shared, length=2)[1]

    return function, shared, own
