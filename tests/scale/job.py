"""The work that tests run in other processes: python -m tests.scale.job share|long ARGUMENTS."""

import json
import sys

import jax
import numpy as np

import jaxrel as rel
from tests.cases import key, smooth


def double(x):
    return 2 * x


def answers():
    counted = rel.monte_carlo(smooth(2.0), key=key(), target_cov=0.005)
    # So many samples are compiled for at once. Sums on the host would differ in their last digits.
    weighted = rel.importance_sampling(smooth(3.0), key=key(), n=2 * 10**7, at={"x1": 3.0})
    swept = rel.sweep(double, np.arange(50), batch_size=2)
    return [int(counted.n_failures), int(counted.n_evals), float(weighted.pf), swept.tolist()]


def share(port=None, index=None):
    """Print the answers, and the devices that a spread of tasks ran on."""
    from jaxrel.numerics.devices import map_global

    refused = False
    if port is not None:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address, 2, int(index), coordinator_bind_address=address, cluster_detection_method="deactivate"
        )
        try:
            rel.monte_carlo(smooth(2.0), key=key(int(index)), target_cov=0.005)
        except ValueError as error:
            refused = "different problems" in str(error)
    used = sorted(set(map_global(lambda _: jax.numpy.zeros(1).device.id, range(40))))
    print(json.dumps({"answers": answers(), "devices": len(used), "refused": refused}))


def long_run(path, progress=False):
    return rel.monte_carlo(smooth(2.0), key=key(), n=2 * 10**7, checkpoint=path, progress=progress)


def long(path):
    """Say when the run is part of the way, and wait there to be killed."""

    def stall(done, total):
        if done > total / 4:
            print("stalled", flush=True)
            sys.stdin.read()

    long_run(path, stall)


if __name__ == "__main__":
    {"share": share, "long": long}[sys.argv[1]](*sys.argv[2:])
