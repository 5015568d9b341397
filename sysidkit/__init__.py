"""State-space system identification with linear or bilinear observations.

The public names are listed in ``__init__.pyi`` and imported on first use, which keeps start-up short.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
