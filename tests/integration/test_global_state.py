"""Each switch of the whole process reads afterwards as it did before."""

import contextlib
import itertools
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

import torchrtr as rt
from torchrtr._support.modes import full_precision
from torchrtr._support.warnings import collected_warnings, warn
from torchrtr.objective.kernels import plain_attention, without_cudnn

HAS_BACKENDS = hasattr(torch.backends, "fp32_precision")
PARENTS = [("generic", "all"), ("cuda", "all"), ("mkldnn", "all")] * HAS_BACKENDS
PRODUCTS = [("cuda", "matmul"), ("mkldnn", "matmul")] * HAS_BACKENDS
PATIENCE = 60


def set_precisions(common, values):
    torch.set_float32_matmul_precision(common)
    for key, value in zip(PARENTS + PRODUCTS, values, strict=False):
        torch._C._set_fp32_precision_setter(*key, value)


@pytest.fixture(autouse=True)
def default_precisions():
    yield
    set_precisions("highest", itertools.repeat("none"))


def precisions():
    def attempt(read):
        try:
            return read()
        except RuntimeError:
            return "unreadable"

    return (
        attempt(torch.get_float32_matmul_precision),
        attempt(lambda: torch.backends.cuda.matmul.allow_tf32),
        attempt(lambda: torch.backends.cudnn.allow_tf32),
        *(torch._C._get_fp32_precision_getter(*key) for key in PARENTS + PRODUCTS),
    )


def switches():
    import torch._dynamo

    cuda = torch.backends.cuda
    return {
        "precisions": precisions(),
        "stance": torch._dynamo.eval_frame._stance,
        "attention": (cuda.flash_sdp_enabled(), cuda.mem_efficient_sdp_enabled()),
        "cudnn": torch.backends.cudnn.enabled,
        "filters": list(warnings.filters),
        "threads": torch.get_num_threads(),
    }


def overlap(first, second):
    """Runs two functions so that the first to begin is the first to end. Each calls `pause`."""
    first_is_in, second_is_in, first_is_out = (threading.Event() for _ in range(3))

    def pause(announce, wait_for):
        announce.set()
        assert wait_for.wait(PATIENCE)

    with ThreadPoolExecutor(2) as pool:
        one = pool.submit(first, lambda: pause(first_is_in, second_is_in))
        assert first_is_in.wait(PATIENCE)
        two = pool.submit(second, lambda: pause(second_is_in, first_is_out))
        one.exception()
        first_is_out.set()
        return one.result(), two.result()


@pytest.mark.slow
def test_every_combination_of_tf32_switches_is_put_back():
    def with_later_changes():
        """These show which switches inherit their value, and the common one where it is hidden."""
        seen = [precisions()]
        for keys, value in itertools.product((PARENTS, PRODUCTS), ("tf32", "ieee")):
            for key in keys:
                torch._C._set_fp32_precision_setter(*key, value)
                seen.append(precisions())
        return seen

    inside = set()
    retraction, x = rt.Retraction(lambda *_: inside.add(precisions()[0])), torch.ones(1)
    choices = [
        ["none", "ieee", "tf32"] + ["bf16"] * (backend != "cuda")
        for backend, _ in PARENTS + PRODUCTS
    ]
    for common, *values in itertools.product(["highest", "high", "medium"], *choices):
        set_precisions(common, values)
        expected = with_later_changes()
        set_precisions(common, values)
        retraction(x, x)
        assert with_later_changes() == expected, (common, values)
    assert inside == {"highest"}


def by_optimizer(cost):
    x = rt.ManifoldParameter(torch.ones(3), rt.Sphere())
    rt.RTR([x]).minimize(lambda: cost(x))


def by_function(cost):
    rt.minimize(cost, torch.ones(3), rt.Sphere())


def by_batch(cost):
    rt.minimize_batch(cost, torch.ones(2, 3), rt.Sphere())


@pytest.mark.parametrize("fails", [False, True])
@pytest.mark.parametrize("solve", [by_optimizer, by_function, by_batch])
def test_overlapping_solves_leave_all_switches_as_they_were(solve, fails):
    def run(pause):
        def cost(x):
            pause()
            if fails:
                raise InterruptedError
            return x**2 @ torch.arange(3.0)

        with pytest.raises(InterruptedError) if fails else contextlib.nullcontext():
            solve(cost)

    solve(lambda x: x[0])  # What it imports may add filters.
    torch.set_float32_matmul_precision("medium")
    with torch.compiler.set_stance("eager_on_recompile"):
        before = switches()
        overlap(run, run)
        assert switches() == before


def test_a_switch_holds_until_the_last_thread_lets_go():
    def run(pause):
        with full_precision([]), without_cudnn(), plain_attention():
            pause()
            return switches()

    torch.set_float32_matmul_precision("high")
    before = switches()
    for seen in overlap(run, run):
        assert seen["precisions"][0] == "highest"
        assert (seen["cudnn"], seen["attention"]) == (False, (False, False))
    assert switches() == before


def test_a_closure_does_not_bring_tf32_to_another_threads_geometry():
    def geometry(pause):
        retraction = rt.Retraction(lambda *_: pause() or precisions()[0])
        return retraction(torch.ones(1), torch.ones(1))

    torch.set_float32_matmul_precision("high")
    seen, _ = overlap(geometry, lambda pause: by_optimizer(lambda x: pause() or x[0]))
    assert (seen, precisions()[0]) == ("highest", "high")


def test_a_switch_is_set_again_inside_the_users_own_context():
    with plain_attention(), sdpa_kernel(SDPBackend.FLASH_ATTENTION):
        with plain_attention():
            assert not torch.backends.cuda.flash_sdp_enabled()
        assert torch.backends.cuda.flash_sdp_enabled()


def test_collecting_warnings_leaves_those_of_other_threads_alone():
    with collected_warnings() as messages, ThreadPoolExecutor(1) as pool:
        warn("mine")
        with pytest.warns(UserWarning, match="theirs"):
            pool.submit(warn, "theirs").result()
    assert messages == ["mine"]
