"""How gpts compiles its loops."""

from collections.abc import Callable
from typing import Any

from numba import njit


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Numba's njit without the GIL, cached on disk after the first compilation."""

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return njit(cache=True, nogil=True, error_model="numpy", **options)(function)
        except RuntimeError:  # no folder to cache in, as in a read-only container
            return njit(nogil=True, error_model="numpy", **options)(function)

    return decorate
