"""The command line. It adds only file handling and display to the Python API."""

from .main import as_process, main

__all__ = ["as_process", "main"]
