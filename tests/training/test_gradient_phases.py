"""The paper's method, step by step, and what the gradient phases do under mixed precision and after other phases."""

import numpy as np
import pytest
import torch
from lightning import Callback, Trainer
from lightning.pytorch.plugins.precision import MixedPrecision
from scipy.signal import lsim

import flare
from flare.config.app import quiet_lightning
from flare.dynamics.library import Polynomial
from flare.model.model import Model
from flare.networks.base import Layout
from flare.networks.conv import ConvEncoder
from flare.networks.expression import ExpressionDecoder
from flare.networks.kernel import KernelDecoder, KernelEncoder
from flare.networks.mlp import MlpDecoder, MlpEncoder
from flare.training import losses
from flare.training.module import FlareModule
from flare.training.phases.formal import Formal
from flare.training.phases.post import Post
from flare.training.phases.pretrain import Pretrain
from flare.training.phases.transfer import Transfer
from flare.training.polish import Sample, solve_last_layer
from flare.training.soap import Soap


class Lag(flare.DataModule):
    """x' = 3 u - 2 x."""

    def load(self):
        t = np.arange(120) * 0.05
        u = np.sin(np.outer([0.7, 1.1, 1.9, 2.3, 1.5], t) + np.arange(5)[:, None])
        x = np.array([lsim(([3], [1, 2]), one, t)[1] for one in u])
        return {"train": flare.Trajectories(t, u[:4], x[:4]), "val": flare.Trajectories(t, u[4:], x[4:])}


class Exact(flare.Phase):
    """Stands for the structure phase: kernel networks and a least-squares equation."""

    def __init__(self, decoder=KernelDecoder, gain=1.0, claim="converged", **described):
        super().__init__()
        self.decoder, self.gain, self.claim, self.described = decoder, gain, claim, described

    def start(self, module):
        old = module.model
        module.model = Model(old.signals, old.scaling, KernelEncoder(), old.equation, self.decoder(), old.window)
        module.ensure_equation()
        old.equation.assign(self.gain * old.equation.coefficients)
        vars(old.equation).update(self.described)
        module.evidence[module.key][self.claim] = True


def fitted(*phases, networks=(), **trainer):
    torch.manual_seed(0)
    module = FlareModule(*networks, library=Polynomial(1), dimension=1, order=1, history=2, phases=list(phases))
    with quiet_lightning():
        Trainer(accelerator="cpu", max_epochs=-1, barebones=True, **trainer).fit(module, datamodule=Lag())
    return module


def perceptrons(width=8):
    return MlpEncoder([width]), MlpDecoder([width])


class Moves(Callback):
    """Notes which parts of the model each batch changes."""

    def __init__(self):
        self.moved = []

    def weights(self, module):
        parts = {name: getattr(module.model, name) for name in ("encoder", "equation", "decoder")}
        return {name: torch.nn.utils.parameters_to_vector(part.parameters()) for name, part in parts.items()}

    def on_train_batch_start(self, trainer, module, *_):
        self.before = self.weights(module)

    def on_train_batch_end(self, trainer, module, *_):
        self.moved.append({name for name, now in self.weights(module).items() if not now.equal(self.before[name])})


def test_batches_update_the_networks_and_the_equation_in_turn_and_post_the_decoder_alone():
    fitted(Formal(epochs=2, steps=3), Post(epochs=1, steps=2), networks=perceptrons(), callbacks=(moves := Moves()))
    assert moves.moved == [{"encoder", "decoder"}, {"equation"}] * 3 + [{"decoder"}] * 2


def test_the_latent_loss_moves_the_rollout_and_not_the_states_that_it_aims_at(monkeypatch):
    from flare.training.phases import formal

    seen = {}

    def noting(name):
        return lambda *arguments: seen.setdefault(name, getattr(losses, name)(*arguments))

    class Probe(Callback):
        def on_train_batch_start(self, trainer, module, batch, _):
            found, ends = module.phase.losses(module, batch), [seen["encode_stretch"][0], seen["free_run"][0]]
            for name in ("latent", "equation", "rollout"):
                slopes = torch.autograd.grad(found[name], ends, retain_graph=True, allow_unused=True)
                reached[name] = [slope is not None and bool(slope.any()) for slope in slopes]
            seen.clear()

    for name in ("encode_stretch", "free_run"):
        monkeypatch.setattr(formal, name, noting(name))
    reached = {}
    fitted(Formal(epochs=1, steps=1), networks=perceptrons(), callbacks=Probe())
    assert reached == {"latent": [False, True], "equation": [True, False], "rollout": [False, True]}


def test_half_precision_lowers_its_scale_after_an_overflow_and_learns():
    scaler = torch.amp.GradScaler("cpu", init_scale=2.0**26)
    module = fitted(
        Pretrain(epochs=3, learning_rate=0.03),
        networks=perceptrons(),
        plugins=MixedPrecision("16-mixed", "cpu", scaler),
    )
    first, _, last = (row["losses"]["reconstruction"] for row in module.evidence["pretrain"]["epochs"])
    assert scaler.get_scale() < 2.0**22
    assert last < first / 5


def test_gradients_can_be_clipped_under_mixed_precision():
    class Norms(Callback):
        def on_train_batch_end(self, trainer, module, *_):
            norms.append(torch.nn.utils.get_total_norm([one.grad for one in module.model.decoder.parameters()]))

    norms, options = [], {"precision": "bf16-mixed", "gradient_clip_val": 1e-3}
    fitted(Post(epochs=1, steps=3), networks=perceptrons(), callbacks=Norms(), **options)
    assert norms == pytest.approx([1e-3] * 3, rel=0.01)


