"""Spare numba the work that a kernel of many small functions does not need.

Numba optimises each function and emits its machine code. It then does both again inside every
caller. Here that happens once, in the functions that Python calls, which saves a third of the time.

The methods below are numba's private ones. If a release renames them, compiling is only slower.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _ForCallers(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_specific(self) -> None:
        """LLVM emits no code for a function that is said to exist elsewhere."""
        linkages = [(own, own.linkage) for own in self.get_defined_functions()]
        for function, _ in linkages:
            function.linkage = "available_externally"
        super()._finalize_specific()
        for function, linkage in linkages:
            function.linkage = linkage


class InnerCompiler(Compiler):
    """For a function that only compiled code calls."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.state.library = _ForCallers(self.state.targetctx.codegen(), "inner")
