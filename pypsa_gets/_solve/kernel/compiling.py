"""Have the kernel's machine code ready: from disk, or by compiling it once for this install."""

import sys
from functools import cache


@cache
def prepare_kernel() -> None:
    """Call this before a time limit starts, and before workers do."""
    from filelock import FileLock

    from pypsa_gets._solve.kernel.compiled import jit, ranking, simplex  # noqa: F401

    # Processes that start together wait for the first, and then read what it has written.
    with FileLock(jit.cache_folder() / "lock"):
        is_stored = (done := jit.cache_folder() / "done").exists()
        if jit.FUNCTIONS and not is_stored:
            print("pypsa-gets compiles its kernel, just this once.", file=sys.stderr, flush=True)
        for function, is_entry in jit.FUNCTIONS:
            if is_entry or not is_stored:
                # Left to itself, numba would compile it again for each constant that it is given.
                function.compile(jit.signature(function))
                function.disable_compile()
        if jit.FUNCTIONS:
            done.touch()