def test_after_a_converged_fit_a_phase_gets_one_epoch_to_gain_and_else_changes_nothing():
    idle = fitted(Exact(), Formal(steps=4, learning_rate=1e-9), Post(steps=4, learning_rate=1e-9))
    assert [len(idle.evidence[name]["epochs"]) for name in ("formal", "post")] == [1, 1]
    assert idle.best.holds(fitted(Exact()).model)
    gaining = fitted(Exact(gain=1.3), Formal(epochs=3, steps=40, learning_rate=0.01)).evidence["formal"]
    assert (len(gaining["epochs"]), gaining["validation"] < 0.8 * gaining["start"]) == (3, True)


@pytest.mark.parametrize(
    ("first", "reason"),
    [
        (Exact(ExpressionDecoder), "expressions"),
        (Exact(constants={"k": {"value": 3.0}}), "constants"),
        (Exact(delays=[0.07]), "dead times"),
        (Exact(claim="free_runs_mislead"), "unstable"),
        (Exact(claim="settled"), "already as accurate"),
    ],
)
def test_models_that_gradients_would_spoil_are_left_alone_with_a_reason(first, reason):
    module = fitted(first, Transfer(), Formal(), Post())
    assert all(reason in module.evidence[name]["skipped"] for name in ("formal", "post"))
    assert module.trainer.global_step == 0
    assert type(module.model.decoder) is first.decoder


def test_without_patience_a_settled_model_is_trained_all_the_same():
    assert fitted(Exact(claim="settled"), Post(epochs=2, steps=1, patience=None)).trainer.global_step == 2


def test_output_expressions_outlive_a_transfer_to_another_encoder():
    module = fitted(Exact(ExpressionDecoder), Transfer(epochs=1, steps=3), networks=(MlpEncoder([8]),))
    assert type(module.model.encoder) is MlpEncoder
    assert str(module.model.equations()) == str(fitted(Exact(ExpressionDecoder)).model.equations())


def test_transfer_takes_perceptrons_close_to_the_teacher_and_warns_only_if_it_does_not():
    taught = fitted(Exact(), Transfer(epochs=3, learning_rate=0.01, iterations=200), networks=perceptrons())
    assert (type(taught.model.encoder), taught.evidence["warnings"]) == (MlpEncoder, [])
    assert taught.best.error < 0.2
    (warning,) = fitted(Exact(), Transfer(epochs=1, steps=1), networks=perceptrons(1)).evidence["warnings"]
    assert "--tune.transfer.epochs" in warning


def test_transfer_keeps_the_network_that_was_not_replaced():
    module = fitted(
        Exact(), Transfer(epochs=1, steps=3), networks=(None, MlpDecoder([8])), callbacks=(moves := Moves())
    )
    assert moves.moved == [{"decoder"}] * 3
    assert module.model.encoder.weights.equal(module.kept["teacher"].encoder.weights)


def test_soap_solves_an_ill_conditioned_regression_that_adam_does_not():
    torch.manual_seed(0)
    x = torch.randn(200, 6) * torch.logspace(0, -2.5, 6) @ torch.linalg.qr(torch.randn(6, 6)).Q
    truth, errors = torch.randn(6, 2), {}
    for kind in (Soap, torch.optim.Adam):
        layer = torch.nn.Linear(6, 2, bias=False)
        optimiser = kind(layer.parameters(), 0.05)
        for step in range(400):
            optimiser.param_groups[0]["lr"] = 0.05 * (1 - step / 400)
            optimiser.zero_grad()
            (layer(x) - x @ truth).square().mean().sqrt().backward()
            optimiser.step()
        errors[kind] = float((layer.weight.detach().T - truth).norm() / truth.norm())
    assert errors[Soap] < 0.02 < 0.1 < errors[torch.optim.Adam]


def test_the_last_layer_is_solved_exactly():
    torch.manual_seed(0)
    network, arguments = MlpDecoder([5]), (torch.randn(50, 2), torch.zeros(50, 0))
    network.build(Layout((3,), 1, 2, 2, 0))
    truth = {name: value.clone() for name, value in network.state_dict().items()}
    sample = Sample(arguments, network(*arguments).detach())
    network.layers[-1].reset_parameters()
    solve_last_layer(network, [sample], sample)
    torch.testing.assert_close(network.state_dict(), truth, atol=1e-3, rtol=0)


def test_least_squares_alone_gives_the_conv_encoder_the_place_and_speed_of_a_spot():
    def filmed(count):
        place, speed = torch.rand(2, count, 1) - 0.5
        path = place + 0.1 * speed * torch.tensor([-2.0, -1.0, 0.0])
        frames = torch.exp(-4 * (torch.linspace(-1, 1, 8) - path[..., None, None]) ** 2).expand(-1, -1, 4, -1)
        return Sample((frames, torch.zeros(count, 3, 0)), torch.stack([place, speed], dim=-1))

    torch.manual_seed(0)
    encoder = ConvEncoder([4], 16)
    encoder.build(Layout((4, 8), 3, 1, 2, 0))
    solve_last_layer(encoder, (filmed(40) for _ in range(100)), filmed(100))
    assert filmed(200).loss(encoder).sqrt() < 0.003
