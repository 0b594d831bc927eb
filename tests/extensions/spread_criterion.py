"""A criterion from outside the package."""

import jaxepi


class Spread(jaxepi.AbstractCriterion):
    """The stationary sd of the compartment `of` stays below `limit`, by the linear noise law."""

    name = "spread"
    exact = True
    of: str
    limit: float

    def margin(self, model, initial, *, scale, key, start):
        scaled = model.with_noise_scale(scale)
        found = jaxepi.stationary_fluctuations(scaled, initial, about="disease-free", frequencies=1)
        return jaxepi.Margin.of(found.sd[self.of].sum() ** 2 - self.limit**2)
