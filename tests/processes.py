"""Real processes for the tests. They fork from a server that has imported torch, which saves seconds each."""

import errno
import itertools
import multiprocessing
import os
import pickle
import resource
import signal
import socket
import sys
from pathlib import Path

import torch
import torch.distributed as dist

from torch_mlm._cli import main

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["torch_mlm._cli.unmix", "torch_mlm.lightning._module", "torch._dynamo", "rasterio"])


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


def _enter(folder, environment, name, function, arguments):
    os.chdir(folder)
    os.environ.update(environment)
    torch.set_num_threads(1)
    with open(name, "w") as errors:
        os.dup2(errors.fileno(), 2)
    sys.exit(function(*arguments))


def launch(function, *each):
    """One rank for each tuple of arguments, set up as torchrun does. Returns their exit codes and error output."""
    group = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port()), "WORLD_SIZE": str(len(each))}
    ranks = []
    for rank, arguments in enumerate(each):
        environment = group | {"RANK": str(rank), "LOCAL_RANK": str(rank)} if len(each) > 1 else {}
        environment["TORCH_MLM_BACKEND"] = os.environ.get("TORCH_MLM_BACKEND", "auto")  # The server's may be another.
        ranks.append(
            _CONTEXT.Process(target=_enter, args=(os.getcwd(), environment, f"{rank}.err", function, arguments))
        )
        ranks[-1].start()
    for process in ranks:
        process.join(300)
        if hung := process.is_alive():
            for other in ranks:
                other.kill()
        assert not hung, "A process hangs."
    return [process.exitcode for process in ranks], [Path(f"{rank}.err").read_text() for rank in range(len(each))]


def command(line, fault=None, at=0):
    """Run torch-mlm, with a fault at its `at`th wait for the disk, or with no file allowed over `at` bytes."""
    calls, fsync = itertools.count(1), os.fsync

    def failing(descriptor):
        if next(calls) == at:
            if fault == "full":
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            os.kill(os.getpid(), getattr(signal, fault))
        fsync(descriptor)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    if fault == "quota":
        resource.setrlimit(resource.RLIMIT_FSIZE, (at, at))
    elif fault:
        os.fsync = failing
    return main(line.split())


def counting_traffic(line):
    """Run torch-mlm, and write the bytes that this rank sent to the error output."""
    sent, reduce, gather = [], dist.all_reduce, dist.all_gather_object
    dist.all_reduce = lambda values: sent.append(values.nbytes) or reduce(values)
    dist.all_gather_object = lambda values, own: sent.append(len(pickle.dumps(own))) or gather(values, own)
    code = main(line.split())
    print(sum(sent), file=sys.stderr)
    return code


def fit_with_ddp(E, A, X, own, steps, checkpoint=None):
    from pytorch_lightning import Trainer

    from torch_mlm import MultilinearMixture
    from torch_mlm.lightning import UnmixingModule

    module = UnmixingModule(MultilinearMixture(E, A), X, **{"distributed": True} if own else {})
    trainer = Trainer(strategy="ddp", devices=2, max_epochs=steps, barebones=True)
    trainer.fit(module, ckpt_path=checkpoint)
    trainer.save_checkpoint("last.ckpt")
    torch.save(module.model.state_dict(), f"model{trainer.global_rank}.pt")


def train_with_ddp(cube, E):
    from pytorch_lightning import Trainer

    from torch_mlm.lightning import CubeDataModule, MultilinearAutoencoder

    network, seen = MultilinearAutoencoder(E, context=1), []
    network.encoder.register_forward_pre_hook(lambda _, given: seen.append(given[0]) if network.training else None)
    trainer = Trainer(strategy="ddp", devices=2, max_epochs=2, barebones=True)
    trainer.fit(network, CubeDataModule(cube, 4))
    torch.save(
        (seen[0], torch.cat([p.flatten() for p in network.parameters()]).detach()), f"rank{trainer.global_rank}.pt"
    )
