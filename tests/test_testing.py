import os
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import flare
from flare import registry
from flare.baselines.references import Hold
from flare.dimension.estimators import Pca
from flare.dynamics.library import Polynomial
from flare.networks.mlp import MlpDecoder, MlpEncoder
from flare.testing import check_plugin
from flare.training.phases.post import Post
from flare_systems.pendulum import Pendulum

OWN = [
    (kind, name)
    for kind in registry.GROUPS
    for name, entry in registry.entries(kind).items()
    if entry.origin in ("built in", "package flare-dynamics")
]


@pytest.mark.parametrize(("kind", "name"), OWN)
def test_every_built_in_conforms(kind, name, tmp_path):
    try:
        cls = registry.resolve(kind, name)
    except flare.FlareError as error:
        if "[baselines]" in str(error):
            pytest.skip("the extra `baselines` is not installed")
        raise
    if name == "files":
        t = np.arange(200.0)
        np.savez(tmp_path / "rig.npz", t=t, u=np.cos(t)[None, :, None], x=np.sin(t)[None, :, None])
        cls = cls(str(tmp_path / "rig.npz"))
    check_plugin(cls, (10, 12) if name == "conv" else (6,))


def variant(base, **members):
    return type("Faulty", (base,), members)


def after(base, method, spoil):
    """A plugin that passes the result of one method, with the instance and the arguments, through `spoil`."""
    usual = getattr(base, method)
    return variant(base, **{method: lambda self, *given: spoil(usual(self, *given), self, *given)})


class Forgetful(Polynomial):
    def __init__(self, highest: int = 2):
        super().__init__(highest)


class Doubling(Polynomial):
    def __init__(self, degree: int = 1):
        super().__init__(2 * degree)


class Untyped(Polynomial):
    def __init__(self, degree=1):
        super().__init__(degree)


class Filed(Polynomial):
    def __init__(self, table: Path = Path("terms.txt")):
        super().__init__()
        self.table = table


class Closed(Pendulum):
    def __init__(self):
        super().__init__()


class LooseTensor(MlpDecoder):
    def build(self, layout):
        super().build(layout)
        self.offset = torch.randn(layout.shape)

    def forward(self, z, u):
        return super().forward(z, u) + self.offset


def shift_unseeded(module):
    next(module.parameters()).data += np.random.default_rng().normal()


def spare(_, network, layout):
    network.spare = nn.Linear(1, 1)


def remember(_, phase, module):
    phase.seen = module.step


