import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("OMP_NUM_THREADS", "1")
settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FLARE_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def reference_data():
    """The folder with other people's data sets, which the project may not hold."""
    folder = Path(os.environ.get("FLARE_REFERENCE_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the reference data is absent: set FLARE_REFERENCE_DATA to its folder")
    return folder


@pytest.fixture
def known_model():
    """Makes a model with given equations, whose responses are `z @ mixing + offset + u @ direct`."""
    import numpy as np
    import torch

    from flare.data.signals import Signals
    from flare.dynamics.equation import Equation
    from flare.dynamics.library import Polynomial
    from flare.model.model import Model
    from flare.model.scaling import Scaling
    from flare.networks.mlp import MlpDecoder, MlpEncoder

    def make(rows, inputs=("u1",), order=1, dt=0.05, mixing=None, offset=0.0, direct=None, **settings):
        d, mixing = len(rows), np.eye(len(rows)) if mixing is None else np.array(mixing, float)
        channels, library = mixing.shape[1], settings.pop("library", Polynomial(1))
        listed = Equation(library, d, order, len(inputs), dt).terms
        extra = list(dict.fromkeys(term for row in rows for term in row if term not in listed))
        equation = Equation(library, d, order, len(inputs), dt, extra, **settings)
        values = np.array([[row.get(term, 0.0) for row in rows] for term in equation.terms])
        equation.assign(values, values != 0)
        signals = Signals(dt, tuple(inputs), tuple(f"x{index + 1}" for index in range(channels)), (channels,))
        scaling = Scaling((channels,), len(inputs))
        scaling.mean[:], scaling.input_mean[:], scaling.input_range[:] = offset, 0, torch.tensor([[-5.0], [5.0]])
        fed = direct is not None
        model = Model(signals, scaling, MlpEncoder([]), equation, MlpDecoder([]), 3, fed, fed)
        seen = np.vstack([mixing, direct]) if fed else mixing
        unmixing = np.vstack(
            [np.linalg.pinv(mixing), -direct @ np.linalg.pinv(mixing)] if fed else [np.linalg.pinv(mixing)]
        )
        filters = np.array([[0, 0, 1], [0.5 / dt, -2 / dt, 1.5 / dt]])[:order]
        for network, weight in ((model.encoder, np.kron(filters, unmixing.T)), (model.decoder, seen.T)):
            network.layers[0].load_state_dict({"weight": torch.tensor(weight), "bias": torch.zeros(len(weight))})
        return model

    return make


@pytest.fixture
def expression_model(known_model):
    """Makes a model whose responses, with the given names, are expressions: by default the coordinates."""
    from dataclasses import replace

    from flare.model.model import Model
    from flare.networks.expression import ExpressionDecoder

    def make(rows, responses, inputs=("u1",), outputs=None, output_functions=None, **settings):
        import numpy as np

        plain = known_model(rows, inputs, mixing=np.eye(len(rows), len(responses)), **settings)
        signals = replace(plain.signals, response_names=tuple(responses))
        weights, decoder = plain.encoder.state_dict(), ExpressionDecoder(outputs, output_functions)
        model = Model(signals, plain.scaling, plain.encoder, plain.equation, decoder, 3, False, outputs is not None)
        model.encoder.load_state_dict(weights)
        return model

    return make


@pytest.fixture
def rich_model(expression_model):
    """A model with all that the term language has: inner constants, min, max, splines, dead times and outputs."""
    rows = [
        {"z1": -1.0, "f1(0.7*z2 + u1)": 0.8, "u2": 0.5, "z2/(1.5 + z2**2)": -0.3},
        {"z2": -2.0, "min(z1, 0.6)": 1.5, "sqrt(max(z1, 0.01))": 0.4},
    ]
    return expression_model(
        rows,
        ("level (m)", "flow"),
        ("pump", "valve"),
        outputs=["z1", "f1(z2) + max(0.1*u1, -0.05)"],
        output_functions={"f1": (-1, 1, [-1.8, -1.0, 0.1, 1.0, 2.2])},
        functions={"f1": (-1, 2, [-1.0, -0.9, -0.3, 0.4, 0.6, 1.1, 1.2])},
        names=["level (m)", ""],
        delays=[0.37, 0.1],
        substeps=2,
    )


def pytest_collection_modifyitems(items):
    """Whole fits first, so that the workers end together on quick tests."""
    slow = ("test_guide.py", "test_robot.py", "test_install.py", "cli/", "training/", "identify/")
    items.sort(key=lambda item: next((at for at, part in enumerate(slow) if part in item.nodeid), len(slow)))
