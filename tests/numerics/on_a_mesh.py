"""Run by `test_devices.py` in processes of its own, as devices are fixed when JAX starts."""

import sys
from functools import partial

import jax
import numpy as np

import gcvax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
if len(sys.argv) > 2:
    jax.distributed.initialize(
        sys.argv[2], num_processes=2, process_id=int(sys.argv[3]), coordinator_bind_address=sys.argv[2]
    )
mesh = jax.make_mesh((2, jax.device_count() // 2), ("a", "b"))


def build(params):
    return gcvax.Model([[0.9]], [1.0], [[1.0]], diffuse=True), params["gamma"]


def monte_carlo(seed, gamma):
    model, _ = build({"gamma": gamma})
    return gcvax.score(model, gcvax.simulate(jax.random.key(seed), model, gamma, 50)[1], gamma).gcv


seeds, y, grid = np.arange(7), np.sin(np.arange(60.0) ** 2), {"gamma": np.geomspace(0.1, 1e3, 11)}
sharded = gcvax.shard(monte_carlo, mesh, in_axes=(0, None))(seeds, 2.0)
np.testing.assert_allclose(sharded, jax.vmap(monte_carlo, (0, None))(seeds, 2.0), rtol=1e-12)

(one, expected), (many, choice) = (gcvax.Bank(build, grid, mesh=m).run(y[:30])[0].run(y[30:]) for m in (None, mesh))
assert (
    len(many._filters.state.sums.ssr.sharding.device_set) == 4 and not many._filters.state.sums.ssr.is_fully_replicated
)
np.testing.assert_allclose(many.scores.gcv, one.scores.gcv, rtol=1e-12)
np.testing.assert_allclose(choice.mean, expected.mean, rtol=1e-12)
np.testing.assert_array_equal(choice.index, expected.index)

tuner, streams = (
    gcvax.RecursiveTuner(build, {"gamma": gcvax.Positive(1.0)}, "likelihood"),
    y * (1 + seeds[:, None]) ** y,
)
found, alone = (
    over(lambda y: tuner.run(y)[1].params["gamma"])(streams) for over in (partial(gcvax.shard, mesh=mesh), jax.vmap)
)
np.testing.assert_allclose(found, alone, rtol=1e-9)
print("equal")
