import csv
import io
import json

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from robust_tracker.export import cell_text, csv_text, json_text, write_text


def test_no_label_or_cell_is_a_formula_and_numbers_stay_numbers():
    table = pd.DataFrame({"=A": ["@x", " +1"], "B": [-0.5, 2.0]}, pd.Index(["-r", "s"], name="=n"))
    assert list(csv.reader(io.StringIO(csv_text(table)))) == [
        ["'=n", "'=A", "B"],
        ["'-r", "'@x", "-0.5"],
        ["s", "' +1", "2.0"],
    ]


def test_json_is_strict():
    day = pd.Timestamp("2024-01-05")
    value = {"x": pd.Series([np.nan, np.inf, 1.5], [day, 2, "c"]), "n": np.int64(3), "t": pd.NaT}
    expected = {"x": {"2024-01-05": None, "2": None, "c": 1.5}, "n": 3, "t": None}
    assert json.loads(json_text(value)) == expected


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (np.nan, "–"),
        (-0.0, "0"),
        (7020.0, "7,020"),
        (7020.836, "7,020.84"),
        (12.3456, "12.346"),
        (2.8e-5, "2.800e-05"),
    ],
)
def test_numbers_for_people(value, text):
    assert cell_text(value) == text


def test_a_link_is_written_through_and_no_draft_stays(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "real")
    write_text(tmp_path / "link", "η")
    assert (tmp_path / "real").read_text(encoding="utf-8") == "η"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["link", "real"]
    with pytest.raises(rt.ParameterError, match="writable folder"):
        write_text(tmp_path / "missing" / "file", "")
