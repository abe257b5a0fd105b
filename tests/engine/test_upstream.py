"""A gradient reaches every tensor that a model uses, however the model hides it."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from known import U, leaf
from torch.utils.checkpoint import checkpoint

import torchrel as tr
from torchrel.engine.accumulate import Accumulator, ChunkSums, Kernel, by_replicate
from torchrel.engine.study import Study
from torchrel.engine.upstream import UpstreamFinder, as_independent

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.*")


def product(m, x):
    return m * m * x


class ByNumpy(torch.autograd.Function):
    @staticmethod
    def forward(ctx, m, x):
        ctx.save_for_backward(m, x)
        return torch.from_numpy(product(m.detach().numpy(), x.detach().numpy()))

    @staticmethod
    def backward(ctx, grad):
        m, x = ctx.saved_tensors
        return (2 * m * x * grad).sum(), m * m * grad


class Copy(torch.autograd.Function):
    @staticmethod
    def forward(ctx, m):
        return m.clone()

    @staticmethod
    def backward(ctx, grad):
        return grad


def traced():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return torch.jit.trace(product, (torch.tensor(1.0).double(), torch.ones(3).double()))


def around_a_script():
    script = traced()

    class Around(ByNumpy):
        @staticmethod
        def forward(ctx, m, x):
            ctx.save_for_backward(m, x)
            return script(m, x) + 0

    return Around.apply


def with_no_samples_in_the_script():
    script = traced()
    return lambda m, x: script(m, torch.ones(1).double()) * x


WAYS = {
    "plain": lambda: product,
    "traced": traced,
    "scripted": lambda: torch.jit.script(product),
    "script of the tensor alone": with_no_samples_in_the_script,
    "function": lambda: ByNumpy.apply,
    "function around a script": around_a_script,
    "compiled": lambda: torch.compile(product, backend="aot_eager"),
    "checkpoint": lambda: lambda m, x: checkpoint(product, m, x, use_reentrant=False),
}


def scaled(response, chunk=256):
    return tr.Problem(
        random={"x": tr.Normal(mean=1, std=1)},
        response=response,
        capacity=tr.Normal(mean=3, std=1),
        chunk=chunk,
    )


def exact(factor):
    return torch.special.ndtr((factor - 3) / (1 + factor**2).sqrt())


def sampled(problem):
    return tr.analyze(problem, "conditional", samples=1024, points="sobol")


def slopes(value, *tensors):
    return torch.stack(torch.autograd.grad(value, tensors, retain_graph=True)).tolist()


@pytest.mark.parametrize("chunk", [256, 1024])
@pytest.mark.parametrize("way", WAYS)
def test_a_hidden_tensor_and_the_one_it_was_made_from(way, chunk):
    root = leaf(0.1)
    seen = root.exp()
    hidden = seen * seen
    function = WAYS[way]()
    found = sampled(scaled(lambda x: function(hidden, x) / seen, chunk))
    truth = slopes(exact(hidden**2 / seen), root, seen, hidden)
    assert slopes(found.pf, root, seen, hidden) == pytest.approx(truth, rel=0.01)
    assert slopes(found.sum.pf, root, seen, hidden) == pytest.approx(truth, rel=0.01)
    assert 0 < found.gradient_stderr(hidden) < 0.02 * truth[2]
    plain = sampled(scaled(lambda x: product(hidden, x) / seen, chunk))
    assert found.evaluations == plain.evaluations  # a chunk that is run again counts once


def test_an_older_result_of_a_function_is_upstream():
    root = leaf(1.2)
    older = Copy.apply(root)
    found = sampled(scaled(lambda x: older.double() * x))
    assert slopes(found.pf, root, older) == pytest.approx(
        slopes(exact(older), root, older), rel=0.01
    )


@pytest.mark.parametrize("wrap", [lambda module: module, torch.jit.script])
def test_the_parameters_of_a_module(wrap):
    layer = torch.nn.Linear(1, 1, bias=False).double()
    torch.nn.init.constant_(layer.weight, 1.2)
    module = wrap(layer)
    sampled(scaled(lambda x: module(x[:, None])[:, 0])).pf.backward()
    (truth,) = torch.autograd.grad(exact(layer.weight.sum()), layer.weight)
    assert layer.weight.grad.item() == pytest.approx(truth.item(), rel=0.01)


def test_a_plain_model_and_a_users_function_run_each_sample_once():
    m = leaf(1.1) * 1
    for function in (product, ByNumpy.apply):
        rows = []

        def response(x, function=function, rows=rows):
            rows.append(len(x) * torch.is_grad_enabled())  # the search for jumps has no graph
            return function(m, x)

        sampled(scaled(response)).pf.backward(retain_graph=True)
        assert rows.count(256) == 4


@pytest.mark.parametrize("method", ["conditional", "form"])
@pytest.mark.filterwarnings("ignore:None of the inputs have requires_grad")
def test_a_reentrant_checkpoint_is_refused(method):
    m = leaf(1.1)
    problem = scaled(lambda x: checkpoint(product, m, x, use_reentrant=True))
    with pytest.raises(tr.GradientError, match="use_reentrant=False"):
        tr.analyze(problem, method).pf.backward()


def test_other_threads_may_analyze_and_go_backward():
    root = leaf(1.1)
    factor = root * root
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        found = one.submit(sampled, scaled(lambda x: factor * x / root)).result()
        grads = other.submit(slopes, found.pf, root, factor).result()
    assert grads == pytest.approx(slopes(exact(factor / root), root, factor), rel=0.01)


def test_stopping_a_gradient_leaves_another_threads_alone():
    root = leaf(3.0)
    square = root * root
    grads = []
    with as_independent([square]):
        thread = threading.Thread(target=lambda: grads.extend(slopes(square + root, root)))
        thread.start()
        thread.join()
        assert slopes(square + root, root) == [1]
    assert grads == [7]


class Branching(Kernel):
    """Each sample gives `always`, and those of the third chunk `late` too."""

    def __init__(self, always, late):
        self.always = always
        self.late = late

    def __call__(self, chunk, replicate=None):
        values = torch.ones(1, chunk[1]).double() * self.always
        return ChunkSums(by_replicate(values + self.late if chunk[0] == 128 else values), [])


def summed(kernel, with_gradient=(0,), study=None):
    sums = Accumulator(study or Study(scaled(lambda x: x)), kernel, 64, with_gradient)
    sums.extend(256)
    return sums.result()[0][0]


@pytest.mark.parametrize("with_gradient", [[], [0]])
@pytest.mark.parametrize("is_alone", [False, True])
def test_a_tensor_that_only_a_later_chunk_uses(with_gradient, is_alone):
    root = leaf(3.0)
    late = root * root
    total = summed(Branching(1.0 if is_alone else root, late), with_gradient)
    assert slopes(total, late, root) == [64, 64 * 6 + (0 if is_alone else 256)]


def test_ranks_refuse_a_tensor_that_only_a_later_chunk_uses():
    class FirstOfTwo:
        size, rank = 2, 0
        together = staticmethod(lambda work: work())
        gather = staticmethod(lambda value: [value])
        add = staticmethod(lambda tensors, device: tensors)

    study = Study(scaled(lambda x: x))
    study.ranks = FirstOfTwo()
    with pytest.raises(tr.GradientError, match=r"torch\.where"):
        summed(Branching(leaf(1.0), leaf(1.0)), study=study).backward()


def test_a_tensor_that_was_replaced_before_the_samples_are_drawn_again_is_refused():
    kernel = Branching(leaf(1.0), 0.0)
    total = summed(kernel, [])
    kernel.always = leaf(2.0)
    for _ in range(2):
        with pytest.raises(tr.GradientError, match="other tensors"):
            total.backward(retain_graph=True)


def test_a_model_that_keeps_its_last_result():
    m, kept, script = leaf(1.1), {}, traced()

    def response(x):
        kept["last"] = script(m, x)
        return kept["last"]

    found = sampled(scaled(response))
    for pf in (found.pf, found.sum.pf):
        assert slopes(pf, m) == pytest.approx(slopes(exact(m * m), m), rel=0.01)


def test_a_tensor_in_a_comparison_is_found_and_refused():
    smooth, compared = leaf(1.0), leaf(0.5)
    with UpstreamFinder() as finder:
        output = smooth * (torch.ones(3) > compared)
    assert {id(tensor) for tensor in finder.found(output)} == {id(smooth), id(compared)}
    with pytest.raises(tr.GradientError, match=r"comparison|jumps"):
        sampled(scaled(lambda x: smooth * x + (x > compared))).pf.backward()


def test_gradient_stderr_of_a_stranger():
    m = leaf(1.0)
    found = sampled(tr.Problem(random={"x": U}, response=lambda x: m * x, capacity=U))
    with pytest.raises(tr.GradientError, match="does not depend"):
        found.gradient_stderr(leaf(1.0))
    with pytest.raises(tr.GradientError, match="requires_grad=True"):
        found.gradient_stderr(m.detach())
