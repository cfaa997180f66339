"""MLEM on scikit-image's radon and iradon, with no word of fastel in it. Compare the times of

    python examples/dropin_skimage.py
    fastel run examples/dropin_skimage.py

The size and the number of iterations may follow.
"""

import sys
import time

import numpy as np
from skimage.transform import iradon, radon

size = int(sys.argv[1]) if len(sys.argv) > 1 else 256
iterations = int(sys.argv[2]) if len(sys.argv) > 2 else 50

y, x = (np.mgrid[:size, :size] - size // 2) / (size / 2)
activity = 1.0 * (np.hypot(x / 0.7, y / 0.9) < 1)
activity[np.hypot(x - 0.25, y + 0.3) < 0.15] = 4.0
activity[np.hypot(x + 0.2, y - 0.3) < 0.2] = 0.2

start = time.perf_counter()
theta = np.linspace(0, 180, 180, endpoint=False)
counts = np.random.default_rng(0).poisson(np.round(20 * radon(activity, theta), 6)) / 20

sensitivity = iradon(np.ones_like(counts), theta, filter_name=None)
estimate = 1.0 * (np.hypot(x, y) < 1)
for _ in range(iterations):
    ratio = counts / (radon(estimate, theta) + 1e-6)
    estimate *= iradon(ratio, theta, filter_name=None) / (sensitivity + 1e-6)

error = np.linalg.norm(estimate - activity) / np.linalg.norm(activity)
print(f"relative error {error:.6f}")
print(f"{iterations} iterations in {time.perf_counter() - start:.2f} s")
