import numpy as np
import pandas as pd
import pytest

import fl_energy
from fl_energy import InputError
from tests.fleet import edit_csv, quick_run, write_fleet


def test_a_target_may_be_a_sum_of_columns_unless_one_has_that_name(tmp_path):
    table = pd.DataFrame({"load_kwh": [3.0, 2, 1], "pv_kwh": [1.0, 5, 0], "a - b": [7.0, 8, 9], "heat_wh": [1, 2, 4]})
    table.set_axis(pd.date_range("2023-01-01", periods=3, freq="h", name="time")).to_csv(file := tmp_path / "home.csv")

    def read(target):
        return fl_energy.readings(file, {"data.target": target})["value"].tolist()

    assert (read("load_kwh - pv_kwh"), read("load + pv - load"), read("a - b")) == ([2, -3, 1], [1, 5, 0], [7, 8, 9])
    for target, cause in (("load_kwh - wind", "no column 'wind'"), ("load_kwh + heat_wh", "different units")):
        with pytest.raises(InputError, match=cause):
            read(target)


def test_a_net_load_sees_the_sun_and_is_bounded_neither_at_zero_nor_at_night(tmp_path):
    data = write_fleet(tmp_path / "data")
    for file in data.glob("site[0-9].csv"):
        edit_csv(file, lambda table: table.assign(use=0.2 * table["power"].max() + np.resize([0, 0.01], len(table))))
    run = quick_run(data, tmp_path / "run", methods=["lightgbm:local"], data__target="use - power", data__kind="net")
    rows, layout = run.predictions("lightgbm:local"), run.record["layout"]
    assert layout["solar"] and not any("sun is down" in one for one in run.record["warnings"])
    assert rows["forecast"].min() < 0 < rows[rows["time"].dt.hour == 0]["forecast"].min()
    assert set(fl_energy.forecast(run, data / "site0.csv")["status"]) == {"ok"}
