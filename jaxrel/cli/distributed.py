"""Join the processes of a `jax.distributed` job, only when asked and only in the way that is named."""

import os
import re
from collections import Counter
from typing import Annotated

import typer

from jaxrel.files.errors import InputError, quote

# The launchers that JAX knows. Each sets two variables: one that shows it, and the process's number on its host.
_LAUNCHERS = {
    "slurm": ("SLURM_STEP_NODELIST", "SLURM_LOCALID"),
    "ompi": ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_LOCAL_RANK"),
}

Distributed = Annotated[
    str | None,
    typer.Option(
        metavar="slurm|ompi|HOST:PORT,COUNT,INDEX",
        help="Share the work between the processes of a job. The first one writes the results.",
    ),
]


def join(job: str | None) -> bool:
    """Join the job, if there is one, and say whether this is the process that prints and writes."""
    if job is None:
        return True
    if job in _LAUNCHERS:
        return _join_by_launcher(job)
    if (match := re.fullmatch(r"(\S+):(\d{1,5}),(\d+),(\d+)", job)) and int(match[4]) < int(match[3]):
        return _join_by_address(f"{match[1]}:{match[2]}", int(match[3]), int(match[4]))
    cure = "Give slurm, ompi, or the address of process 0, the count and the index, as node1:7000,4,0"
    raise InputError(f"--distributed {quote(job)} does not describe a job", cure=cure)


def _join_by_launcher(launcher: str) -> bool:
    import jax

    from jaxrel.numerics.gpu_sharing import take_gpu

    for variable in _LAUNCHERS[launcher]:
        if variable not in os.environ:
            problem = f"--distributed {launcher}: {variable} is not set"
            raise InputError(problem, cure="Start the command with srun or mpirun")
    jax.distributed.initialize(cluster_detection_method=launcher)
    take_gpu(int(os.environ[_LAUNCHERS[launcher][1]]))
    return _open_devices()


def _join_by_address(address: str, count: int, index: int) -> bool:
    import jax

    from jaxrel.numerics.gpu_sharing import present_on_host, take_gpu

    # Joining waits for every process, so by then all are marked. So does opening, so no mark goes too early.
    with present_on_host(address, count, index) as present:
        jax.distributed.initialize(
            address,
            num_processes=count,
            process_id=index,
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,  # JAX would listen on every interface
        )
        if len(neighbours := present()) > 1:
            take_gpu(neighbours.index(index))
        return _open_devices()


def _open_devices() -> bool:
    """Whether this is the first process. JAX pools results only among processes with as many devices each."""
    import jax

    counts = set(Counter(device.process_index for device in jax.devices()).values())
    if len(counts) > 1:
        raise InputError(
            f"--distributed: the processes have from {min(counts)} to {max(counts)} devices each",
            cure="Start one process for each GPU, or give each as many GPUs with JAX_LOCAL_DEVICE_IDS",
        )
    return jax.process_index() == 0
