"""Learn whom to encourage, within a budget and a limit on the gap in take-up.

The public names are listed in ``__init__.pyi`` and load on first use, so that the command line starts
without importing JAX. Submodules are private.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
