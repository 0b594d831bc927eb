"""Compiling the main jobs for an A100, on a machine that need not have one."""
