"""The simulated device refuses what a real one would, and some of what a real one lets pass."""

import numpy as np
import pytest

from tests.helpers import simulated_only

cupy = pytest.importorskip("cupy")
pytestmark = [pytest.mark.cuda_host, simulated_only]


def launched(body, threads=64, x=None, **options):
    code = f'extern "C" __global__ void k(double* x) {{ {body} }}'
    x = cupy.zeros(64) if x is None else x
    cupy.RawKernel(code, "k")((1,), (threads,), (x,), **options)
    return x


def test_nothing_happens_before_a_wait():
    import cupyx

    x = launched("x[threadIdx.x] = 7;")
    pinned = cupyx.zeros_pinned(64)
    x.get(out=pinned, blocking=False)
    assert not pinned.any()
    cupy.cuda.get_current_stream().synchronize()
    assert (pinned == 7).all()


def test_a_buffer_that_is_reused_too_early_gives_a_wrong_answer():
    import cupyx

    x, pinned = cupy.zeros(4), cupyx.zeros_pinned(4)
    pinned[:] = 1
    x.set(pinned, stream=cupy.cuda.get_current_stream())
    pinned[:] = 2
    assert x.get().tolist() == [2] * 4


REVERSAL = "__shared__ double s[64]; s[threadIdx.x] = threadIdx.x; {} x[threadIdx.x] = s[63 - threadIdx.x];"


def test_threads_meet_at_a_barrier():
    assert launched(REVERSAL.format("__syncthreads();")).get().tolist() == list(range(63, -1, -1))


@pytest.mark.parametrize(
    ("body", "options", "complaint"),
    [
        ("", {"threads": 1025}, "too many threads"),
        ("", {"shared_mem": 49 << 10}, "too much shared memory"),
        ("x[threadIdx.x + 1] = 1;", {}, "out of bounds"),
        ("x[threadIdx.x] = x[(int)threadIdx.x - 1];", {}, "out of bounds|host pointer"),
        (REVERSAL.format(""), {}, "a race"),
        ("if (threadIdx.x < 32) __syncthreads();", {}, "only some threads"),
    ],
)
def test_a_bad_launch_is_refused(body, options, complaint):
    with pytest.raises(RuntimeError, match=complaint):
        launched(body, **options).get()


def test_a_host_pointer_is_refused():
    on_host = np.zeros(64)
    launched("x[threadIdx.x] = 1;", x=np.uint64(on_host.ctypes.data))
    with pytest.raises(RuntimeError, match="a host pointer"):
        cupy.cuda.get_current_stream().synchronize()
    assert not on_host.any()


def test_an_array_that_was_dropped_is_out_of_bounds():
    address = np.uint64(cupy.zeros(64).data.ptr)
    launched("x[threadIdx.x] = 1;", x=address)
    with pytest.raises(RuntimeError, match="out of bounds"):
        cupy.cuda.get_current_stream().synchronize()


@pytest.mark.parametrize("act", [lambda stream: stream.synchronize(), lambda _: cupy.zeros(3)], ids=["wait", "array"])
def test_a_capture_takes_neither_a_wait_nor_a_new_array(act):
    with cupy.cuda.Stream(non_blocking=True) as stream:
        stream.begin_capture()
        try:
            with pytest.raises(RuntimeError, match="during a graph's capture"):
                act(stream)
        finally:
            stream.end_capture()
