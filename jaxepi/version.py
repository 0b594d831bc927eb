"""Which version of the package this is, and when this process read it."""

import time

VERSION = "0.3.0"
IMPORTED = time.time()
"""No program is stored or loaded once a source file is newer than this."""
