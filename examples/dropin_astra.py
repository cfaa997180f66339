"""SIRT on ASTRA's 2D API, with no word of fastel in it. Compare the times of

    python examples/dropin_astra.py
    fastel run examples/dropin_astra.py

The size and the number of iterations may follow.
"""

import sys
import time

import astra
import numpy as np

size = int(sys.argv[1]) if len(sys.argv) > 1 else 256
iterations = int(sys.argv[2]) if len(sys.argv) > 2 else 100

start = time.perf_counter()
vol_geom = astra.create_vol_geom(size, size)
angles = np.linspace(0, np.pi, 180, endpoint=False)
proj_geom = astra.create_proj_geom("parallel", 1.0, size * 3 // 2, angles)
proj_id = astra.create_projector("linear", proj_geom, vol_geom)

phantom_id, phantom = astra.data2d.shepp_logan(vol_geom)
sinogram_id, sinogram = astra.create_sino(phantom, proj_id)
rec_id = astra.data2d.create("-vol", vol_geom)

cfg = astra.astra_dict("SIRT")
cfg["ProjectorId"] = proj_id
cfg["ProjectionDataId"] = sinogram_id
cfg["ReconstructionDataId"] = rec_id
cfg["option"] = {"MinConstraint": 0}
alg_id = astra.algorithm.create(cfg)
astra.algorithm.run(alg_id, iterations)
rec = astra.data2d.get(rec_id)

astra.algorithm.delete(alg_id)
astra.data2d.delete([rec_id, sinogram_id, phantom_id])
astra.projector.delete(proj_id)

print(f"relative error {np.linalg.norm(rec - phantom) / np.linalg.norm(phantom):.4f}")
print(f"{iterations} iterations in {time.perf_counter() - start:.2f} s")
