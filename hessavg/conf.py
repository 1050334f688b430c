"""In a checkout, makes the top-level folder conf/ the package `hessavg.conf`.

The wheel has that folder here, and not this file.
"""

import importlib.util
import sys
from pathlib import Path

_spec = importlib.util.spec_from_file_location(
    __name__, Path(__file__).parents[1] / "conf" / "__init__.py"
)
assert _spec is not None
sys.modules[__name__] = importlib.util.module_from_spec(_spec)
