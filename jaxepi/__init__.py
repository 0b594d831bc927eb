"""Differentiable stochastic epidemic models: ensembles, calibration and noise thresholds."""

# The public API is listed once, in __init__.pyi. It loads on first use, so that the command line
# answers --help without importing JAX.
import time as _time

import lazy_loader

__version__ = "0.3.0"
_IMPORTED = _time.time()
"""No program is stored or loaded once a source file is newer than this."""
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
