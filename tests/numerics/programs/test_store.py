"""A stored program is used where it is sure to be right, and nowhere else."""

import dataclasses
import functools
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import approx

from jaxepi.errors import InputWarning, note
from jaxepi.numerics.accelerator import pretended_bytes
from jaxepi.numerics.arrays import floats
from jaxepi.numerics.programs import executables, spelling, store, stored_calls
from jaxepi.numerics.programs.compiling import jit, jit_loop, jit_once, jit_summary, shapes_of
from jaxepi.numerics.programs.spelling import Unspellable, spell
from jaxepi.numerics.remarks import gathering, remark
from jaxepi.runtime import provenance
from jaxepi.runtime.cache import use_cache
from jaxepi.runtime.devices import replicated

TRACES = []
TWO = np.float64(2)


class Scaled(eqx.Module):
    value: jax.Array
    factor: object = eqx.field(static=True)


def scale(x, factor=3):
    TRACES.append(factor)
    remark(("scaled by", factor))
    return Scaled(x * factor, factor)


def careful(x):
    TRACES.append("careful")
    remark("took care")
    note("Mind the gap.")
    return x + 1


careful_inside = jit(careful)


def around(x):
    return 2 * careful_inside(x)


def pick(a, b, first):
    return (a if first else b) + 1


def calling_back(x):
    TRACES.append("calling back")
    return jax.pure_callback(np.negative, x, x)


def later(function, wrapper=jit):
    """`function` as a new process has it, with no trace or program in memory."""
    stored_calls._memory_for_settings.clear_cache()
    TRACES.clear()
    return wrapper(function)


