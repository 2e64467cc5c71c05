"""What every process does while it loads its libraries and kernels."""

import contextlib
import gc
from collections.abc import Iterator

COMPILING = "compiling machine code for this computer; it is kept, so later starts are quick"


@contextlib.contextmanager
def collecting_nothing() -> Iterator[None]:
    """Keeps the garbage collector from searching what is loaded meanwhile, then and later."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
