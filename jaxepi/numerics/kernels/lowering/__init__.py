"""From a trace of one path to the LLVM IR of its kernel."""
