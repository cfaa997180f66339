"""FDK and SIRT of a cone-beam scan on ASTRA's 3D API, with no word of fastel in it.

    python examples/dropin_astra_cone.py        # needs an NVIDIA GPU
    fastel run examples/dropin_astra_cone.py    # needs neither a GPU nor ASTRA

The size and the number of iterations may follow.
"""

import sys
import time

import astra
import numpy as np

size = int(sys.argv[1]) if len(sys.argv) > 1 else 128
iterations = int(sys.argv[2]) if len(sys.argv) > 2 else 50

# A ball with a denser core and a cavity.
z, y, x = (axis / size - 0.5 for axis in np.ogrid[:size, :size, :size])
phantom = np.zeros((size, size, size), np.float32)
for value, (a, b, c), radius in (
    (1, (0, 0, 0), 0.42),
    (2, (0.15, 0.1, 0.05), 0.14),
    (0, (-0.15, -0.1, -0.1), 0.1),
):
    phantom[(x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2 < radius**2] = value

vol_geom = astra.create_vol_geom(size, size, size)
angles = np.linspace(0, 2 * np.pi, 180, endpoint=False)
proj_geom = astra.create_proj_geom("cone", 1.5, 1.5, size, size, angles, 4 * size, 2 * size)
proj_id, _ = astra.create_sino3d_gpu(phantom, proj_geom, vol_geom)

for name, options, count in (
    ("FDK_CUDA", {}, 1),
    ("SIRT3D_CUDA", {"MinConstraint": 0}, iterations),
):
    start = time.perf_counter()
    rec_id = astra.data3d.create("-vol", vol_geom)
    cfg = astra.astra_dict(name)
    cfg["ProjectionDataId"] = proj_id
    cfg["ReconstructionDataId"] = rec_id
    cfg["option"] = options
    alg_id = astra.algorithm.create(cfg)
    astra.algorithm.run(alg_id, count)
    rec = astra.data3d.get(rec_id)
    astra.algorithm.delete(alg_id)
    astra.data3d.delete(rec_id)
    error = np.linalg.norm(rec - phantom) / np.linalg.norm(phantom)
    print(f"{name}: relative error {error:.4f} in {time.perf_counter() - start:.2f} s")

astra.data3d.delete(proj_id)
