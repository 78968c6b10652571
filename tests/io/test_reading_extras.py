"""Pseudonyms and sizes travel beside the states, and change nothing else."""

import numpy as np
import polars as pl
import pytest
from reading_tools import extras, scene

import mixlane

CLEAN = scene()


def test_plain_input_has_none():
    assert extras(CLEAN) == {}


def test_a_pseudonym_holds_until_the_next_fix():
    fixes = pl.DataFrame(
        {"time": [0, 1, 2], "car": 1, "x": [0, 9, 18], "y": 0, "senderPseudo": ["z", "b", None]}
    )
    codes = extras(fixes.with_columns(length=pl.Series([4.0, 5.0, 5.0])), rate=2)
    assert codes["pseudonym"].dtype == np.int64
    assert codes["pseudonym"].tolist() == [1, 1, 0, 0, -1]
    assert codes["length"].tolist() == [4, 4, 5, 5, 5]


def test_a_pseudonym_has_one_code_in_all_inputs():
    table = CLEAN.with_columns(pseudonym="vehicle")
    assert extras([table[:31], table[31:]])["pseudonym"].tolist() == [0, 1, 2] * 20


def test_sizes_are_in_metres():
    sizes = extras(CLEAN.with_columns(pl.lit(450).alias("Length (cm)"), vehicle_width=6.2, width=1.8))
    assert (sizes["length"][0], sizes["width"][0]) == (4.5, 1.8)
    assert extras(CLEAN.with_columns(length=102.3)) == {}  # a CAM's "unavailable"


def test_ngsim_sizes_are_in_feet(data):
    assert np.median(extras(data / "ngsim/ngsim_first_10000.csv")["length"]) == pytest.approx(4.8, abs=0.4)


@pytest.mark.parametrize("length", [pl.lit("long"), pl.lit([1, 2]), pl.int_range(pl.len())], ids=str)
def test_odd_extras_change_neither_states_nor_counts(length):
    table = pl.concat([CLEAN, CLEAN[:2]])
    plain, traffic = mixlane.read(table), mixlane.read(table.with_columns(length=length, pseudo=length))
    assert traffic.to_frame().equals(plain.to_frame())
    assert traffic.summary | {"other_columns": {}, "unused_columns": []} == plain.summary


def test_an_error_in_python_names_the_argument():
    with pytest.raises(mixlane.InputError, match=r"columns=\{'y': 'NAME'\}"):
        mixlane.read(CLEAN.drop("y"))
