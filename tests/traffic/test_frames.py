"""Listeners in degrees meet a table in degrees, in whatever frame that is put."""

import polars as pl
import pyproj
import pytest
from reading_tools import cars

import mixlane
from mixlane.auditing.messages import messages_as_run
from mixlane.progress import silent
from mixlane.schemes.places import read_places

CARS = cars()
EAST, NORTH = pyproj.Transformer.from_crs(4326, 32629, always_xy=True).transform(CARS["lon"], CARS["lat"])
PLAIN = CARS.rename({"t": "time", "car": "vehicle"}).with_columns(
    x=pl.Series(EAST), y=pl.Series(NORTH), vx=7.0, vy=12.0
)


@pytest.mark.parametrize("kind", ["degrees", "local frame", "UTM"])
def test_a_listener_lands_on_the_message_with_its_degrees(tmp_path, kind):
    table = {"degrees": CARS, "local frame": mixlane.read(CARS).to_frame(), "UTM": PLAIN}[kind]
    CARS[:1].select(Latitude="lat", lng="lon").write_csv(tmp_path / "listeners.csv")
    run = messages_as_run(table, None, silent).run
    ((x, y),) = read_places(tmp_path / "listeners.csv", "listener").in_frame(run.info.geo)
    assert run.messages.select(((pl.col("x") - x) ** 2 + (pl.col("y") - y) ** 2).min()).item() < 0.01
