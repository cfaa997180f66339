import os

import numpy as np
import pytest

PIECES = [b"\0", b"\xff", b"\r", b"\n", b"-", b"0", b"9" * 30, b"e9", b",", b".", b";", b":", b"="]
PIECES += [b"[", b"]", b"{", b'"', b"#", b" ", b"\t", b"\\", b"nan", "\u0663\u00b2".encode()]


@pytest.fixture(scope="session")
def fuzzed():
    """Damaged copies of a file. FASTEL_FUZZ multiplies their number."""

    def copies(content, count):
        rng = np.random.default_rng(0)
        for _ in range(count * int(os.environ.get("FASTEL_FUZZ", 1))):
            copy = content
            for _ in range(rng.integers(1, 4)):
                at, lines = rng.integers(len(copy) + 1), copy.split(b"\n")
                line = rng.integers(len(lines))
                piece = PIECES[rng.integers(len(PIECES))]
                copy = [
                    copy[:at] + piece + copy[at:],
                    copy[:at] + piece + copy[at + len(piece) :],
                    copy[:at] + copy[at + rng.integers(1, 9) :],
                    copy[: max(at, len(copy) // 2)],
                    b"\n".join(lines[:line] + lines[line + 1 :]),
                    b"\n".join([*lines[:line], lines[rng.integers(len(lines))], *lines[line:]]),
                ][rng.integers(6)]
            yield copy

    return copies
