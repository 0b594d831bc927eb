"""The levels at which quantiles are given."""

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
"""By default: the median, and the central bands of 50% and 95%."""
HUB_LEVELS = (0.01, 0.025, *(round(0.05 * n, 2) for n in range(1, 20)), 0.975, 0.99)
"""The 23 levels of the forecast hubs, over which the weighted interval score is taken."""
