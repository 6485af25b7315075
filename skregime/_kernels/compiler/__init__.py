"""The only code that uses the internals of Numba and LLVM."""
