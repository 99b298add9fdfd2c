"""The Triton kernels compiled for several GPUs, which needs none."""

import re
import struct
from collections import defaultdict
from types import SimpleNamespace

import pytest

triton = pytest.importorskip("triton", reason="Triton is not installed")

from triton.backends.compiler import GPUTarget  # noqa: E402

from gpts.inference.cuda import search, terms  # noqa: E402
from gpts.inference.factor_table import stationary_on_grid  # noqa: E402
from gpts.inference.objective import Search, find_mode  # noqa: E402
from gpts.linalg.cuda import kernels  # noqa: E402
from gpts.linalg.cuda.backend import TritonBackend  # noqa: E402
from gpts.linalg.solver import LOG_2PI  # noqa: E402
from tests.linalg.cases import make_case, objective_of  # noqa: E402

KERNELS = kernels.condition, kernels.durbin, search.search, kernels.sliding, kernels.solve, terms.stationary


@pytest.fixture(params=[75, 80, 90], ids="sm_{}".format)
def compiled(request, monkeypatch):
    """Launches compile as they would on such a device, but do not run. Gives the target and the binaries."""
    if not isinstance(kernels.durbin, triton.JITFunction):
        pytest.skip("TRITON_INTERPRET is set, so nothing is compiled")
    target, binaries = GPUTarget("cuda", request.param, 32), {}
    device = SimpleNamespace(
        get_current_device=lambda: 0, get_current_stream=lambda index: 0, get_current_target=lambda: target
    )
    monkeypatch.setattr("triton.runtime.jit.driver", SimpleNamespace(active=device))
    monkeypatch.setattr(triton.knobs.compilation, "disable_line_info", True)  # which takes time
    run = triton.JITFunction.run

    def compile_only(kernel, *arguments, **options):
        binary = run(kernel, *arguments, **options | {"warmup": True})
        binaries[binary.hash] = binary

    monkeypatch.setattr(triton.JITFunction, "run", compile_only)
    for kernel in KERNELS:
        monkeypatch.setattr(kernel, "device_caches", defaultdict(kernel.create_binder))
    return target, binaries


@pytest.mark.filterwarnings("error")
def test_one_float64_binary_of_each_kernel_serves_every_shape(compiled):
    (target, binaries), backend = compiled, TritonBackend()
    for n, rank, gaps in [(1, 0, 0), (16, 1, 0), (77, 1, 0.2), (512, 16, 0), (513, 1, 0), (50_000, 0, 0)]:
        # Dropping a member leaves the tensors off Triton's 16-byte alignment.
        for members in (slice(None), slice(1, None)):
            solver, covariance = make_case([n, n], rank, gaps).only(members).toeplitz(backend)
            backend.durbin(covariance.stationary, solver.lengths)
            if n <= backend.fused_length:
                factor, solved = solver.condition(covariance)
                factor.sliding(solver.y, factor.solve(solved))
            if n <= backend.fused_length and rank == 1:
                objective = objective_of(solver)
                theta = find_mode(objective, Search(max_evaluations=n))[0].theta
                objective(theta)
                stationary_on_grid(objective.structure, solver, theta, n)

    assert sorted(binary.name for binary in binaries.values()) == [kernel.__name__ for kernel in KERNELS]
    for binary in binaries.values():
        ptx = binary.asm["ptx"]
        assert binary.asm["cubin"].startswith(b"\x7fELF")
        assert f".target sm_{target.arch}" in ptx
        assert "fma.rn.f64" in ptx and not re.search(r"\bb?f(16|32)\b|xb?f(16|32)>", binary.asm["ttir"])
        # CUDA's exp compares the upper half of its argument as a float32, to find out if it overflows.
        allowed = {"abs.f32", "setp.lt.f32", "setp.geu.f32"} if "math.exp" in binary.asm["ttir"] else set()
        assert {
            name.replace(".ftz", "") for name in re.findall(r"[\w.]*\.b?f(?:16|32)\b[\w.]*", ptx)
        } <= allowed
        # The read-only cache would not see the program's own writes. Only
        # CUDA's sine and cosine read their own tables through it.
        assert "ld.global.nc" not in (binary.asm["llir"] if "math.cos" in binary.asm["ttir"] else ptx)
        assert "bar.sync" in ptx or binary.name == "sliding"  # which reads nothing that it writes
        if binary.name in ("condition", "search"):
            assert "0d" + struct.pack(">d", LOG_2PI).hex().upper() in ptx
