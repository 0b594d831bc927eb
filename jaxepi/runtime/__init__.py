"""The machine and its devices, the cache of programs, and the journal of finished calls."""
