"""The code that numba compiles. It allocates nothing, and works in the records that it is given.

Set NUMBA_DISABLE_JIT=1 to run it as plain Python, for a debugger or a traceback.
"""
