"""A device named "second", whose tensors live in the CPU's memory. Like a GPU, it refuses operands from elsewhere.

Registering it cannot be undone, so `test_devices.py` runs this file in a process of its own.
"""

# ruff: noqa: PLC2701

import pickle
import sys
from contextlib import nullcontext
from types import SimpleNamespace
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes, return_and_correct_aliasing
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

answers = {"is_initialized": True, "is_available": True, "current_device": 0, "device_count": 1, "_is_in_bad_fork": 0}
answers |= {"manual_seed_all": None, "get_amp_supported_dtype": [torch.bfloat16]}
_setup_privateuseone_for_python_backend(
    "second", SimpleNamespace(**{name: lambda *_, answer=answer: answer for name, answer in answers.items()})
)
SECOND = torch.device("second", 0)
TRANSFERS = ("_to_copy", "copy_")
make_tensor = torch.tensor


class Guest(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host):
        guest = torch.Tensor._make_wrapper_subclass(
            cls, host.shape, host.stride(), host.storage_offset(), dtype=host.dtype, device=SECOND
        )
        guest.host = host
        return guest

    @classmethod
    def __torch_dispatch__(cls, operation, _, args=(), kwargs=None):
        return perform(operation, args, kwargs or {})

    def __reduce_ex__(self, _):
        raise pickle.PicklingError("a machine without this device could not load its tensor")

    untyped_storage = lambda self: self.host.untyped_storage()
    tolist = lambda self: self.host.tolist()
    numpy = lambda self, force=False: self.detach().cpu().numpy() if force else super().numpy()
    new_tensor = lambda self, data: make_tensor(data, dtype=self.dtype).to(SECOND)


def leaves_of(args, kwargs):
    """An operation's arguments nest only once."""
    return [leaf for arg in (*args, *kwargs.values()) for leaf in (arg if isinstance(arg, list | tuple) else [arg])]


def mapped(function, kind, value):
    if isinstance(value, list | tuple):
        return type(value)(mapped(function, kind, each) for each in value)
    return function(value) if isinstance(value, kind) else value


def perform(operation, args, kwargs):
    operands = [leaf for leaf in leaves_of(args, kwargs) if isinstance(leaf, torch.Tensor)]
    guests, name = {id(t.host): t for t in operands if isinstance(t, Guest)}, operation.overloadpacket.__name__
    target = kwargs.get("device") or (args[0].device if name == "copy_" else SECOND if guests else None)
    is_for_guest = target is not None and target.type == SECOND.type
    if not (guests or is_for_guest):
        return operation(*args, **kwargs)
    strangers = [t for t in operands if not isinstance(t, Guest) and t.dim()]
    if name not in TRANSFERS and (strangers or kwargs.get("generator")):
        raise RuntimeError(f"{name} got operands on two devices")
    args_here, values = mapped(lambda t: t.host, Guest, (args, list(kwargs.values())))
    kwargs_here = dict(zip(kwargs, values, strict=True))
    result = operation(*args_here, **kwargs_here | ({"device": "cpu"} if "device" in kwargs else {}))
    if not is_for_guest:
        return result
    written = guests if operation._schema.is_mutable else {}
    result = mapped(lambda t: written[id(t)] if id(t) in written else Guest(t), torch.Tensor, result)
    reshapes_in_place = torch.Tag.inplace_view in operation.tags
    return return_and_correct_aliasing(operation, args, kwargs, result) if reshapes_in_place else result


class Everywhere(TorchDispatchMode):
    """For the operations that have no tensor to dispatch on."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        is_plain = not (types or (kwargs and kwargs.get("device")))
        return operation(*args, **kwargs or {}) if is_plain else perform(operation, args, kwargs or {})


def check_routes():
    import device

    def run(case, name, kind, real=device.run):
        with _disable_current_modes() if name == "cpu" else nullcontext():  # which is three times as fast
            return real(case, name, kind)

    with mock.patch.object(device, "run", run):
        return device.check("second", scale=1, is_timed=False)


def check_errors():
    from closures import decays

    from torch_lgbfgs import covariance, minimize

    found = []
    torch.set_default_dtype(torch.float64)  # this device cannot change a tensor's dtype in place
    for device in ("second", "cpu"):
        for fits, is_shared in ((1, False), (20, False), (20, True)):
            torch.manual_seed(0)
            params, loss = decays(device, fits, is_shared)
            minimize(loss, params, tolerance_change=0)
            kind = {"kind": "likelihood", "scale": 30 * fits} if is_shared else {"kind": "sandwich"}
            found.append(covariance(loss, params, **kind).matrix)
    pairs = zip(found[:3], found[3:], strict=True)
    return all(a.device == SECOND and torch.allclose(a.cpu(), b, 1e-2, 1e-5) for a, b in pairs)


def check_probe():
    from cases import classification

    from torch_lgbfgs.probe import LinearProbe

    x, y = classification(1200, 12, dtype=torch.float32)
    on_cpu, features = LinearProbe(C=[0.1, 1, 10], cv=2).fit(x, y), x.to(SECOND)
    moved, to_copy = [], torch.ops.aten._to_copy.default

    def counting(operation, args, kwargs, perform=perform):
        result = perform(operation, args, kwargs)
        moved.append(result.shape[1:] == (12,) and len(result) if operation is to_copy and result.is_cpu else 0)
        return result

    with mock.patch.dict(globals(), perform=counting):
        probe = LinearProbe(C=[0.1, 1, 10], cv=2).fit(features, y)
        probabilities = probe.predict_proba(features)
    assert max(moved) <= 3, "rows of the features came to the host"
    assert abs(probabilities - on_cpu.predict_proba(x)).max() < 1e-3 and probe.head_.weight.device == SECOND
    loaded = pickle.loads(pickle.dumps(probe))
    return loaded.head_.weight.is_cpu and (loaded.predict(x) == probe.predict(features)).all()


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.tensor = lambda data, device=None, **options: make_tensor(data, **options).to(device or "cpu")
    with Everywhere():
        sys.exit(", ".join(name for name in sys.argv[1:] if not globals()[f"check_{name}"]()) or None)