@pytest.fixture(autouse=True)
def folder(tmp_path):
    """An empty cache, in which this file counts as a part of the package."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXEPI_CACHE", str(tmp_path))
        patch.setattr(spelling, "_KNOWN", spelling._KNOWN | {__name__.partition(".")[0]})
        use_cache()
        yield tmp_path
    use_cache()
    stored_calls._memory_for_settings.clear_cache()


@pytest.mark.parametrize("wrapper", [jit, jit_once, jit_summary, jit_loop])
def test_a_later_process_does_not_trace_but_hears_the_remarks(wrapper):
    for traces in ([3], []):
        function = later(scale, wrapper)
        for _ in range(2):
            with gathering() as remarks:
                found = function(TWO)
            assert (found.value, found.factor, remarks) == (6, 3, [("scaled by", 3)])
        assert traces == TRACES


@pytest.mark.parametrize("stored", [True, False])
def test_remarks_are_made_again_inside_other_traces(stored):
    function = later(scale if stored else lambda x: scale(x))
    for transform in (jax.jit, jax.grad, jit, lambda f: f, lambda f: f):
        with gathering() as remarks:
            transform(lambda x: function(x).value)(floats(2))
        assert remarks == [("scaled by", 3)]
    assert TRACES == [3]


def test_a_warning_is_kept_though_its_function_was_traced_before():
    with pytest.warns(InputWarning, match="Mind the gap"):
        careful_inside(TWO)
    with warnings.catch_warnings(action="ignore"):
        later(around)(TWO)
    function = later(around)
    with pytest.warns(InputWarning, match="Mind the gap") as caught, gathering() as remarks:
        assert function(TWO) == function(TWO) == 6
    assert (len(caught), remarks, TRACES) == (1, ["took care"], [])


def test_a_warning_is_not_lost_when_the_trace_then_fails():
    with pytest.warns(InputWarning), pytest.raises(ZeroDivisionError):
        jit(lambda x: (careful(x), 1 / 0))(TWO)


def test_shapes_are_stored_too():
    for traces in ([3], []):
        later(scale)
        with gathering() as remarks:
            found = shapes_of(scale, np.ones(4))
        assert (found.value.shape, found.factor, remarks) == ((4,), 3, [("scaled by", 3)])
        assert traces == TRACES


CHANGED_ARGUMENTS = {
    "static value": lambda: (TWO, 4),
    "static type": lambda: (TWO, 3.0),
    "shape": lambda: (np.ones(1), 3),
    "dtype": lambda: (np.float32(2), 3),
    "weak type": lambda: (jnp.asarray(2.0), 3),
    "device": lambda: (jax.device_put(TWO, jax.devices()[1]), 3),
    "sharding": lambda: (replicated(floats(2)), 3),
}


@pytest.mark.parametrize("changed", CHANGED_ARGUMENTS.values(), ids=CHANGED_ARGUMENTS)
def test_other_arguments_get_a_program_of_their_own(changed):
    later(scale)(TWO, 3)
    x, factor = changed()
    expected = jax.jit(lambda x: x * factor)(x)
    for traces in ([factor], []):
        found = later(scale)(x, factor).value
        assert traces == TRACES
        assert found == approx(expected)
        assert (jax.typeof(found), found.devices()) == (jax.typeof(expected), expected.devices())


CHANGED_SETTINGS = {
    "precision": lambda: jax.enable_x64(False),
    "products": lambda: jax.default_matmul_precision("bfloat16"),
    "default device": lambda: jax.default_device(jax.devices()[1]),
    "user context": lambda: pretended_bytes(10**9),
    "patched package": store.set_aside,
}


@pytest.mark.parametrize("changed", CHANGED_SETTINGS.values(), ids=CHANGED_SETTINGS)
def test_another_setting_is_traced_again(changed):
    function = later(scale)
    function(np.float32(2))
    with changed():
        function(np.float32(2))
    assert TRACES == [3, 3]


def test_other_flags_libraries_and_processors_are_traced_again():
    later(scale)(TWO)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
        later(scale)(TWO)
        assert TRACES == [3]
    for name in ("_version", "_processor"):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(provenance, name, lambda *_: "other")
            fresh = provenance.libraries_and_machine.__wrapped__
            patch.setattr(provenance, "libraries_and_machine", fresh)
            later(scale)(TWO)
            assert TRACES == [3]


def test_a_test_that_patches_the_package_neither_reads_nor_writes(monkeypatch, folder):
    later(scale)(TWO)
    monkeypatch.setattr(provenance, "_PROCESSOR", None)
    later(scale)(TWO)
    assert TRACES == [3]
    later(scale)(TWO, 5)
    assert len(list(folder.glob("call-*"))) == 1


def test_equal_programs_share_an_executable_only_if_they_use_the_same_arguments(folder):
    assert [later(pick)(TWO, 5 * TWO, first) for first in (True, 1, False)] == [3, 3, 11]
    assert [len(list(folder.glob(f"{kind}-*"))) for kind in ("call", "executable")] == [3, 2]


@pytest.mark.parametrize("kind", ["call", "executable"])
@pytest.mark.parametrize("sealed", [True, False], ids=["nonsense", "cut short"])
def test_a_damaged_entry_is_made_again(folder, kind, sealed):
    later(scale)(TWO)
    (entry,) = folder.glob(f"{kind}-*")
    if sealed:
        store._shelf.put(entry.name.removesuffix("-cache"), b"nonsense")
    else:
        entry.write_bytes(entry.read_bytes()[:50])
    for traces in ([3], []):
        assert later(scale)(TWO).value == 6
        assert traces == TRACES


def test_a_program_that_calls_back_into_python_is_not_stored(folder):
    for _ in range(2):
        assert later(calling_back)(TWO) == -2
        assert TRACES == ["calling back"]
    assert not list(folder.glob("executable-*"))


def test_a_program_that_names_an_unknown_target_is_not_stored():
    assert executables.NativeCode.named_in("custom_call @lapack_dgetrf_ffi(%0)").lapack
    assert executables.NativeCode.named_in("custom_call @somebody_elses(%0)") is None


def test_other_bytes_are_kept_by_key():
    store.put("kernel", "a", b"code")
    assert [store.get("kernel", key) for key in "ab"] == [b"code", None]
    store.use(None)
    assert store.get("kernel", "a") is None


def test_what_cannot_be_written_out_has_no_spelling():
    @dataclasses.dataclass(frozen=True)
    class Local:
        pass

    circle = []
    circle.append(circle)
    outside = functools.partial(approx, rel=0.1)
    for value in (lambda: 0, Local(), jax.grad(scale), object(), np.ones(2), circle, outside):
        with pytest.raises(Unspellable):
            spell([value])


def test_unlike_values_are_spelt_differently():
    values = [1, 1.0, True, "1", (1,), [1], {1}, {1: 1}, np.float32(1), 0.0, -0.0, scale, around]
    values += [jax.tree.structure(Scaled(TWO, factor)) for factor in (1, 1.0, (1, 2), ((1,), 2))]
    assert len(set(map(spell, values))) == len(values)
