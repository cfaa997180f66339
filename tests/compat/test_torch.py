import doctest
import importlib

import numpy as np
import pytest

import fastel
from fastel._runtime.threads import thread_count

ANGLES = np.linspace(0, np.pi, 5, endpoint=False)
A = fastel.Projector(fastel.ParallelBeam(ANGLES, 7), (4, 6), dtype="float64")
VOLUME = fastel.Operator(np.random.default_rng(0).random((30, 24)), (2, 3, 4), (3, 5, 2))


@pytest.fixture(scope="module")
def torch():
    """PyTorch, loaded after the kernels' thread pool.

    Loaded first, as at collection, its OpenMP would serve every test's kernels. That one spins for
    so long at each barrier that tests which share the cores take several times as long.
    """
    thread_count()
    return pytest.importorskip("torch")


@pytest.fixture
def module(torch):
    return importlib.import_module("fastel.compat.torch")


@pytest.mark.parametrize("operator", [A, VOLUME], ids=["slices", "volume"])
def test_values_and_gradients_with_batch_axes(torch, module, operator):
    layer = module.Projection(operator)
    images = torch.rand(2, 3, *operator.image_shape, dtype=torch.float64, requires_grad=True)
    data = layer(images)
    assert data.shape == (2, 3, *operator.sinogram_shape)
    np.testing.assert_allclose(data[1, 2].detach(), operator.forward(images[1, 2].detach()))
    assert torch.autograd.gradcheck(layer, images, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradcheck(layer.adjoint, data.detach().requires_grad_(), fast_mode=True)
    assert torch.autograd.gradgradcheck(lambda x: layer(x) ** 2, images, fast_mode=True)


def test_the_jacobian_is_the_matrix(torch, module):
    jacobian = torch.func.jacrev(module.Projection(A))(torch.rand(4, 6, dtype=torch.float64))
    np.testing.assert_allclose(jacobian.reshape(A.shape), A.matrix().toarray(), atol=1e-12)


def test_any_strides_and_type_and_work_in_place(torch, module):
    layer, image = module.Projection(A), torch.rand(6, 4, requires_grad=True)
    data = layer(image.T)
    assert data.dtype == torch.float32
    data.mul_(2).sum().backward()
    np.testing.assert_allclose(image.grad.T, 2 * A.adjoint(np.ones((5, 7))), rtol=1e-6)
    assert layer(torch.zeros(0, 4, 6)).shape == (0, 5, 7)


def test_bad_input_is_named(torch, module):
    layer = module.Projection(A)
    with pytest.raises(ValueError, match=r"must end in \(4, 6\)"):
        layer(torch.zeros(6, 4))
    with pytest.raises(TypeError, match="tensor of floats, not ndarray"):
        layer(np.zeros((4, 6)))
    with pytest.raises(TypeError, match="must be a Projector"):
        module.Projection(A.geometry)


def test_the_example(module):
    assert doctest.testmod(module) == (0, 5)
