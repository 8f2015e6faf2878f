"""A stand-in for a GPU: torch's PrivateUse1 device, whose tensors keep their values in a CPU tensor.

Like CUDA it refuses .numpy() and arithmetic with CPU tensors that have a dimension, and has a generator of its own.
Importing it changes torch for good, so only a forked party may.
"""

import accelerate.state
import torch
import transformers
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_flatten, tree_map
from torch.utils.backend_registration import _DummyBackendModule, _setup_privateuseone_for_python_backend

aten, generator = torch.ops.aten, torch.Generator()


class Module(_DummyBackendModule):
    def manual_seed_all(self, seed):
        generator.manual_seed(seed)

    def get_rng_state(self, device=0):
        return generator.get_state()

    def set_rng_state(self, state, device=0):
        generator.set_state(state)

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]


_setup_privateuseone_for_python_backend("standin", Module())
DEVICE = torch.device("standin", 0)
CROSSING = {aten.copy_.default, aten._to_copy.default}
INDEXING = {aten.index.Tensor, aten.index_put_.default, aten.index_put.default, aten._index_put_impl_.default}


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        layout = held.shape, held.stride(), held.storage_offset()
        self = torch.Tensor._make_wrapper_subclass(cls, *layout, dtype=held.dtype, device=DEVICE)
        self.held = held
        return self

    def __repr__(self):
        return f"OnDevice({self.held})"

    def tolist(self):
        return self.held.tolist()

    def __reduce_ex__(self, protocol):
        return self.held.clone().__reduce_ex__(protocol)

    def __tensor_flatten__(self):  # so that Module.to keeps each Parameter's identity
        return ["held"], None

    @staticmethod
    def __tensor_unflatten__(inner, *_):
        return OnDevice(inner["held"])

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return run(op, *args, **(kwargs or {}))


def run(op, *args, **kwargs):
    checked = tree_flatten(args[:1] + args[2:] if op in INDEXING else (args, kwargs))[0]
    if op not in CROSSING and any(type(t) is not OnDevice and isinstance(t, torch.Tensor) and t.ndim for t in checked):
        raise RuntimeError(f"Expected all tensors to be on the same device, but found standin:0 and cpu, in {op}")
    leaves = kwargs.get("device") is not None and torch.device(kwargs["device"]).type == "cpu"
    inner, named = tree_map(lambda t: t.held if isinstance(t, OnDevice) else t, (args, kwargs))
    if named.get("device") is not None:
        named["device"] = "cpu"
    if is_random := torch.Tag.nondeterministic_seeded in op.tags:
        of_cpu = torch.get_rng_state()
        torch.set_rng_state(generator.get_state())
    out = op(*inner, **named)
    if is_random:
        generator.set_state(torch.get_rng_state())
        torch.set_rng_state(of_cpu)
    if leaves:
        return out
    if op is aten.copy_.default:
        return args[0]
    out = tree_map(lambda t: OnDevice(t) if isinstance(t, torch.Tensor) else t, out)
    return return_and_correct_aliasing(op, args, kwargs, out) if any(r.alias_info for r in op._schema.returns) else out


_library = torch.library.Library("aten", "IMPL")
for _op in (
    aten.empty.memory_format,
    aten.empty_strided.default,
    aten.arange.default,
    aten.arange.start,
    aten.arange.start_step,
):
    _library.impl(_op, lambda *args, _op=_op, **kwargs: run(_op, *args, **kwargs), "PrivateUse1")
_library.impl("_copy_from", lambda src, dst, non_blocking=False: run(aten.copy_.default, dst, src), "PrivateUse1")


def use():
    """Make transformers and accelerate pick it, as they would CUDA. Returns the training arguments that it needs."""
    accelerate.state.PartialState.default_device = property(lambda self: DEVICE)
    transformers.TrainingArguments.device = property(lambda self: (self._setup_devices, DEVICE)[1])
    torch.__future__.set_swap_module_params_on_conversion(True)
    return {"use_cpu": False, "dataloader_pin_memory": False}
