"""Differentiable stochastic epidemic models: ensembles, calibration and noise thresholds."""

# The public API is listed once, in __init__.pyi. It loads on first use, so that the command line
# answers --help without importing JAX.
import lazy_loader

from . import presenting as _presenting
from .version import VERSION as _VERSION

__version__ = _VERSION
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def _views() -> _presenting.Views:
    from .report import views

    return views


_presenting.attach(_views)
