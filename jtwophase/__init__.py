"""Optimal two-phase sampling: whom to measure, the sample, and its analysis.

The public names are listed in `__init__.pyi`; everything else is private. Each loads on first
use, so that the command line starts without importing JAX.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
