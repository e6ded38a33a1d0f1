"""The Triton kernel, in Triton's interpreter and through its compiler. `make test-triton` runs this."""

import os
import subprocess
import sys

import pytest
import torch

import torchfgmc as fg
from torchfgmc.sampling import backends

from references import GAS, SPIKES, tensor

TIMES = [0.0, 0.01, 0.02, 0.05]


@pytest.fixture(autouse=True)
def interpreter(monkeypatch):
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    backends._loaded.cache_clear()


def models(sigma):
    gas = GAS.with_parameters({"sigma": sigma, "b": 20 * sigma})
    chain = {"levels": [[0.5, 3.0]], "transitions": [[0.6, 0.4], [0.3, 0.7]], "valuation_date": "2027-01-01"}
    return {
        "process": gas,
        "batch": fg.SpotModel(gas, tensor([20.0, 30.0]) * sigma),
        "three factors": fg.SpotModel([fg.GaussianOU(1, sigma), SPIKES, gas], 20.0, x0=[0.1, 0.0, sigma]),
        "additive": fg.SpotModel(gas, 20.0, form="additive"),
        "regimes": fg.RegimeModel([gas], 20.0, **chain),
    }


@pytest.mark.filterwarnings("error:The Triton kernel")
@pytest.mark.parametrize("name", list(models(1.0)))
def test_paths_and_gradients_are_the_torch_back_ends(name):
    found = []
    for backend in "triton", "torch":
        sigma = tensor(1.1).requires_grad_()
        paths = models(sigma)[name].simulate(TIMES, 150, 2**63 + 5, first_path=7, backend=backend)
        found.append((paths, *torch.autograd.grad(paths.square().sum(), sigma)))
    torch.testing.assert_close(*found, rtol=1e-9, atol=1e-9)


@pytest.mark.filterwarnings("error:The Triton kernel")
@pytest.mark.parametrize("options", [{"antithetic": True}, {"sobol": True, "replicates": 2}])
def test_prices_are_the_torch_back_ends(options):
    engines = (fg.MonteCarlo(128, 0, backend=backend, **options) for backend in ("triton", "torch"))
    torch.testing.assert_close(*(fg.price(fg.Asian(20.0, TIMES), fg.SpotModel(GAS, 20.0), e).value for e in engines))


def test_deterministic_gradients_avoid_the_atomic_additions(monkeypatch):
    from torchfgmc.sampling import triton_kernel

    GAS.simulate(TIMES, 10, 0, backend="triton")  # its first check
    calls, backward = [], triton_kernel.backward
    monkeypatch.setattr(triton_kernel, "backward", lambda *given: calls.append(1) or backward(*given))

    def gradient(backend, is_deterministic):
        monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: is_deterministic)
        sigma = tensor(1.1).requires_grad_()
        return torch.autograd.grad(models(sigma)["process"].simulate(TIMES, 50, 0, backend=backend).sum(), sigma)[0]

    assert torch.equal(gradient("triton", True), gradient("torch", True))
    assert not calls
    gradient("triton", False)
    assert calls


def test_determinism_that_is_asked_for_after_the_draw_holds_too(monkeypatch):
    from torchfgmc.sampling import triton_kernel

    sigma = tensor(1.1).requires_grad_()
    total = models(sigma)["three factors"].simulate(TIMES, 50, 0, backend="triton").sum()
    expected = torch.autograd.grad(total, sigma, retain_graph=True)
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    monkeypatch.delattr(triton_kernel, "backward")
    torch.testing.assert_close(torch.autograd.grad(total, sigma), expected, rtol=1e-9, atol=0)


@pytest.mark.filterwarnings("error:The Triton kernel")
@pytest.mark.parametrize("form", ["log", "additive"])
def test_second_derivatives_are_the_torch_back_ends(form):
    def hessian(backend, point):
        def value(point):
            model = fg.SpotModel([GAS, SPIKES], point[0], form=form, x0=[point[1], 0.0], loadings=[point[2], 1.0])
            return model.simulate(TIMES, 130, 0, backend=backend).square().mean()

        return torch.autograd.functional.hessian(value, point)

    found, expected = (hessian(backend, tensor([20.0, 0.1, 0.9])) for backend in ("triton", "torch"))
    assert expected.all()
    torch.testing.assert_close(found, expected, rtol=1e-9, atol=0)
    sigma = tensor(1.1).requires_grad_()
    paths = models(sigma)["process"].simulate(TIMES, 10, 0, backend="triton")
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(paths.sum(), sigma, create_graph=True)


@pytest.mark.parametrize("name", ["batch", "regimes"])
def test_a_jvp_is_the_torch_back_ends(name):
    def tangent(backend):
        def paths(sigma):
            return models(sigma)[name].simulate(TIMES, 20, 0, backend=backend)

        return torch.func.jvp(paths, (tensor(1.1),), (tensor(1.0),))

    torch.testing.assert_close(tangent("triton"), tangent("torch"), rtol=1e-9, atol=1e-9)


def test_a_kernel_that_fails_its_first_check_is_replaced_by_torch(monkeypatch):
    from torchfgmc.sampling import triton_kernel

    right = triton_kernel.forward
    monkeypatch.setattr(triton_kernel, "forward", lambda program: right(program) * 1.001)
    with pytest.warns(RuntimeWarning, match="failed its check"):
        paths = GAS.simulate(TIMES, 10, 0, backend="triton")
    assert torch.equal(paths, GAS.simulate(TIMES, 10, 0, backend="torch"))


@pytest.mark.parametrize("capability", [80, 90])
def test_it_compiles_for_a_gpu(capability, tmp_path):
    environment = os.environ | {
        "TRITON_INTERPRET": "0",
        "TRITON_CACHE_DIR": str(tmp_path),
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    subprocess.run([sys.executable, __file__, str(capability)], check=True, env=environment)


def compile_for(capability):
    import triton
    from triton.backends.compiler import GPUTarget

    from torchfgmc.sampling.triton_kernel import backward_kernel, forward_kernel

    def kind(name):
        if name.isupper():
            return "constexpr"
        if name.startswith("n_") or name in ("first_path", "antithetic"):
            return "i32"
        return {"keys": "*i64", "rows": "*i64", "bounds": "*i64", "offsets": "*u8"}.get(name, "*fp64")

    for kernel in forward_kernel, backward_kernel:
        for flag, factors in (False, 1), (True, 4):
            sizes = {"FACTORS": factors, "BLOCK": 128, "DEPTH": 10, "IS_EXPONENTIAL": not flag}
            constants = {name: sizes.get(name, flag) for name in kernel.arg_names if name.isupper()}
            source = triton.compiler.ASTSource(kernel, {name: kind(name) for name in kernel.arg_names}, constants)
            built = triton.compile(source, target=GPUTarget("cuda", capability, 32))
            assert f".target sm_{capability}" in built.asm["ptx"] and built.asm["cubin"]


if __name__ == "__main__":
    compile_for(int(sys.argv[1]))
