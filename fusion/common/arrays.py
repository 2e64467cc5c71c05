"""The array type that every module shares; docstrings give shapes."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
