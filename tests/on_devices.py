"""Sample over all devices. Arguments: OUTPUT CPU_DEVICES [COORDINATOR PROCESS_ID]."""

import sys

import jax
import numpy as np


def run(**options):
    import blackjax_mfm as bm

    target = bm.targets.gaussian_mixture([[-4, 0], [5, 2]], [[0.5], [1.0]], [0.7, 0.3])
    # 250 chains do not divide among four devices.
    return bm.sample(
        jax.random.key(0),
        target.logdensity_fn,
        np.zeros(2),
        num_chains=250,
        num_samples=50,
        num_steps=50,
        **options,
    )


if __name__ == "__main__":
    output, devices, *cluster = sys.argv[1:]
    jax.config.update("jax_num_cpu_devices", int(devices))
    if cluster:
        jax.distributed.initialize(
            cluster[0], 2, int(cluster[1]), coordinator_bind_address=cluster[0]
        )

    from blackjax_mfm.runtime import Placement

    mesh = jax.make_mesh((jax.device_count(),), ("anything",))
    result = run(mesh=mesh, checkpoint=f"{output}.checkpoint")
    shards = jax.jit(Placement.over(mesh, None).split)(np.zeros(256)).addressable_shards
    np.savez(
        f"{output}{jax.process_index()}.npz",
        samples=result.samples,
        evidence=[result.log_evidence, result.log_evidence_error],
        warnings=len(result.warnings),
        shard_size=shards[0].data.size,
        **result.history._asdict(),
    )
