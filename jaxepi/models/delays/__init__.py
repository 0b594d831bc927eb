"""Distributed delays: their kernels, and the linear filters that stand for those."""
