"""A run asks for a large group's rates with arrays, and for any other's with numbers."""

import math
from typing import Any

import numpy as np


def exp(x: Any) -> Any:
    """NumPy's is ten times slower for a number."""
    return np.exp(x) if isinstance(x, np.ndarray) else math.exp(x)
