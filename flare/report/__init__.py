"""A run's `report.html`, and its plots as matplotlib figures."""

from flare.model.equilibria import equilibria
from flare.report.fitting import FitPlots
from flare.report.forecasts import ForecastPlots
from flare.report.page import write_report

__all__ = ["FitPlots", "ForecastPlots", "equilibria", "write_report"]
