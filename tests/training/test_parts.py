import math

import numpy as np
import pytest
import torch

from flare.analysis.metrics import score
from flare.data.signals import Signals
from flare.data.trajectories import Trajectories
from flare.dynamics.equation import Equation
from flare.dynamics.library import Polynomial
from flare.errors import FlareError
from flare.model.model import Model
from flare.model.scaling import Scaling
from flare.networks.kernel import KernelDecoder, KernelEncoder
from flare.training import latent, losses
from flare.training.batches import Cutter
from flare.training.optimiser import WhitenedAdam, whitening
from flare.training.validation import Best, validation_error


def decay(lengths=(60, 25, 4)):
    """x' = -x, from several starts."""
    t = [np.arange(length) * 0.05 for length in lengths]
    return Trajectories(t, None, [(-1) ** index * (index + 1) * np.exp(-one) for index, one in enumerate(t)])


def model_of(data):
    equation = Equation(Polynomial(2), 1, 1, 0, data.dt)
    model = Model(Signals.of(data), Scaling.fit(data, True), KernelEncoder(), equation, KernelDecoder(), 2)
    latent.start_equation(model, latent.encode(model, data))
    return model


def test_least_squares_finds_the_decay_to_fourth_order():
    assert model_of(decay()).equation.coefficients[1:, 0].tolist() == pytest.approx([-1, 0], abs=1e-5)


@pytest.mark.parametrize("compress", [True, False])
def test_segments_are_cut_from_every_recording_that_is_long_enough(compress):
    data = decay()
    scaling = Scaling.fit(data, compress)
    cutter, generator = Cutter(data, scaling), np.random.default_rng(0)
    batches = [cutter.draw(generator, 5, 40, shortest=6) for _ in range(30)]
    assert {batch.y.shape[1] for batch in batches} == {40, 25}
    assert {record for batch in batches for record, _ in batch.places} == {0, 1}
    for batch in batches:
        for y, (record, first) in zip(batch.y, batch.places, strict=True):
            assert scaling.inverse(y).numpy() == pytest.approx(data.x[record][first : first + len(y)], abs=1e-6)
    with pytest.raises(FlareError, match="at least 70 samples"):
        cutter.draw(generator, 5, 80, shortest=70)


def test_the_validation_error_is_the_centred_nrmse():
    data = decay((60, 50))
    model = model_of(data)
    model.equation.assign(1.2 * model.equation.coefficients)
    assert validation_error(model, data) == pytest.approx(score(model, data, 2)["centred_nrmse_100"], rel=1e-4)
    model.equation.assign(torch.tensor([[50.0], [0], [50]]))
    assert validation_error(model, data) == math.inf


def test_a_segment_that_blows_up_leaves_the_gradient_to_the_others():
    data = decay((60, 60))
    model = model_of(data)
    model.equation.assign(torch.tensor([[0.0], [0], [3]]))  # z' = 3 z**2 blows up from positive starts only
    gradients = []
    for places in ([[0, 0], [1, 0]], [[1, 0]]):
        batch = Cutter(data, model.scaling).cut(np.array(places), 16)
        run, kept = losses.free_run(model, batch, losses.blow_up_limit(model))
        assert kept.tolist() == [False, True][-len(places) :]
        loss = losses.measure(losses.rollout_misses(model, run, batch, 100), True, kept)
        gradients.append(torch.autograd.grad(loss, model.equation.coefficients)[0])
    torch.testing.assert_close(*gradients, rtol=1e-5, atol=1e-7)


def test_a_sparser_model_wins_only_while_it_is_nearly_as_good_as_any():
    model, best = model_of(decay()), Best()

    def offer(terms, error):
        model.equation.mask[:] = torch.arange(3)[:, None] < terms
        return best.consider(model, error)

    offers = [(3, math.inf), (3, 1.0), (3, 1.05), (2, 1.08), (1, 1.16), (3, 0.99), (3, 0.9)]
    assert [offer(*one) for one in offers] == [True, True, False, True, False, False, True]
    model.equation.mask[:] = False
    assert (best.error, best.model.equation.active_terms) == (0.9, 3)


def test_whitened_steps_solve_a_problem_in_wild_units_and_keep_pruned_terms_at_zero():
    x = torch.linspace(1, 2, 200, dtype=torch.float64)
    terms = torch.stack([1e-6 * x, 1e5 * x**2, x**3], dim=1)
    truth = torch.tensor([[3e9], [-2e-2], [0]], dtype=torch.float64)
    rate, coefficients = terms @ truth, torch.nn.Parameter(torch.zeros_like(truth))
    basis = whitening(terms.T @ terms / 200, truth != 0, latent.rms(rate))
    optimiser = WhitenedAdam([{"params": [coefficients]}], 0.05, lambda: basis)
    for _ in range(300):
        optimiser.zero_grad()
        optimiser.step(lambda: ((terms @ coefficients - rate) / latent.rms(rate)).square().mean().backward())
    torch.testing.assert_close(coefficients.data, truth, rtol=1e-4, atol=0)
