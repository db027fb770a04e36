"""A pretend accelerator: its tensors live in host memory, but obey CUDA's rules on mixing devices.

Loading it cannot be undone, so only a process of its own does: `python pretend_gpu.py JSON` runs a list of FLARE's
commands, with the device at hand as the strategy `__main__.OnPretend`, and notes their outcomes in `outcomes.json`.
"""

import contextlib
import io
import json
import os
import sys
import traceback
from pathlib import Path

import torch
from lightning.pytorch.accelerators import Accelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _DummyBackendModule, _setup_privateuseone_for_python_backend


class Backend(_DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]


_setup_privateuseone_for_python_backend("pretend", Backend())
DEVICE, aten = torch.device("pretend", 0), torch.ops.aten
COPIES = (aten.copy_.default, aten._to_copy.default)
INDEXING = (aten.index.Tensor, aten.index_put.default, aten.index_put_.default, aten._index_put_impl_.default)
operations = 0


class Held(torch.Tensor):
    """A tensor on the device."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset(), "dtype": host.dtype}
        held = cls._make_wrapper_subclass(cls, host.shape, **layout, device=DEVICE)
        held.host = host
        return held

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return run(function, args, kwargs or {})

    def __tensor_flatten__(self):
        return ["host"], None

    @staticmethod
    def __tensor_unflatten__(parts, *_):
        return Held(parts["host"])

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert {DEVICE} device type tensor to numpy. Use Tensor.cpu() first.")
        return self.detach().cpu().numpy()

    def tolist(self):
        return self.detach().cpu().tolist()


def run(function, args, kwargs):
    global operations
    operations += 1
    # CUDA takes single numbers from the host, and indices from the host into a tensor on the device.
    checked = (args[0], args[2:]) if function in INDEXING and isinstance(args[0], Held) else (args, kwargs)
    tensors = [one for one in tree_leaves(checked) if isinstance(one, torch.Tensor)]
    strict = function is aten.equal.default
    on_cpu = function not in COPIES and any(not isinstance(one, Held) and (one.ndim or strict) for one in tensors)
    if on_cpu and any(isinstance(one, Held) for one in tree_leaves((args, kwargs))):
        raise RuntimeError(f"Expected all tensors to be on the same device, but {function} got {DEVICE} and cpu")
    stays = torch.device(kwargs.get("device") or DEVICE).type == DEVICE.type
    inner, options = tree_map(lambda one: one.host if isinstance(one, Held) else one, (args, kwargs))
    result = function(*inner, **options | ({"device": "cpu"} if "device" in kwargs else {}))
    if function is aten.copy_.default:
        return args[0]
    if not stays:
        return result.clone()
    result = tree_map(lambda one: Held(one) if isinstance(one, torch.Tensor) else one, result)
    return return_and_correct_aliasing(function, args, kwargs, result)


# Tensors that are made on the device reach it through these.
library = torch.library.Library("aten", "IMPL")
for made in (aten.empty.memory_format, aten.empty_strided.default):
    library.impl(
        made, lambda *args, made=made, **kwargs: Held(made(*args, **kwargs | {"device": "cpu"})), "PrivateUse1"
    )
library.impl(aten._copy_from.default, lambda source, to, *_: run(aten.copy_.default, (to, source), {}), "PrivateUse1")


class Pretend(Accelerator):
    def setup_device(self, device):
        pass

    def teardown(self):
        pass

    parse_devices = staticmethod(lambda devices: devices)
    get_parallel_devices = staticmethod(lambda devices: [DEVICE])
    auto_device_count = staticmethod(lambda: 1)
    is_available = staticmethod(lambda: True)
    name = staticmethod(lambda: "pretend")


class OnPretend(SingleDeviceStrategy):
    def __init__(self):
        super().__init__(DEVICE, Pretend())


def refusals():
    """Which of four things that CUDA refuses, and of two that it allows, fail here."""
    here, host = torch.ones(2, device=DEVICE), torch.ones(2)
    wrong = [lambda: here + host, lambda: here.equal(host), lambda: host[here.long()], here.numpy]
    failed = []
    for attempt in [*wrong, lambda: here + host[0], lambda: here[host.long()]]:
        try:
            attempt()
            failed.append(False)
        except (RuntimeError, TypeError):
            failed.append(True)
    return failed


def outcome(environment, arguments):
    from flare.cli.main import main

    os.environ.update(environment)
    before, out, status = operations, io.StringIO(), 0
    try:
        with contextlib.redirect_stdout(out):
            main(arguments)
    except SystemExit as leaving:
        status = leaving.code
    except Exception:
        status = traceback.format_exc()
    return {"status": status, "out": out.getvalue(), "operations": operations - before}


if __name__ == "__main__":
    outcomes = {name: outcome(*command) for name, command in json.loads(sys.argv[1]).items()}
    Path("outcomes.json").write_text(json.dumps(outcomes | {"refusals": refusals()}))
