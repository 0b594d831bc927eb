"""Many paths, in blocks, and their summaries."""
