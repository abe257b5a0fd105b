"""Each private name of torch that the source uses, with the behaviour that it relies on."""

import ast
import re
from pathlib import Path

import torch
from torch.overrides import TorchFunctionMode

ROOT = Path(__file__).parents[1]
ONES = torch.ones(2, 3)

PRIVATE = {
    "torch._C.DisableTorchFunction",
    "torch._C.DisableTorchFunctionSubclass",
    "torch._C._functorch.get_interpreter_stack",
    "torch._C._functorch.get_unwrapped",
    "torch._C._functorch.is_batchedtensor",
    "torch._C._functorch.is_gradtrackingtensor",
    "torch._inductor.list_options",
    "torch.utils._python_dispatch.TorchDispatchMode",
    "aten._unsafe_view.default",
    "_schema",
}


def is_private(path):
    return bool(re.search(r"(^|\.)_(?!_)", path))


def private_names(sources):
    """Private paths from `torch` or `aten`, and private attributes that no source defines."""
    nodes = [node for source in sources for node in ast.walk(ast.parse(source))]
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    inner = {node.value for node in attributes}
    defined = {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
    defined |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    defined |= {n.name for n in nodes if isinstance(n, ast.FunctionDef | ast.ClassDef)}
    found = set()
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            paths = (prefix + alias.name for alias in node.names)
            found |= {path for path in paths if path.startswith("torch.")}
        elif isinstance(node, ast.Attribute):
            path = ast.unparse(node)
            if not re.fullmatch(r"(torch|aten)[\w.]*", path) or path.startswith("torchrel"):
                found |= {node.attr} - defined
            elif node not in inner:
                found.add(path)
    return set(filter(is_private, found))


def test_the_source_uses_no_other_private_name():
    files = [path for top in ("torchrel", "problems") for path in (ROOT / top).rglob("*.py")]
    assert private_names(path.read_text(encoding="utf-8") for path in files) == PRIVATE


def test_the_scan_sees_each_kind():
    source = "import torch._a\nfrom torch.b import _c\ntorch._d.e()\nx.grad_fn._f()\nx._g = x._g"
    assert private_names([source]) == {"torch._a", "torch.b._c", "torch._d.e", "_f"}


def test_disable_torch_function_hides_calls_from_a_mode():
    calls = []

    class Watching(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            calls.append(func.__name__)
            return func(*args, **(kwargs or {}))

    with Watching():
        ONES.neg()
        with torch._C.DisableTorchFunction():
            ONES.exp()
    assert calls == ["neg"]


def test_disable_torch_function_subclass_gives_plain_results():
    class Own(torch.Tensor):
        pass

    subclassed = ONES.as_subclass(Own)
    with torch._C.DisableTorchFunctionSubclass():
        assert type(subclassed + 1) is torch.Tensor


def test_get_interpreter_stack_names_the_transforms():
    def inside(x):
        assert [level.key().name for level in torch._C._functorch.get_interpreter_stack()] == [
            "Vmap",
            "Grad",
        ]
        return x.sum()

    torch.vmap(torch.func.grad(inside))(ONES)
    assert not torch._C._functorch.get_interpreter_stack()


def test_is_batchedtensor_and_get_unwrapped_give_the_whole_batch():
    def inside(row):
        assert torch._C._functorch.is_batchedtensor(row)
        assert torch._C._functorch.get_unwrapped(row).shape == ONES.shape
        return row

    torch.vmap(inside)(ONES)
    assert not torch._C._functorch.is_batchedtensor(ONES)


def test_is_gradtrackingtensor_knows_the_wrappers_of_grad():
    def inside(x):
        assert torch._C._functorch.is_gradtrackingtensor(x)
        assert not torch._C._functorch.is_gradtrackingtensor(torch._C._functorch.get_unwrapped(x))
        return x.sum()

    torch.func.grad(inside)(ONES)


def test_list_options_names_nested_options_with_dots():
    import torch._inductor

    assert {"unroll_reductions_threshold", "cpp.threads"} <= set(torch._inductor.list_options())


def test_torch_dispatch_mode_sees_a_backward_pass():
    from torch.utils._python_dispatch import TorchDispatchMode

    operations = []

    class Watching(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            operations.append(func)
            return func(*args, **(kwargs or {}))

    total = torch.ones(2, requires_grad=True).sin().sum()
    with Watching():
        total.backward()
    assert torch.ops.aten.cos.default in operations


def test_unsafe_view_is_a_reshape():
    values = torch.arange(6.0)
    assert torch.ops.aten._unsafe_view.default(values, (2, 3)).equal(values.reshape(2, 3))


def test_schema_tells_an_operation_that_writes():
    assert torch.ops.aten.add_.Tensor._schema.is_mutable
    assert not torch.ops.aten.add.Tensor._schema.is_mutable
