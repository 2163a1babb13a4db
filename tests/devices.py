"""A stand-in for a GPU: torch's meta device, held to CUDA's rules."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

COPIES = (torch.ops.aten.copy_.default, torch.ops.aten._to_copy.default)


class OneDevice(TorchDispatchMode):
    """Many meta operations accept a CPU tensor that CUDA would refuse. Reading a value fails on meta by itself."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        devices = {one.device.type for one in tree_leaves((args, kwargs)) if torch.is_tensor(one) and one.ndim}
        assert len(devices) < 2 or operation in COPIES, f"{operation} mixes the devices {devices}"
        return operation(*args, **kwargs or {})
