"""The builds of the kernel. setup.py runs this file before torch is installed, so it imports nothing of ours."""

import zlib
from pathlib import Path

FOLDER = Path(__file__).parent
#: The compiler's flags for each build, slowest first. All but the first are for x86-64.
VARIANTS = {
    "portable": [],
    "avx2": ["-mavx2", "-mfma"],
    # Every processor with DQ and VL has BW too, and Clang 14 fails without it.
    "avx512": ["-mavx512f", "-mavx512bw", "-mavx512dq", "-mavx512vl", "-mfma"],
}


def sources() -> list[Path]:
    return sorted(FOLDER.glob("*.[ch]pp"))


def digest() -> int:
    """A checksum of the C++ sources. Calling a library that was built from others could corrupt memory."""
    return zlib.crc32(b"".join(path.read_bytes() for path in sources()))
