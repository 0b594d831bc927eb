"""Building a kernel, for `[delay.NAME]` and for an observation's `delay`."""

from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.errors import InputError, located
from jaxepi.io.files import Files
from jaxepi.io.scenario.clock import Clock
from jaxepi.io.scenario.document import checked, require_keys
from jaxepi.io.scenario.draft import Draft
from jaxepi.io.scenario.entries import Entry, Outline
from jaxepi.io.scenario.expressions.quantities import Dependence, Quantity
from jaxepi.io.scenario.expressions.resolver import Constants, Resolver
from jaxepi.io.scenario.keys.base import File, FileFormat
from jaxepi.io.scenario.keys.components import Kernel
from jaxepi.io.tables.matrices import read_block
from jaxepi.models.delays import kernels
from jaxepi.models.delays.history import History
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
    def quantities(self, clock: Clock) -> Iterator[Quantity]:
        table = self.table
        for key, given in {"length": table.length, "mean": table.mean, "mass": table.mass}.items():
            if given is not None:
                yield Quantity(f"{self.place}.{key}", given)
        if table.shape is not None:
            yield Quantity(f"{self.place}.shape", table.shape, fixes="the shape of a gamma kernel")
        if isinstance(table.history, str):
            yield Quantity(f"{self.place}.history", table.history, may_use=Dependence.TIME)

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
            return DelayFiles(table=self._read_kernel(files), history=self._read_past(files, clock))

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

    def _read_past(self, files: Files, clock: Clock) -> History | None:
        if not isinstance(self.table.history, dict):
            return None
        source = checked(File, self.table.history, (self.place, "history"))
        wanted = "a column of times, and one of values for each group"
        rows = _sorted_rows(files, source.file, source, wanted)
        return History(rows[:, 0] - clock.start, rows[:, 1:])

    def settle(self, resolver: Resolver) -> Constants:
        return self.settled(resolver, "shape")

    def kernel(self, draft: Draft, read: object) -> kernels.AbstractKernel:
        """The kernel, with what `load` has `read`."""
        assert isinstance(read, DelayFiles)
        with located(self.place):
            kernel = self._kernel(draft, read, read.history)
            if self.table.history is not None and read.history is None:
                kernel = self._kernel(draft, read, self._sampled_history(draft.resolver, kernel))
        return kernel

    def _kernel(
        self, draft: Draft, read: DelayFiles, history: History | None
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
        if read.table is not None:
            length = resolver.optional(f"{self.place}.length")
            return kernels.TabulatedDelay(read.table.lags, read.table.weights, length, **options)
        kind = kernels.FixedDelay if table.kernel == "fixed" else kernels.UniformDelay
        return kind(resolver.setting(f"{self.place}.length"), **options)

    def _sampled_history(self, resolver: Resolver, kernel: kernels.AbstractKernel) -> History:
        def value(since_start: jax.Array) -> jax.Array:
            if isinstance(self.table.history, str):
                return resolver.setting(f"{self.place}.history", resolver.origin + since_start)
            return floats(self.table.history)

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
