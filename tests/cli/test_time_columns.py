import xarray as xr

from xcfstm.cli import main
from xcfstm.datasets import simulate


def test_a_clock_column_is_joined_by_the_flag_that_the_warning_names(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = simulate(n_sites=40, n_steps=3)
    table = data.get_coordinates().assign(date="2021-03-01", hour=data.time, value=data.value)
    table.to_csv("points.csv", index=False)
    command = "map points.csv --crs 32632 --formula value~1 --resolution 20000"
    assert main(f"{command} --out days.nc --time date".split()) == 0
    assert "--time-columns date hour;" in capsys.readouterr().err
    assert main(f"{command} --out hours.nc --time-columns date hour".split()) == 0
    assert xr.load_dataset("hours.nc").time.dt.hour.values.tolist() == [0, 1, 2]
