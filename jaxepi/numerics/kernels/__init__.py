"""Compiling a function of one path into one kernel, which runs it for many.

    its jaxpr  →  LLVM IR  →  a custom call: a vector of paths on a CPU, one in a thread on a GPU

`docs/architecture.md` explains the engine, and says what each file here does.
"""
