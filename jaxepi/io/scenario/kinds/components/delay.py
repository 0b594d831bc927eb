"""`[delay.NAME]`, and the kernel that it states as an observation's `delay` does."""

from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.equilibria.bandwidth import widen_delays
from jaxepi.errors import InputError, located
from jaxepi.io.files import Files
from jaxepi.io.scenario.clock import Clock
from jaxepi.io.scenario.document import checked, require_keys
from jaxepi.io.scenario.entries import Draft, Entry, Outline
from jaxepi.io.scenario.expressions.quantities import Dependence, Name, Quantity
from jaxepi.io.scenario.expressions.resolver import Constants, Resolver
from jaxepi.io.scenario.keys.base import File, FileFormat
from jaxepi.io.scenario.keys.components import Delay, Kernel
from jaxepi.io.scenario.kinds.model import family_fields
from jaxepi.io.tables.matrices import read_block
from jaxepi.models.delays import kernels
from jaxepi.models.delays.history import History
from jaxepi.models.problem import Setup
from jaxepi.numerics.arrays import floats

_KERNEL_KEYS = {
    "uniform": ("length",),
    "fixed": ("length",),
    "gamma": ("shape", "mean"),
    "table": ("file",),
}

_HISTORY_POINTS = 513
"""A history is sampled at this many times, far more than a kernel's filter can resolve."""

_FIRST_BANDWIDTH = 10.0
"""The kernels' own default, from which `bandwidths` widens each as the model needs."""


class DelayFiles(eqx.Module):
    """What a delay takes from files."""

    table: kernels.TabulatedDelay | None
    history: History | None


class KernelEntry(Entry[Kernel]):
    def quantities(self) -> Iterator[Quantity]:
        yield from self.stated("length", "mean", "mass")
        yield from self.stated("shape", fixes="the shape of a gamma kernel")
        if isinstance(self.table.history, str):
            yield from self.stated("history", may_use=Dependence.TIME)

    def check(self, outline: Outline) -> None:
        table = self.table
        require_keys(
            table,
            self.place,
            f"a {table.kernel} kernel",
            needed=_KERNEL_KEYS[table.kernel],
            among=("length", "shape", "mean", "file"),
            allowed=("length",) if table.kernel == "table" else (),
        )

    def load(self, files: Files, clock: Clock) -> DelayFiles:
        with located(self.place):
            return DelayFiles(
                table=self._read_kernel(files), history=self._read_history(files, clock)
            )

    def _read_kernel(self, files: Files) -> kernels.TabulatedDelay | None:
        name = self.table.file
        if self.table.kernel != "table" or name is None:
            return None
        wanted = "two columns: the lag, and the kernel's weight there"
        rows = _sorted_rows(files, name, self.table, wanted)
        if rows.shape[1] > 2:
            raise InputError(f"{name} has {rows.shape[1]} columns. Keep the lag and the weight.")
        with located(name):
            return kernels.TabulatedDelay(rows[:, 0], rows[:, 1])

    def _read_history(self, files: Files, clock: Clock) -> History | None:
        if not isinstance(self.table.history, dict):
            return None
        source = checked(File, self.table.history, (self.place, "history"))
        wanted = "a column of times, and one of values for each group"
        rows = _sorted_rows(files, source.file, source, wanted)
        return History(rows[:, 0] - clock.start, rows[:, 1:])

    def kernel(self, draft: Draft, loaded: object) -> kernels.AbstractKernel:
        """The kernel, given what `load` returned."""
        assert isinstance(loaded, DelayFiles)
        with located(self.place):
            kernel = self._kernel(draft, loaded, loaded.history)
            # A history is sampled over the kernel's memory, which is known only once it is built.
            if self.table.history is not None and loaded.history is None:
                kernel = self._kernel(draft, loaded, self._sampled_history(draft.resolver, kernel))
        return kernel

    def _kernel(
        self, draft: Draft, loaded: DelayFiles, history: History | None
    ) -> kernels.AbstractKernel:
        table = self.table
        resolver = draft.resolver
        (widened,) = draft.constants.get(f"{self.place}.bandwidth", (_FIRST_BANDWIDTH,))
        options = {
            "mass": resolver.setting(f"{self.place}.mass"),
            "history": history,
            "tolerance": table.tolerance,
            "bandwidth": table.bandwidth or widened,
        }
        if table.kernel == "gamma":
            shape = draft.constants[f"{self.place}.shape"]
            return kernels.GammaDelay(shape, resolver.setting(f"{self.place}.mean"), **options)
        if loaded.table is not None:
            length = resolver.optional(f"{self.place}.length")
            return kernels.TabulatedDelay(
                loaded.table.lags, loaded.table.weights, length, **options
            )
        kind = kernels.FixedDelay if table.kernel == "fixed" else kernels.UniformDelay
        return kind(resolver.setting(f"{self.place}.length"), **options)

    def _sampled_history(self, resolver: Resolver, kernel: kernels.AbstractKernel) -> History:
        def value(since_start: jax.Array) -> jax.Array:
            if isinstance(self.table.history, str):
                return resolver.setting(f"{self.place}.history", resolver.origin + since_start)
            given = floats(self.table.history)
            return resolver.spread(f"{self.place}.history", given) if given.ndim else given

        times = jnp.linspace(-1, 0, _HISTORY_POINTS) * kernel.memory.max()
        return History(times, jax.vmap(value)(times))


def _sorted_rows(files: Files, name: str, form: FileFormat, wanted: str) -> np.ndarray:
    """The numbers in a file of two columns or more, in the order of the first."""
    content = files.read(name)
    with located(name):
        rows = read_block(content, form.file_layout()).values
        if rows.shape[1] < 2:
            raise InputError(f"it needs {wanted}.")
    return rows[np.argsort(rows[:, 0], kind="stable")]


class DelayEntry(KernelEntry):
    table: Delay

    def names(self) -> Iterator[Name]:
        source = None if self.table.of is None else f"{self.place}.of"
        yield Name(self.name, "a delay", changes_with=Dependence.STATE, source=source)

    def quantities(self) -> Iterator[Quantity]:
        yield from super().quantities()
        if self.table.of is not None:
            yield Quantity(f"{self.place}.of", str(self.table.of), may_use=Dependence.STATE)

    def check(self, outline: Outline) -> None:
        table = self.table
        belongs_to_family = self.name == "infection" and "delay" in family_fields(outline.family)
        if belongs_to_family and table.of is not None:
            raise InputError(
                f"{self.place}.of is not needed. The family says what is delayed: remove it."
            )
        if not belongs_to_family and table.of is None:
            raise InputError(f"{self.place}.of is missing. Give the expression that is delayed.")
        super().check(outline)

    def own_axes(self, outline: Outline) -> bool:
        return self.table.of is None or isinstance(self.table.history, dict | list)

    def build(self, draft: Draft) -> None:
        kernel = self.kernel(draft, draft.loaded[self.place])
        if self.table.of is None:
            draft.family_arguments["delay"] = kernel
        else:
            draft.kernels[self.name] = kernel
            draft.delayed[self.name] = draft.resolver.expressions[f"{self.place}.of"]


def bandwidths(setup: Setup) -> Constants:
    """The bandwidth that each delay needs in the model of `setup`."""
    widened = widen_delays(setup.model, setup.initial).kernels()
    return {f"delay.{name}.bandwidth": (kernel.bandwidth,) for name, kernel in widened.items()}
