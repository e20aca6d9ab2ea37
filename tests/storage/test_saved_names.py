"""Names are either refused, or else survive netCDF and Zarr."""

import importlib.util

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from support.fitting import ONE, fit
from support.tables import simulate

import pymc_lrgs as lrgs
from pymc_lrgs.inputs.saved_names import check_name

pytestmark = pytest.mark.filterwarnings("ignore:.*(Zarr|zarr)")
ALPHA = "\N{GREEK SMALL LETTER ALPHA}"
ENGINES = ["h5netcdf", "zarr"]
if importlib.util.find_spec("netCDF4"):
    ENGINES.append("netcdf4")
# A name may take 228 bytes, and alpha takes two.
KEPT = ["kT <5 keV, 50% $x$ ", "_a", "2MASS", "a::b", "\N{SUN} Å", "±1", "a" * 228, ALPHA * 114]
REFUSED = [
    *(r"high $\alpha$", "a/b", "a\tb", "a\0", "a\x7f", "a\ud800", "a_nc4_non_coord_"),
    *("<5 keV", "$M$", " a", "-1", ".a", "(a)", "a:", "", 3),
    *("e\u0301", "\N{ANGSTROM SIGN}", "a" * 229, ALPHA * 115),
]


def saved_and_read(result, engine, path):
    tree = result if isinstance(result, xr.DataTree) else result.to_datatree()
    if engine == "zarr":
        tree.to_zarr(path)
    else:
        tree.to_netcdf(path, engine=engine)
    with xr.open_datatree(path, engine=engine) as opened:
        return opened.load()


@pytest.mark.parametrize("name", REFUSED, ids=lambda name: ascii(name)[:20])
def test_a_name_that_cannot_be_saved_is_refused(name):
    with pytest.raises(ValueError, match=r"name: .*such as 'spirals'"):
        lrgs.model(**simulate(), name=name)


def test_an_enclosing_models_name_comes_first():
    with pm.Model("clusters"):
        assert "clusters::<5 keV::slope" in lrgs.model(**simulate(), name="<5 keV").named_vars
    with pm.Model("<5 keV"), pytest.raises(ValueError, match="begins with '<'"):
        lrgs.model(**simulate(), name="clusters")


@pytest.mark.parametrize("engine", ENGINES)
def test_the_names_that_are_kept_survive(engine, tmp_path):
    longest = max((v.name for v in lrgs.model(**simulate()).named_vars.values()), key=len)
    for name in KEPT:
        check_name(name)
    arrays = xr.Dataset({f"{name}::{longest}": (f"{name}::response", [1.0]) for name in KEPT})
    assert saved_and_read(xr.DataTree(arrays), engine, tmp_path / "a").to_dataset().equals(arrays)


@pytest.fixture(scope="module")
def odd():
    """Fit a table that has awkward characters wherever it can have text."""
    x, noise = np.random.default_rng(0).normal(size=(2, 24))
    texts = [r"<a/$\b", "e\u0301\N{ANGSTROM SIGN}", '_"x",\n\t[y]']
    covariate, response, category = texts
    data = {covariate: x, response: x + noise, category: texts * 8, "g/\\": np.repeat(texts, 8)}
    model = lrgs.model(
        [covariate, category],
        response,
        data=data,
        y_err=0.1,
        groups="g/\\",
        population=ONE,
        objects=[f"{texts[i % 3]}{i}" for i in range(24)],
        labels={covariate: category},
    )
    return fit(model, 20, tune=20)


@pytest.mark.parametrize("engine", ENGINES)
def test_any_columns_labels_categories_groups_and_objects_survive(odd, engine, tmp_path):
    read = saved_and_read(odd, engine, tmp_path / "a")
    before = lrgs.summary(odd, groups=True)
    after = lrgs.summary(read, groups=True)
    assert after.index.equals(before.index)
    assert after.to_latex() == before.to_latex()
    assert read.constant_data["object"].values.tolist() == list(odd.constant_data["object"].values)
