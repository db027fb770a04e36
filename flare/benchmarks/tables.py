"""Results of the benchmarks as Markdown, CSV and JSON."""

import csv
import io
import json
import math
import re
import statistics
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from flare.analysis.metrics import WINDOWS

Row = dict[str, Any]

_COSTS = ("active_terms", "cpu_seconds", "wall_seconds")


def summarise(results: Sequence[Row]) -> list[Row]:
    """One row for each data set, model and split: means over seeds and, as `*_std`, their standard deviations."""
    groups = defaultdict(list)
    for result in results:
        for split, scores in result["scores"].items():
            groups[result["data"], result["model"], split].append(scores | {key: result[key] for key in _COSTS})
    rows = []
    for (data, model, split), runs in groups.items():
        row = {"data": data, "model": model, "split": split, "seeds": len(runs)}
        for key in runs[0]:
            values = [float(run[key]) for run in runs if run[key] is not None]
            row[key] = statistics.fmean(values) if values else None
            row[f"{key}_std"] = statistics.stdev(values) if len(values) > 1 and math.isfinite(row[key]) else None
        rows.append(row)
    return rows


def as_markdown(rows: Sequence[Row]) -> str:
    """A table for each data set and split. The lowest errors and the highest SSIM are bold."""
    tables = defaultdict(list)
    for row in rows:
        tables[row["data"], row["split"]].append(row)
    lines = ["Errors in % over the first 25, 50 and 100 % of the horizon; ± is the standard deviation over seeds."]
    for (data, split), table in tables.items():
        scores = {f"nrmse_{percent}": f"NRMSE {percent}" for percent in WINDOWS} | {"centred_nrmse_100": "Centred 100"}
        scores |= {f"ssim_{percent}": f"SSIM {percent}" for percent in WINDOWS if "ssim_100" in table[0]}
        columns = scores | {"active_terms": "Active terms", "cpu_seconds": "Training CPU s", "seeds": "Seeds"}
        best = {key: (max if "ssim" in key else min)(row[key] for row in table) for key in scores}
        lines += ["", f"### {escaped(data)}, {escaped(split)}", ""]
        lines += [f"| Model | {' | '.join(columns.values())} |", "|---|" + "---:|" * len(columns)]
        for row in table:
            cells = [_cell(row, key, best.get(key)) for key in columns]
            lines.append(f"| {escaped(row['model'])} | {' | '.join(cells)} |")
    return "\n".join(lines) + "\n"


def as_csv(rows: Sequence[Row]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(key for row in rows for key in row)), lineterminator="\n")
    writer.writeheader()
    for row in rows:
        # A spreadsheet would run a name that starts like a formula.
        writer.writerow(row | {key: re.sub(r"^(?=[=+\-@\s])", "'", row[key]) for key in ("data", "model", "split")})
    return text.getvalue()


def as_json(value: Any) -> str:
    """Strict JSON, in which numbers that are not finite are the strings "inf" and "nan"."""
    plain = json.loads(json.dumps(value), parse_constant=lambda name: str(float(name)))
    return json.dumps(plain, indent=1) + "\n"


def _cell(row: Row, key: str, best: float | None) -> str:
    if row[key] is None:
        return ""
    text = number(row[key], 4 if "ssim" in key else 3)
    if row[key] == best and math.isfinite(row[key]):
        text = f"**{text}**"
    return f"{text} ± {number(spread, 2)}" if (spread := row.get(f"{key}_std")) else text


def number(value: float, digits: int) -> str:
    return f"{value:.0f}" if 10 ** (digits - 1) <= value < 1e6 else f"{value:.{digits}g}"


def escaped(name: str) -> str:
    return re.sub(r"([\\`*|<>\[\]&~]|\b_|_\b)", r"\\\1", " ".join(name.split()))
