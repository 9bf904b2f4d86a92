"""The cells that name clusters, strata or levels are labels, whatever numbers they look like."""

import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from numpy.testing import assert_allclose
from pyarrow import feather, parquet

import covpen_utils as cp

pytestmark = pytest.mark.filterwarnings("ignore::covpen_utils.CovpenWarning")
ROLES = {"model": "cox", "time": "days"}
FIRST_ID = 20240101000000000
LONG_IDS = [FIRST_ID + k // 3 for k in range(300)]
WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "decimal commas": lambda table, path: table.to_csv(path, index=False, sep=";", decimal=","),
    "xlsx": lambda table, path: table.to_excel(path, index=False, engine="openpyxl"),
    "parquet": lambda table, path: table.to_parquet(path),
    "feather": lambda table, path: table.to_feather(path),
    "stata": lambda table, path: pyreadstat.write_dta(table, path),
    "spss": lambda table, path: pyreadstat.write_sav(table, path),
}


@pytest.fixture(scope="module")
def table():
    """The dose has no effect, but is higher in the later half of the rows, whose risk is too."""
    rng = np.random.default_rng(0)
    later = np.arange(300) >= 150
    days = rng.exponential(np.where(later, 1, 8))
    return pd.DataFrame({"dose": (later + rng.normal(size=300) / 2).round(4), "days": days})


def saved(table, kind, folder):
    WRITERS[kind](table, path := folder / "table.xlsx")
    return path


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize(
    "wards", [("2.1", "2.10"), ("2.1", "2.2"), ("7", "007"), (str(FIRST_ID), str(FIRST_ID + 1))]
)
def test_strata_stay_apart_in_every_format(table, kind, wards, tmp_path):
    path = saved(table.assign(ward=np.repeat(wards, 150)), kind, tmp_path)
    result = cp.debias_file(path, strata="ward", **ROLES)
    lettered = cp.debias_table(table.assign(ward=np.repeat([*"ab"], 150)), strata="ward", **ROLES)
    assert_allclose(result.summary(), lettered.summary(), rtol=1e-5)
    for ward, letter in zip(wards, "ab", strict=True):
        expected = lettered.predict({"dose": 0}, 1, strata=letter)
        assert_allclose(result.predict({"dose": 0}, 1, strata=ward), expected, rtol=1e-5)


def test_a_long_id_is_not_taken_for_its_neighbour_in_new_rows(table):
    wards = np.repeat([FIRST_ID, FIRST_ID + 100], 150)
    result = cp.debias_table(table.assign(ward=wards), strata="ward", **ROLES)
    with pytest.raises(cp.InputError, match="no baseline for the stratum"):
        result.predict({"dose": 0}, 1, strata=FIRST_ID + 1)


@pytest.mark.parametrize("kind", WRITERS)
def test_long_ids_keep_their_digits_and_their_gaps(table, kind, tmp_path):
    ids = [*map(str, LONG_IDS[:-6]), *"??????"]
    result = cp.debias_file(saved(table.assign(id=ids), kind, tmp_path), cluster="id", **ROLES)
    numbered = cp.debias_table(table.assign(id=np.arange(300) // 3)[:-6], cluster="id", **ROLES)
    assert result.clusters == 98
    assert_allclose(result.summary(), numbered.summary(), rtol=1e-6)


@pytest.mark.parametrize("write", [parquet.write_table, feather.write_feather])
def test_long_integers_with_a_gap_keep_their_digits(table, write, tmp_path):
    columns = table.to_dict("list") | {"id": [None, *LONG_IDS[1:]]}
    write(pa.table(columns), tmp_path / "table")
    assert cp.debias_file(tmp_path / "table", cluster="id", **ROLES).clusters == 100
    for frame in (pa.table(columns), pl.DataFrame(columns)):
        assert cp.debias_table(frame, cluster="id", **ROLES).clusters == 100


def test_long_integers_in_a_workbook_keep_their_digits(table, tmp_path):
    """openpyxl rounds what it writes, so the leading digits are put in afterwards."""
    short = saved(table.assign(id=777_000_000 + np.arange(300) // 3), "xlsx", tmp_path)
    with zipfile.ZipFile(short) as old, zipfile.ZipFile(tmp_path / "long.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"<v>777000", b"<v>20240101000000"))
    assert cp.debias_file(tmp_path / "long.xlsx", cluster="id", **ROLES).clusters == 100


def test_codes_that_share_a_value_label_are_different_clusters(table, tmp_path):
    names = {"id": {code: f"Name {code % 40}" for code in range(100)}}
    path = tmp_path / "table.dta"
    pyreadstat.write_dta(table.assign(id=np.arange(300) // 3), path, variable_value_labels=names)
    assert cp.debias_file(path, cluster="id", **ROLES).clusters == 100


@pytest.mark.parametrize("options", [{"formula": "dose + C(ward)"}, {"reference": "ward=2.1"}])
def test_other_ways_to_name_a_factor_keep_its_levels_apart(table, options, tmp_path):
    path = saved(table.assign(ward=["2.1", "2.10", "3"] * 100), "csv", tmp_path)
    names = cp.debias_file(path, **options, **ROLES).coef.index
    assert [name.partition("[")[2] for name in names] == ["", "2.10]", "3]"]


@pytest.mark.parametrize(
    ("ids", "warning"),
    [
        (np.array(LONG_IDS, float), "too long to keep all their digits"),
        ((2**25 + np.arange(300)).astype(np.float32), "too long to keep all their digits"),
        ([f"{'Aa'[k % 2]}{k // 6}" for k in range(300)], "'A0', 'a0' were taken for one label"),
    ],
)
def test_ids_that_may_have_merged_are_warned_of(table, ids, warning):
    result = cp.debias_table(table.assign(id=ids), cluster="id", **ROLES)
    assert warning in " ".join(result.warnings)
