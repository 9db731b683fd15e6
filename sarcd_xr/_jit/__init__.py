"""The one way kernels are compiled.

Kernels are serial and release the GIL, so that Dask parallelises them. Numba's own
``parallel=True`` aborts the process under Dask threads on the workqueue threading layer.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.registry import CPUDispatcher
from numba.extending import register_jitable

from sarcd_xr._jit.cache import with_shared_cache

F = TypeVar("F", bound=Callable[..., Any])
#: What a `formula` takes and gives: numbers in a kernel, and numbers or arrays outside one.
Values = Any


class _Kernel(CPUDispatcher):
    """Other kernels call its ``twin``. What unpacks Python's arguments is slow to compile."""

    twin: Any

    @property
    def _numba_type_(self) -> Any:
        return numba.typeof(self.twin)


def _compiler(**options: Any) -> Callable[[F], F]:
    def compile_(func: F) -> F:
        settings = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
        try:
            compiled = with_shared_cache(numba.njit(cache=True, **settings)(func))
        except RuntimeError:
            # Neither the install directory nor the user's cache directory is writable.
            compiled = numba.njit(**settings)(func)
        if type(compiled) is CPUDispatcher:
            inner: dict[str, Any] = settings | {"no_cpython_wrapper": True}
            compiled.__class__, vars(compiled)["twin"] = _Kernel, numba.njit(**inner)(func)
        return cast(F, compiled)

    return compile_


kernel = _compiler()
#: For small helpers on a hot path: inlining spares the reference counting of their arrays.
inline_kernel = _compiler(inline="always")
#: For kernels that allocate nothing. Counting the references to their arrays at every call and
#: slice can make them ten times slower.
bare_kernel = _compiler(_nrt=False, forceinline=True)
#: For loops that vectorise only if sums may be reordered. NaN and infinity keep their meaning.
vector_kernel = _compiler(fastmath={"reassoc", "contract", "nsz", "arcp"})


def formula(func: F) -> F:
    """Let kernels call an expression that stays plain NumPy for every other caller."""
    return register_jitable(error_model="numpy")(func)
