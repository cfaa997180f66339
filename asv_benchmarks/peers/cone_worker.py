"""RTK and mbirjax in a process of their own, which needs neither fastel nor its versions of NumPy.

Each line of input names a job and a file of arrays. The answer is the job's seconds, or "missing".
Its result replaces the file's ``result``. Arrays and vectors are in fastel's conventions.
"""

import contextlib
import functools
import os
import sys
import time

import numpy as np

THREADS = int(sys.argv[1])


def _rtk(kind, case):
    """RTK's axes are our (x, z, -y), so its arrays are (rows, slices, columns) of ours."""
    import itk

    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(THREADS)
    rtk, floats = itk.RTK, itk.Image[itk.F, 3]
    geometry = rtk.ThreeDCircularProjectionGeometry.New()
    views = case["vectors"].reshape(-1, 4, 3)[..., [0, 2, 1]] * [1, 1, -1]
    pitch = float(np.linalg.norm(views[0, 2]))
    for source, middle, u, v in views:
        points = (itk.Point[itk.D, 3](point.tolist()) for point in (source, middle))
        steps = (itk.Vector[itk.D, 3]((step / pitch).tolist()) for step in (u, v))
        geometry.AddProjection(*points, *steps)

    def centred(array, spacing):
        image = itk.image_from_array(np.ascontiguousarray(array.swapaxes(0, 1)))
        image.SetSpacing([spacing] * 3)
        image.SetOrigin([(1 - n) / 2 * spacing for n in image.shape[::-1]])
        return image

    volume, data = case["volume"], case["data"]
    if kind == "forward":
        job = rtk.JosephForwardProjectionImageFilter[floats, floats].New()
        inputs = centred(0 * data, pitch), centred(volume, 1.0)
    else:
        back = rtk.BackProjectionImageFilter[floats, floats]  # by voxel: its fastest, if unmatched
        job = (rtk.FDKConeBeamReconstructionFilter[floats] if kind == "fdk" else back).New()
        inputs = centred(0 * volume, 1.0), centred(data, pitch)
    for index, image in enumerate(inputs):
        job.SetInput(index, image)
    job.SetGeometry(geometry)
    start = time.perf_counter()
    job.Update()
    return time.perf_counter() - start, itk.array_from_image(job.GetOutput()).swapaxes(0, 1)


def _mbirjax(case):
    """Its defaults on the given views, and what its own projector then predicts for the others."""
    os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=1"
    import mbirjax

    source_origin, origin_detector, pitch = case["distances"].tolist()
    rows, _, columns = case["data"].shape

    def model(angles):
        shape = (len(angles), rows, columns)
        made = mbirjax.ConeBeamModel(shape, angles, source_origin + origin_detector, source_origin)
        made.set_params(delta_det_row=pitch, delta_det_channel=pitch, verbose=0)
        made.auto_set_recon_geometry()
        return made

    data, solver = np.ascontiguousarray(case["data"].swapaxes(0, 1)), model(case["angles"])
    np.random.seed(0)  # noqa: NPY002
    start = time.perf_counter()
    volume = np.asarray(solver.recon(data, logfile_path=None, print_logs=False)[0])
    seconds = time.perf_counter() - start
    return seconds, np.asarray(model(case["others"]).forward_project(volume)).swapaxes(0, 1)


JOBS = {name: functools.partial(_rtk, name) for name in ("forward", "back", "fdk")}
JOBS["mbirjax"] = _mbirjax

if __name__ == "__main__":
    for line in sys.stdin:
        name, path = line.rstrip("\n").split(" ", 1)
        with np.load(path) as stored:
            case = dict(stored)
        try:
            with contextlib.redirect_stdout(sys.stderr):
                seconds, case["result"] = JOBS[name](case)
        except ImportError:
            print("missing", flush=True)
            continue
        np.savez(path, **case)
        print(seconds, flush=True)
