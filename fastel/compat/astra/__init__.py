"""The API of the ASTRA Toolbox, on fastel's projectors. ASTRA itself is not needed.

Use it as ``import fastel.compat.astra as astra``. What it lacks raises an error that names it.
"""

from fastel.compat.astra import (
    algorithm,
    astra,
    creators,
    data2d,
    data3d,
    experimental,
    functions,
    log,
    matrix,
    plugin,
    plugins,
    projector,
    projector3d,
    tests,
)
from fastel.compat.astra.astra import get_gpu_info, has_feature, set_gpu_index, use_cuda
from fastel.compat.astra.creators import (
    astra_dict,
    create_backprojection,
    create_backprojection3d_gpu,
    create_proj_geom,
    create_projector,
    create_reconstruction,
    create_sino,
    create_sino3d_gpu,
    create_vol_geom,
)
from fastel.compat.astra.functions import (
    add_noise_to_sino,
    clear,
    geom_2vec,
    geom_postalignment,
    geom_size,
    move_vol_geom,
)
from fastel.compat.astra.tests import test, test_CUDA, test_noCUDA

__version__ = "2.5.0"
"""The release of ASTRA whose behaviour this follows."""

__all__ = [
    "OpTomo",
    "add_noise_to_sino",
    "algorithm",
    "astra",
    "astra_dict",
    "clear",
    "create_backprojection",
    "create_backprojection3d_gpu",
    "create_proj_geom",
    "create_projector",
    "create_reconstruction",
    "create_sino",
    "create_sino3d_gpu",
    "create_vol_geom",
    "creators",
    "data2d",
    "data3d",
    "experimental",
    "functions",
    "geom_2vec",
    "geom_postalignment",
    "geom_size",
    "get_gpu_info",
    "has_feature",
    "log",
    "matrix",
    "move_vol_geom",
    "plugin",
    "plugins",
    "projector",
    "projector3d",
    "set_gpu_index",
    "test",
    "test_CUDA",
    "test_noCUDA",
    "tests",
    "use_cuda",
]


def __getattr__(name: str) -> object:
    if name in ("OpTomo", "optomo"):  # SciPy's solvers are slow to import
        import importlib

        module = importlib.import_module(f"{__name__}.optomo")
        return module if name == "optomo" else module.OpTomo
    raise log.MissingName(f"astra.{name}")
