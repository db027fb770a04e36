"""A user's plugin file: one plugin of each kind, and two callbacks that watch and disturb a fit."""

import hashlib
import json
import os
import signal

import numpy as np
import torch

import flare
from flare.dimension.base import Estimate
from flare.training.phase import Observer

A, B = np.array([[-0.4, 2.0], [-2.0, -0.4]]), np.array([0.0, 1.0])
SENSORS = np.random.default_rng(0).normal(size=(2, 5))


@flare.register("spring")
class Spring(flare.OdeSystem):
    """A damped spring, seen by five sensors.

    Args:
        gain: How strongly the force acts.
    """

    duration, samples = 9.9, 100

    def __init__(self, gain: float = 1.0, **kwargs):
        super().__init__(**kwargs)
        self.gain = gain

    def rate(self, s, u):
        return A @ s + self.gain * B * u

    def draw_input(self, rng):
        if log := os.environ.get("RIG_SIMULATIONS"):
            with open(log, "a") as file:
                file.write("one\n")
        speeds, phases = rng.uniform(0.3, 3, 3), rng.uniform(0, 6, 3)
        return lambda t: np.sin(speeds * t + phases).sum()

    def draw_state(self, rng):
        return rng.normal(size=2)

    def observe(self, s):
        return s @ SENSORS + 1


@flare.register("flat")
class FlatEncoder(flare.Encoder):
    def build(self, layout):
        self.window, self.layer = layout.window, torch.nn.Linear(layout.shape[0], layout.states)

    def forward(self, y, u):
        return self.layer(y[:, self.window - 1 :])


class FlatDecoder(flare.Decoder):
    def build(self, layout):
        self.layer = torch.nn.Linear(layout.dimension, layout.shape[0])

    def forward(self, z, u):
        return self.layer(z)


@flare.register("plain")
class Plain(flare.Library):
    def terms(self, states, inputs):
        return ["1", *states, *inputs]


@flare.register("always")
class Always(flare.DimensionEstimator):
    def __init__(self, answer: int = 2):
        self.answer = answer

    def estimate(self, points, times):
        return Estimate(self.answer, self.answer, "It always is.", {})


@flare.register("polish")
class Polish(flare.Phase):
    def start(self, module):
        module.evidence[module.key]["seen"] = np.int64(len(module.splits["train"]))
        module.evidence["warnings"].append("Polished by hand.")

    def parameters(self, module):
        return module.model.decoder.parameters()

    def losses(self, module, batch):
        model = module.model
        decoded = model.observe(model.states(batch.y, batch.u), batch.u[:, model.window - 1 :])
        return {"miss": (decoded - batch.y[:, model.window - 1 :]).square().mean()}


class Witness(Observer):
    """Notes a digest of the model in each process, after each epoch and each phase."""

    def on_train_batch_end(self, trainer, module, *_):
        self.note(module, f"{module.key} {module.step}")

    def on_phase_end(self, module, key):
        self.note(module, key)

    def note(self, module, label):
        digest = hashlib.sha256(b"".join(one.numpy().tobytes() for one in module.model.state_dict().values()))
        with open(f"witness-{module.global_rank}", "a") as file:
            print(json.dumps([label, digest.hexdigest(), module.model.equation.active_terms]), file=file)


class Saboteur(Observer):
    """Signals its own process at the phase and the step that RIG_STOP names. Step -1 is the closed-form work."""

    def on_phase_start(self, module):
        self.strike(module, -1)

    def on_train_batch_start(self, trainer, module, *_):
        self.strike(module, module.step)

    def strike(self, module, step):
        *place, name = os.environ.get("RIG_STOP", "never").split()
        if place == [module.key, str(step)]:
            signal.raise_signal(getattr(signal, name))
