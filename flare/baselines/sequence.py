"""General sequence models: the TiDE, TFT, TCN and GRU networks of darts.

They run in the shared training loop, not in darts' own, where a TCN takes no future inputs and cannot forecast
further than its history is long, and a GRU is trained one step ahead only.
"""

from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from flare.baselines.base import from_extra
from flare.baselines.neural import Network, Neural
from flare.baselines.reduced import Series

with from_extra():
    from darts.models.forecasting.rnn_model import _RNNModule
    from darts.models.forecasting.tcn_model import _TCNModule
    from darts.models.forecasting.tft_model import _TFTModule
    from darts.models.forecasting.tide_model import _TideModule
    from darts.utils.data.torch_datasets.utils import ModuleStage, PLModuleInput


class _Chunked(Network):
    """Forecasts a fixed number of samples at once, and goes on from its own last samples."""

    module: nn.Module

    def __init__(self, data: Series, chunk: int) -> None:
        super().__init__(data)
        self.chunk = min(chunk, data.length - self.history)
        self.lengths = {"input_chunk_length": self.history, "output_chunk_length": self.chunk}

    def predict(self, past: Tensor, u: Tensor) -> Tensor:
        return _call(
            self.module, past, historic_future_covariates=u[:, : self.history], future_covariates=u[:, self.history :]
        )

    def forward(self, past: Tensor, u: Tensor) -> Tensor:
        total, y = u.shape[1], past / self.spread
        u = torch.cat([u, u[:, -1:].expand(-1, self.chunk, -1)], dim=1)
        while (done := y.shape[1]) < total:
            y = torch.cat(
                [y, self.predict(y[:, -self.history :], u[:, done - self.history : done + self.chunk])], dim=1
            )
        return y[:, self.history : total] * self.spread


class _Tide(_Chunked):
    def __init__(self, data: Series, chunk: int, width: int) -> None:
        super().__init__(data, chunk)
        self.module = _TideModule(
            input_dim=self.modes + self.inputs,
            output_dim=self.modes,
            future_cov_dim=self.inputs,
            static_cov_dim=0,
            nr_params=1,
            num_encoder_layers=1,
            num_decoder_layers=1,
            decoder_output_dim=16,
            hidden_size=width,
            temporal_decoder_hidden=64,
            temporal_width_past=0,
            temporal_width_future=0,
            use_layer_norm=False,
            dropout=0.0,
            **self.lengths,
        )


class _Tft(_Chunked):
    """It has a network for each variable that it reads, so it reads only the leading modes of the history."""

    def __init__(self, data: Series, chunk: int, width: int) -> None:
        super().__init__(data, chunk)
        self.read = min(self.modes, 8)
        inputs = [f"u{index}" for index in range(self.inputs)]
        variables = [f"y{index}" for index in range(self.read)] + inputs
        roles = {
            "reals_input": variables,
            "time_varying_encoder_input": variables,
            "time_varying_decoder_input": inputs,
        }
        roles |= {"static_input": [], "static_input_numeric": [], "static_input_categorical": []}
        self.module = _TFTModule(
            output_dim=(self.modes, 1),
            variables_meta={"model_config": roles},
            num_static_components=0,
            hidden_size=width,
            lstm_layers=1,
            num_attention_heads=2,
            full_attention=False,
            feed_forward="GatedResidualNetwork",
            hidden_continuous_size=8,
            categorical_embedding_sizes={},
            dropout=0.0,
            add_relative_index=False,
            norm_type="LayerNorm",
            skip_interpolation=True,
            **self.lengths,
        )

    def predict(self, past: Tensor, u: Tensor) -> Tensor:
        return super().predict(past[..., : self.read], u)

    def __getstate__(self) -> dict[str, Any]:
        # The module keeps its last weights for explanations, and with their graph it could not be copied.
        for name in ("_attn_out_weights", "_encoder_sparse_weights", "_decoder_sparse_weights"):
            setattr(self.module, name, None)
        return super().__getstate__()


class _Tcn(_Chunked):
    def __init__(self, data: Series, chunk: int, width: int) -> None:
        super().__init__(data, chunk)
        self.module = _TCNModule(
            input_size=self.modes + self.inputs + 1,
            kernel_size=3,
            num_filters=width,
            num_layers=None,  # as many as see the whole chunk
            dilation_base=2,
            weight_norm=False,
            target_size=self.modes,
            nr_params=1,
            target_length=self.chunk,
            dropout=0.0,
            input_chunk_length=self.history + self.chunk,
            output_chunk_length=self.chunk,
        )

    def predict(self, past: Tensor, u: Tensor) -> Tensor:
        return _read_through(self.module, past, past[:, -1:], u)


class _Gru(Network):
    def __init__(self, data: Series, width: int) -> None:
        super().__init__(data)
        self.module = _RNNModule(
            "GRU",
            input_size=self.modes + self.inputs + 1,
            hidden_dim=width,
            num_layers=1,
            target_size=self.modes,
            nr_params=1,
            input_chunk_length=self.history,
            output_chunk_length=1,
        )

    def forward(self, past: Tensor, u: Tensor) -> Tensor:
        return _read_through(self.module, past / self.spread, torch.zeros_like(past[:, -1:]), u) * self.spread


def _read_through(module: nn.Module, past: Tensor, filler: Tensor, u: Tensor) -> Tensor:
    """Run a causal network over the inputs, the responses (`filler` where unknown), and a flag for the known ones."""
    known = nn.functional.pad(past, (0, 1), value=1.0)
    unknown = nn.functional.pad(filler, (0, 1)).expand(-1, u.shape[1] - past.shape[1], -1)
    return _call(module, torch.cat([torch.cat([known, unknown], dim=1), u], dim=2))[:, past.shape[1] :]


def _call(module: nn.Module, past: Tensor, **covariates: Any) -> Tensor:
    # In any other stage, the causal networks return only their last samples.
    return module(PLModuleInput(past_target=past, stage=ModuleStage.TRAIN, **covariates)).prediction[..., 0]


class Tide(Neural):
    """The time-series dense encoder (Das and others, 2023)."""

    network = _Tide
    grid: ClassVar = [
        {"chunk": 10, "width": 96, "horizon": 40, "batch": 32, "rate": 3e-3},
        {"chunk": 32, "width": 128, "horizon": 96, "batch": 32, "rate": 2e-3},
        {"chunk": 125, "width": 128, "horizon": 250, "batch": 16, "rate": 1e-3},
    ]


class Tft(Neural):
    """The temporal fusion transformer (Lim and others, 2021), with a point forecast."""

    network = _Tft
    grid: ClassVar = [
        {"chunk": 50, "width": 32, "horizon": 50, "batch": 16, "rate": 1e-2},
        {"chunk": 125, "width": 32, "horizon": 125, "batch": 8, "rate": 1e-2},
    ]


class Tcn(Neural):
    """The temporal convolutional network (Bai, Kolter and Koltun, 2018)."""

    network = _Tcn
    grid: ClassVar = [
        {"chunk": 125, "width": 32, "horizon": 125, "batch": 8, "rate": 5e-3},
        {"chunk": 500, "width": 32, "horizon": 500, "batch": 4, "rate": 5e-3},
    ]


class Gru(Neural):
    """A gated recurrent network (Cho and others, 2014) that reads the history and then runs on the inputs alone."""

    network = _Gru
    grid: ClassVar = [
        {"width": 64, "horizon": 50, "batch": 32, "rate": 1e-2},
        {"width": 64, "horizon": 150, "batch": 16, "rate": 1e-2},
        {"width": 64, "horizon": 400, "batch": 8, "rate": 1e-2},
    ]
