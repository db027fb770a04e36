"""A run's `report.html`, and its plots as matplotlib figures."""

from flare.model.equilibria import equilibria
from flare.report.fitting import FitPlots
from flare.report.forecasts import ForecastPlots
from flare.report.functions import FunctionPlots
from flare.report.page import write_report
from flare.report.responses import ResponsePlots

__all__ = ["FitPlots", "ForecastPlots", "FunctionPlots", "ResponsePlots", "equilibria", "write_report"]
