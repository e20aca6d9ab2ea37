"""Other people's tables, each from its raw file to a table and figures, with every default."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support.tables import outside_table

import pymc_lrgs as lrgs

pytestmark = pytest.mark.slow


def write_up(model, folder, pivot):
    idata = lrgs.sample(model, random_seed=1, progressbar=False)
    table = lrgs.summary(idata, pivot=pivot)
    table.to_latex(folder / "fit.tex", caption="The fit", label="tab:fit")
    for plot in (lrgs.plot_fit, lrgs.plot_residuals, lrgs.plot_population):
        np.ravel(plot(idata))[0].figure.savefig(folder / f"{plot.__name__}.png")
    lrgs.plot_corner(idata, pivot=pivot).flat[0].figure.savefig(folder / "plot_corner.png")
    plt.close("all")
    assert not table["flag"].str.contains("not converged").any(), table
    return table["median"], (table["upper"] - table["lower"]) / 2


def test_xgass(tmp_path):
    t = pd.read_csv(outside_table("xgass.csv"), na_values=".", index_col="ID")
    t["MHI"] = t["MHI"].mask(t["MHI_censored"], t["MHI_limit"])
    model = lrgs.model(
        "lgMstar",
        "MHI",
        data=t,
        y_err="e_MHI",
        upper_limit="MHI_censored",
        log="MHI",
        labels={"lgMstar": r"$\log M_\star$", "MHI": r"$M_\mathrm{HI}$"},
    )
    median, sigma = write_up(model, tmp_path, 10)
    # With errors this small beside the scatter, a censored regression of the logarithms serves.
    x = t["lgMstar"] - 10
    y = np.log10(t["MHI"])
    censored = t["MHI_censored"]

    def misfit(line):
        law = stats.norm(line[0] + line[1] * x, line[2])
        return -np.where(censored, law.logcdf(y), law.logpdf(y)).sum()

    slope = optimize.minimize(misfit, [9, 0, 1], method="Nelder-Mead").x[1]
    assert abs(median["slope[MHI, lgMstar]"] - slope) < sigma["slope[MHI, lgMstar]"]


def test_disks(tmp_path):
    t = pd.read_csv(outside_table("andrews2020_disks.csv"), index_col="NAME")
    t = t[(t["FL_R7"] >= 0) & (t["FL_B7"] == 0)].copy()
    t["R7"], t["distance"] = t["R7"].mask(t["FL_R7"] == 1, t["LIM_R7"]), t["DPC"]
    t.loc[t["FL_R7"] == 1, ["eR7_lo", "eR7_hi"]] = 0
    model = lrgs.model(
        ["F_B7", "distance"],
        "R7",
        data=t,
        x_err=["eF_B7", lrgs.TwoSided("EDPC_L", "EDPC_H", "median")],
        y_err=lrgs.TwoSided("eR7_lo", "eR7_hi"),
        upper_limit="FL_R7",
        log=["F_B7", "distance"],
    )
    median, sigma = write_up(model, tmp_path, [30, 150])
    assert abs(median["slope[R7, F_B7]"] - 0.5) < 3 * sigma["slope[R7, F_B7]"]


def test_black_holes(tmp_path):
    t = pd.read_csv(outside_table("sasseville2025_msigma.csv"), index_col=0)
    t = t[(t["SELECTED"] == 1) & (t[["MBH", "DMBH", "SIG", "DSIG"]] > 0).all(axis=1)]
    model = lrgs.model(
        "SIG",
        "MBH",
        data=t,
        x_err="DSIG",
        y_err=t["DMBH"] / t["CONFLEVEL"],
        upper_limit="UPPERLIMIT",
        labels={"SIG": r"$\log \sigma$", "MBH": r"$\log M_\bullet$"},
    )
    median, sigma = write_up(model, tmp_path, 2.3)
    # From linmix, under its own priors.
    assert (abs(median - [8.302, 5.41, 0.495]) < sigma / 2).all()


def test_planck_clusters(tmp_path):
    t = pd.read_csv(outside_table("lovisari2020.tsv"), sep="\t", comment="#", index_col=0)
    names = ["Mg500", "kT", "LX"]
    model = lrgs.model(
        "M500",
        names,
        data=t,
        x_err=lrgs.TwoSided("e_M500", "E_M500"),
        y_err=lrgs.TwoSided([f"e_{n}" for n in names], [f"E_{n}" for n in names]),
        log=True,
    )
    median, sigma = write_up(model, tmp_path, 6)
    # Self-similar clusters have 2/3.
    assert abs(median["slope[kT, M500]"] - 2 / 3) < 3 * sigma["slope[kT, M500]"]


def test_cepheids(tmp_path):
    t = pd.read_csv(outside_table("shoes_cepheids.csv"))
    hosts = lrgs.Groups("host", pooled=False)
    model = lrgs.model(["P", "OH"], "W", data=t, y_err="eH", log="P", groups=hosts)
    median, sigma = write_up(model, tmp_path, [10, 0])
    # Weighted least squares, with an offset for each host and the fitted scatter.
    design = np.column_stack([np.log10(t["P"]), t["OH"], pd.get_dummies(t["host"])]).astype(float)
    errors = np.hypot(t["eH"], median["scatter[W]"]).to_numpy()
    slope = np.linalg.lstsq(design / errors[:, None], t["W"] / errors)[0][0]
    assert abs(median["slope[W, P]"] - slope) < 0.2 * sigma["slope[W, P]"]


def test_xray_binaries(tmp_path):
    t = pd.read_csv(outside_table("xray_binaries.csv"))
    errors = {
        f"{a}_err": lrgs.TwoSided(f"{n}_ler", f"{n}_uer") for a, n in (("x", "Lx"), ("y", "Lr"))
    }
    limits = {"x_upper_limit": t["uplim"] == "Lx", "upper_limit": t["uplim"] == "Lr"}
    model = lrgs.model("Lx", "Lr", data=t, **errors, **limits, log=True, groups="Name")
    median, sigma = write_up(model, tmp_path, 1e36)
    # The sources differ by as much as their epochs do, so the height is as sure as their number.
    expected = median["intercept_spread[Lr]"] / np.sqrt(t["Name"].nunique())
    assert expected < sigma["intercept[Lr]"] < 1.5 * expected
