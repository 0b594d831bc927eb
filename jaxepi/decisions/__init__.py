"""What to do, and what matters: projections, optimal control and global sensitivity."""
