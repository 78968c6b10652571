import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import drifting, read, shifts, standing

import mixlane

scattered = st.builds(
    drifting, st.integers(0, 10**6), st.integers(1, 14), st.integers(1, 4), st.floats(1, 80)
)
# Lanes and queues make equal gaps, where a cut could depend on names or directions.
lattices = st.builds(
    lambda cells, scans: standing(np.array(cells) * [6.0, 3.5], scans),
    st.lists(st.tuples(st.integers(0, 5), st.integers(0, 2)), min_size=1, max_size=10),
    st.integers(1, 3),
)
scenes = scattered | lattices
budgets, sizes = st.floats(0.01, 12), st.integers(2, 7)


def bits(table, rms, **options):
    return mixlane.obfuscate(read(table), rms, **options).summary["entropy_bits"]


@given(
    scenes, budgets, sizes, st.floats(0, 30), st.sampled_from([0.5, 0.5, 0.5, 0.0, 0.2, 0.7]), st.booleans()
)
def test_the_budget_and_the_shift_limit_hold(table, rms, group_size, max_shift, phi, causal):
    profile = mixlane.Profile.typical() if causal else None
    options = {"group_size": group_size, "max_shift": max_shift, "phi": phi, "profile": profile}
    run = mixlane.obfuscate(read(table), rms, seed=0, **options)
    assert shifts(run).max() <= max_shift
    assert run.summary["rms_expected"] <= rms
    assert causal or run.summary["saturated"] or run.summary["rms_expected"] ** 2 >= 0.999 * rms**2


@given(scenes, budgets, st.floats(1.0, 2.0), sizes)
def test_entropy_does_not_fall_as_the_budget_grows(table, rms, factor, group_size):
    less, more = (bits(table, budget, group_size=group_size) for budget in (rms, rms * factor))
    assert more >= less * (1 - 1e-4)


@given(scattered, budgets, st.floats(0, 6.3), st.floats(-1e4, 1e4), st.integers(0, 99))
def test_names_place_and_direction_do_not_matter(table, rms, angle, offset, seed):
    names = table["vehicle"].unique().sort()
    cos, sin = np.cos(angle), np.sin(angle)
    changed = table.with_columns(
        vehicle=pl.col("vehicle").replace(names, names.shuffle(seed)),
        x=cos * pl.col("x") - sin * pl.col("y") + offset,
        y=sin * pl.col("x") + cos * pl.col("y") - offset,
        vx=cos * pl.col("vx") - sin * pl.col("vy"),
        vy=sin * pl.col("vx") + cos * pl.col("vy"),
    )
    assert bits(changed, rms) == pytest.approx(bits(table, rms), rel=1e-4, abs=1e-9)