FAULTS = [
    (object, "must derive from"),
    (Forgetful, "arguments: Forgetful must keep its argument 'highest'"),
    (Doubling, "arguments: Given degree=2, it keeps 4"),
    (Untyped, "arguments: Annotate the argument 'degree'"),
    (Filed, "arguments: .*'table', which a model file cannot hold"),
    (Closed, r"splits: .*must take \*\*kwargs"),
    (variant(flare.DataModule, load=lambda self: {}), "splits: It must have the splits train and val"),
    (after(Pendulum, "observe", lambda x, *_: x * np.nan), "splits: .*x is NaN"),
    (variant(Pendulum, simulate=lambda self, _: self.solve(np.sin, [0, 0])), "splits: .*sets are the same"),
    (variant(Pendulum, draw_state=lambda *_: np.random.default_rng().random(2)), "determinism: .*only from `rng`"),
    (after(MlpEncoder, "forward", lambda z, *_: z[..., :2]), r"shapes: .*to \(3, 9, 2\), not \(3, 9, 3\)"),
    (after(MlpDecoder, "forward", lambda y, *_: y.squeeze()), r"shapes: .*to \(6,\), not \(1, 6\)"),
    (after(MlpDecoder, "forward", lambda y, *_: y.log()), "shapes: .*not finite"),
    (after(MlpEncoder, "forward", lambda z, *_: z + 0.01 * z[:, -1:]), "causality: State 0 depends"),
    (after(MlpEncoder, "forward", lambda z, *_: z.cumsum(1)), "causality: State 1 depends"),
    (after(MlpEncoder, "forward", lambda z, *_: z - z.mean(0)), "causality: .*rest of the batch"),
    (after(MlpDecoder, "forward", lambda y, *_: y - y.mean(0)), "independence:"),
    (after(MlpEncoder, "forward", lambda z, *_: z.detach()), "gradients: Its output has no gradient"),
    (after(MlpEncoder, "build", spare), "gradients: .*the parameter spare.weight"),
    (after(MlpDecoder, "forward", lambda _, self, z, u: self.layers(torch.cat([z, u], 1).detach())), "the coordinates"),
    (after(MlpDecoder, "forward", lambda y, *_: nn.functional.dropout(y)), "determinism: Two calls"),
    (after(MlpEncoder, "build", lambda _, self, layout: shift_unseeded(self)), "determinism: One seed"),
    (LooseTensor, "fails:\n  saving: The loaded model computes something else"),
    (after(Polynomial, "terms", lambda terms, *_: set(terms)), "names: .*must give a list"),
    (after(Polynomial, "terms", lambda terms, *_: [*terms, "z1"]), "names: The term 'z1' is listed 2 times"),
    (after(Polynomial, "terms", lambda terms, *_: [*terms, "z1*u1"]), "names: .*unknown name 'u1'"),
    (after(Polynomial, "terms", lambda terms, *_: [*terms, "log(z1)"]), r"values: The term 'log\(z1\)' is not finite"),
    (after(Polynomial, "evaluate", lambda values, *_: values[..., 1:]), "values: `evaluate` takes"),
    (after(Polynomial, "evaluate", lambda values, *_: values.float()), "values: .*float64"),
    (after(Polynomial, "evaluate", lambda values, *_: values.flip(-1)), "values: The column of the term '1'"),
    (after(Polynomial, "evaluate", lambda values, *_: (values + values.detach()) / 2), "gradients: .*differences"),
    (after(Pca, "estimate", lambda found, *_: found.dimension), "estimates: .*must return"),
    (after(Pca, "estimate", lambda found, *_: found._replace(dimension=2)), "estimates: .*from 1 to 1, not 2"),
    (after(Pca, "estimate", lambda found, _, points, times: points.sort() or found), "changes the points"),
    (after(Pca, "estimate", lambda found, *_: found._replace(evidence={"k": {1}})), "must be JSON"),
    (after(Pca, "estimate", lambda found, *_: found._replace(reason=os.urandom(9).hex())), "Two estimates"),
    (variant(Post, parameters=lambda *_: [nn.Parameter(torch.ones(1))]), "parameters of `module.model`"),
    (variant(Post, parameters=lambda _, module: module.model.encoder.parameters()), "losses have no gradient"),
    (variant(Post, losses=lambda _, module, batch: {"miss": batch.y}), "The loss 'miss' must be"),
    (variant(Post, start=lambda _, module: module.evidence.update(mine={1})), "must be JSON"),
    (after(Post, "end_epoch", remember), r"changes its attributes \['seen'\]"),
    (variant(Post, start=lambda _, module: shift_unseeded(module.model.decoder)), "One seed gives different"),
    (after(Hold, "forecast", lambda x, *_: x[..., 1:, :]), r"forecasts: .*\(6, 6\), not \(7, 6\)"),
    (after(Hold, "forecast", lambda x, *_: x * np.nan), "forecasts: .*NaN"),
    (after(Hold, "forecast", lambda x, *_: x + x.ndim), "forecasts: .*differs within a batch"),
]


@pytest.mark.parametrize(("plugin", "message"), FAULTS, ids=[message[:40] for _, message in FAULTS])
def test_a_fault_is_found_and_named(plugin, message):
    with pytest.raises(AssertionError, match=message):
        check_plugin(plugin)


def test_a_check_leaves_no_trace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("FLARE_CACHE", str(tmp_path))
    encoder, names, random = variant(MlpEncoder)([4]), list(registry.entries("encoder")), torch.get_rng_state()
    for plugin in (encoder, Pendulum(), Post()):
        check_plugin(plugin)
    assert not [*encoder.parameters(), *tmp_path.iterdir()]
    assert list(registry.entries("encoder")) == names
    assert torch.equal(torch.get_rng_state(), random)
