"""What can be learnt about the Triton kernels without a GPU: interpret them, and compile them."""

import os
import re
import struct
import subprocess
import sys
from collections import defaultdict
from pathlib import Path
from types import SimpleNamespace

import pytest

triton = pytest.importorskip("triton", reason="Triton is not installed")

from triton.backends.compiler import GPUTarget  # noqa: E402

from gpts.linalg.cuda import kernels  # noqa: E402
from gpts.linalg.cuda.backend import TritonBackend  # noqa: E402
from gpts.linalg.solver import LOG_2PI  # noqa: E402
from tests.linalg.cases import make_case  # noqa: E402


def test_the_kernels_pass_their_tests_under_the_interpreter():
    tests = Path(__file__).with_name("test_cuda_kernels.py")
    result = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", str(tests)],
        env=os.environ | {"TRITON_INTERPRET": "1", "PYTEST_ADDOPTS": ""},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0 and "skipped" not in result.stdout, result.stdout + result.stderr


@pytest.fixture(params=[80, 90], ids="sm_{}".format)
def compiled(request, monkeypatch):
    """Launches compile as they would on such a device, but do not run. Gives the target and the binaries."""
    if not isinstance(kernels.durbin, triton.JITFunction):
        pytest.skip("TRITON_INTERPRET is set, so nothing is compiled")
    target, binaries = GPUTarget("cuda", request.param, 32), {}
    device = SimpleNamespace(
        get_current_device=lambda: 0, get_current_stream=lambda index: 0, get_current_target=lambda: target
    )
    monkeypatch.setattr("triton.runtime.jit.driver", SimpleNamespace(active=device))
    run = triton.JITFunction.run

    def compile_only(kernel, *arguments, **options):
        binary = run(kernel, *arguments, **options | {"warmup": True})
        binaries[binary.hash] = binary

    monkeypatch.setattr(triton.JITFunction, "run", compile_only)
    for kernel in (kernels.durbin, kernels.likelihood):
        monkeypatch.setattr(kernel, "device_caches", defaultdict(kernel.create_binder))
    return target, binaries


@pytest.mark.filterwarnings("error")
def test_three_float64_binaries_serve_every_shape(compiled):
    (target, binaries), backend = compiled, TritonBackend()
    for n, rank in [(1, 0), (16, 1), (77, 3), (512, 16), (513, 1), (50_000, 0)]:
        # Dropping a member leaves the tensors off Triton's 16-byte alignment.
        for members in (slice(None), slice(1, None)):
            solver, terms = make_case([n, n], rank).only(members).toeplitz(backend)
            backend.durbin(terms.stationary, solver.lengths)
            if n <= backend.fused_length:
                backend.fused(terms, solver.y, solver.columns, solver.lengths, solver.gaps)

    assert sorted(binary.name for binary in binaries.values()) == ["durbin", "durbin", "likelihood"]
    for binary in binaries.values():
        ptx = binary.asm["ptx"]
        assert binary.asm["cubin"].startswith(b"\x7fELF")
        assert f".target sm_{target.arch}" in ptx
        assert "fma.rn.f64" in ptx and not re.search(r"\.b?f(16|32)\b", ptx)
        # The read-only cache would not see the program's own writes.
        assert "bar.sync" in ptx and "ld.global.nc" not in ptx
        if binary.name == "likelihood":
            assert "0d" + struct.pack(">d", LOG_2PI).hex().upper() in ptx
