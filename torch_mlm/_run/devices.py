"""Where a run computes: on which device, with which other processes, and in which of torch's modes."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist

from .._common.errors import InputError
from .._common.ranks import Ranks
from .._common.tensors import host_default, no_autocast
from .._solvers.backend import chosen_back_end


def choose_device(asked: Any, source: Any) -> torch.device:
    """By default a tensor's own."""
    try:
        default = source.device if isinstance(source, torch.Tensor) else chosen_back_end()[1] or "cpu"
        device = own_gpu(torch.device(asked or default))
        torch.zeros(1, device=device).tolist()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).splitlines()[0][:100]
        raise InputError(f"The device {asked!r} cannot compute here ({cause}). Use 'cpu'.") from None
    return device


def own_gpu(device: torch.device) -> torch.device:
    """Where "cuda" names no GPU, the processes on one machine take its GPUs in turn."""
    if device.type != "cuda" or device.index is not None or "LOCAL_RANK" not in os.environ:
        return device
    return torch.device("cuda", int(os.environ["LOCAL_RANK"]) % max(torch.cuda.device_count(), 1))


def join_ranks(out: Any, device: torch.device) -> Ranks:
    """Processes share a run that has a folder. Under torchrun they are joined here, unless the caller has done so."""
    if out is None or not dist.is_available():
        return Ranks(False)
    was_launched = int(os.environ.get("WORLD_SIZE", 1)) > 1 and "RANK" in os.environ
    if was_launched and not dist.is_initialized():
        # Ranks say little but objects and small sums, for which gloo does. NCCL takes any sums that are on a GPU.
        if device.type == "cuda" and dist.is_nccl_available():
            torch.cuda.set_device(device)
            dist.init_process_group("cpu:gloo,cuda:nccl")
        else:
            dist.init_process_group("gloo")
    ranks = Ranks(dist.is_initialized())
    if len(set(ranks.gather(os.path.abspath(out)))) > 1:
        raise InputError("The processes share one run, so all need the same out, on a file system that they share.")
    return ranks


@contextmanager
def own_modes(device: torch.device) -> Iterator[None]:
    """Whatever grad, inference or autocast mode the caller is in."""
    cpu = torch.device("cpu")
    with torch.inference_mode(False), torch.no_grad(), host_default(), no_autocast(cpu), no_autocast(device):
        yield
