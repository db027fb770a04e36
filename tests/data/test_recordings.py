import numpy as np
import pandas as pd

from flare import registry


def test_splits_from_files_are_described_once(tmp_path, capsys):
    t = np.arange(80) / 10
    table = pd.DataFrame({"t": t, "force": np.sin(t), "y": np.cos(t)})
    table.to_csv(tmp_path / "a.csv", index=False)
    table[["y", "force", "t"]][:20].to_csv(tmp_path / "b.csv", index=False)
    a, b = str(tmp_path / "a.csv"), str(tmp_path / "b.csv")
    module = registry.resolve("system", "files")([a], inputs=["force"], test=b)
    assert {name: data.lengths for name, data in module.splits.items()} == {"train": [60], "val": [20], "test": [20]}
    np.testing.assert_array_equal(module.splits["test"].u[0][:, 0], np.sin(t[:20]))
    out, err = capsys.readouterr()
    assert (out, err.count("10 Hz")) == ("", 1)

    description = registry.describe(module)
    description["arguments"] |= {"val": b, "test": None}
    splits = registry.create("system", description).splits
    assert {name: data.lengths for name, data in splits.items()} == {"train": [80], "val": [20]}
