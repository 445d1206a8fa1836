"""Run by `test_devices.py` in a process of its own, as devices are fixed when JAX starts."""

import jax
import numpy as np
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

import gcvax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_num_cpu_devices", 2)
automatic, explicit = (jax.make_mesh((2,), ("d",), axis_types=(kind,)) for kind in (AxisType.Auto, AxisType.Explicit))
Y = np.sin(np.arange(48.0) ** 2).reshape(4, 12)


def loss(pole, y):
    model = gcvax.Model([[pole]], [1.0], [[1.0]], diffuse=True)
    return gcvax.score(model, y, 2.0).gcv + gcvax.smooth(model, y, 2.0).mean[3, 0]


def with_gradient(losses):
    return jax.jit(jax.value_and_grad(lambda pole, y: losses(pole, y).sum()))


def same(found, wanted):
    np.testing.assert_allclose(found, wanted, rtol=1e-10)


losses = jax.vmap(loss, (None, 0))
expected = with_gradient(losses)(0.9, Y)
same(with_gradient(jax.shard_map(losses, mesh=automatic, in_specs=(P(), P("d")), out_specs=P("d")))(0.9, Y), expected)
for mesh in (automatic, explicit):
    same(jax.jit(losses)(0.9, jax.device_put(Y, jax.NamedSharding(mesh, P("d")))).sum(), expected[0])

model, t = gcvax.Model([[0.9]], [1.0], [[1.0]], diffuse=True), np.arange(12.0)
score, fitted = gcvax.score(model, Y[0], 2.0).gcv, gcvax.smoothing_spline(t, Y[0], 1, gamma=1.0)(t)
split_in_time = jax.device_put(Y[0], jax.NamedSharding(explicit, P("d")))
same(gcvax.score(model, split_in_time, 2.0).gcv, score)
with jax.set_mesh(explicit):
    same(with_gradient(losses)(0.9, jax.device_put(Y, P("d"))), expected)
    same(gcvax.shard(lambda y: gcvax.score(model, y, 2.0).gcv)(Y[:3]).tolist()[0], score)
    bank = gcvax.Bank(lambda params: (model, params["gamma"]), {"gamma": [2.0, 3.0, 4.0]}, mesh=explicit)
    same(np.asarray(bank.run(Y[0])[0].scores.gcv)[0], score)
    same(gcvax.smoothing_spline(t, split_in_time, 1, gamma=1.0)(t), fitted)
print("equal")
