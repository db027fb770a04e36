import json

import numpy as np
import pandas as pd
import pytest
import sympy

from flare.cli.main import main
from flare.data.trajectories import Trajectories

T = 0.05 * np.arange(60)
Z, U = np.sin(T) ** 2, np.sin(2 * T) + np.sin(T) ** 2


@pytest.fixture(autouse=True)
def files(known_model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    known_model([{"z1": -1.0, "u1": 1.0}], inputs=("force (N)",), mixing=[[1, -2]]).save("run")
    table = pd.DataFrame({"t": T, "force (N)": U, "x1": Z, "x2": -2 * Z, "height": 4 * Z})
    table.to_csv("all.csv", index=False)
    table[:10].to_csv("start.csv", index=False)
    table[["t", "x2"]][10:].to_csv("target.csv", index=False)
    table[["t", "x1", "x2"]].assign(x1=np.where(T < 0.12, Z, np.nan)).to_csv("sparse.csv", index=False)
    table[::2].to_csv("slow.csv", index=False)
    arrays = U[:, None], table[["x1", "x2"]].to_numpy(), np.column_stack([2 * Z, 3 * Z])
    Trajectories(T, *arrays, input_names=["force (N)"]).save("all.npz")


@pytest.mark.parametrize(
    ("options", "gain"),
    [("all.npz", 2), ("all.npz --states s2", 3), ("all.csv --states height", 4), ("all.csv --states x2", -2)],
)
def test_alignment_finds_its_columns(options, gain, capsys):
    main(f"equations run --format json --align {options}".split())
    out, err = capsys.readouterr()
    state = options.split()[-1] if "--states" in options else "s1"
    assert json.loads(out)["equations"] == [pytest.approx({state: -1, "force_N": gain})]
    assert float(sympy.sympify(json.loads(out)["outputs"]["x2"]).subs(state, gain)) == pytest.approx(-2)
    assert "1.000000" in err


def test_alignment_falls_back_on_the_responses(known_model, capsys):
    known_model([{"z1": -1.0, "u1": 1.0}], inputs=("force (N)",), mixing=[[2]]).save("single")
    main(["equations", "single", "--align", "all.csv"])
    assert capsys.readouterr().out.startswith("x1' = -1*x1 + 2*force_N\n#")


def test_the_equation_is_printed(capsys):
    main(["equations", "run"])
    assert (
        capsys.readouterr().out == "z1' = -1*z1 + 1*force_N\nx1 = z1\nx2 = -2*z1\n# force_N is the column 'force (N)'\n"
    )


@pytest.mark.parametrize(
    "options", ["all.csv", "all.npz --history 5 --channels x2", "target.csv --start start.csv", "sparse.csv"]
)
def test_the_designed_input_is_written(options, capsys):
    main(f"design run {options} --out u.csv".split())
    written = pd.read_csv("u.csv")
    rows = slice(len(T) - len(written), None)
    np.testing.assert_allclose(written["t"], T[rows], atol=1e-9)
    np.testing.assert_allclose(written["x1"], Z[rows], atol=0.003)
    np.testing.assert_allclose(written["force (N)"][5:-3], U[rows][5:-3], atol=0.05)
    assert "centred NRMSE" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("equations run --states s1", "--align"),
        ("equations run --align all.csv", "--states"),
        ("equations run --align all.csv --states heigth", "Did you mean 'height'"),
        ("equations run --align all.npz --states s3", "has 2 columns"),
        ("equations run --align all.npz --states s1 s2", "needs 1 name"),
        ("design run target.csv --out u.csv", "--start"),
        ("design run slow.csv --out u.csv", "one row every 0.05"),
        ("design run all.csv --out all.csv", "overwrite"),
        ("design run all.csv --out u.csv --history 2", "at least 3"),
        ("design run all.csv --out u.csv --channels x22", "Did you mean 'x2'"),
        ("design run all.csv --out u.csv --low 9", "lower bound of force (N)"),
        ("benchmark speed --rows overhead", "needs --config"),
    ],
)
def test_mistakes_get_one_message(command, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(command.split())
    assert message in capsys.readouterr().err
