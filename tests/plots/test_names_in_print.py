"""Users' names stay text in LaTeX, in Matplotlib's mathtext and under ``text.usetex``."""

import io
import shutil
import warnings

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text
from support.fitting import ONE, fit
from support.latex import compile_latex

import pymc_lrgs as lrgs
from pymc_lrgs.fitted.figures.lettering import lettered
from pymc_lrgs.fitted.markup import as_latex, protected
from pymc_lrgs.fitted.symbols import ACCENTS, MATHS, TEXT

ALPHA = "\N{GREEK SMALL LETTER ALPHA}"
SUN = "\N{SUN}"
MICRO = "\N{MICRO SIGN}"
X = "tax_%_$"
Y = "cost_$"
KINDS = ["5% $", "_other"]
HOSTS = ["_a$", f"H{ALPHA} & M{SUN}", "Å #3"]
SYMBOLS = " ".join([*MATHS, *(f"e{mark}" for mark in ACCENTS), "s⁻¹ H₂O Łódź"])
PLOTS = (lrgs.plot_fit, lrgs.plot_residuals, lrgs.plot_population, lrgs.plot_groups)


@pytest.fixture(scope="module")
def fits():
    x, e = np.random.default_rng(0).normal(size=(2, 36))
    data = {X: x * u.def_unit("US$"), Y: (x + e) * u.percent}
    data |= {"ty$pe": KINDS * 18, "ho$t": HOSTS * 12}
    options = {"data": data, "y_err": 0.1, "population": ONE}
    return {
        "by kind $": fit(lrgs.model([X, "ty$pe"], Y, **options), 30, tune=30),
        "by_host $": fit(lrgs.model([X, "ty$pe"], Y, groups="ho$t", **options), 30, tune=30),
    }


@pytest.mark.parametrize(
    ("name", "tex"),
    [
        (X, r"tax\_\%\_\$"),
        ("$M_{500}$ & gas in $", r"$M_{500}$ \& gas in \$"),
        (r"\$5 or $x$", r"\$5 or $x$"),
        ("$$", r"\$\$"),
        ("$50%$", r"$50\%$"),
        (f"H{ALPHA} ±1 {MICRO}m", r"H$\alpha$ $\pm$1 $\mu$m"),
        (f"M{SUN}", r"M${}_{\odot}$"),
        (f"$M_{SUN} ≤ {ALPHA}x$", r"$M_\odot  \leq  \alpha x$"),
        ("Sérsic \N{ANGSTROM SIGN} ø", r"S\'{e}rsic \r{A} \o{}"),
        ("$Å$", r"${\mbox{\r{A}}}$"),
        ("cm²³", r"cm${}^{\mathrm{23}}$"),
        ("a--b\\\n\n<", r"a-{}-b\textbackslash{}  \textless{}"),
    ],
)
def test_each_name_is_escaped_alone(name, tex):
    assert as_latex(f"{protected(name)}, {protected(name)}") == f"{tex}, {tex}"


def test_dollar_signs_do_not_pair_across_names_in_a_table(fits):
    text = lrgs.summary(fits, 0.5, groups=True).to_latex()
    for part in (
        r"Parameter & by kind \$ & by\_host \$ \\",
        r"Offset for ty\$pe = \_other (against 5\% \$) [$\mathrm{\%}$] &",
        r"Slope [$\mathrm{\%}$ / US\$] &",
        r"Spread of intercepts (by ho\$t)",
        r"\_a\$: intercept at pivot",
        r"Fit: cost\_\$ against tax\_\%\_\$. Reference: ty\$pe = 5\% \$.",
        r"Pivot: tax\_\%\_\$ = 0.5 US\$.",
    ):
        assert part in text
    assert text.isascii()


def test_tables_and_every_symbol_compile_with_no_package(fits, tmp_path):
    texts = [SYMBOLS, f"${SYMBOLS}$", " ".join(TEXT)]
    table = lrgs.summary(fits, 0.5, groups=True).to_latex(columns=["unit", "note", "pivot"])
    log = compile_latex("\n\n".join([table, *map(as_latex, texts)]), tmp_path)
    assert all(as_latex(text).isascii() for text in texts) and "Missing character" not in log


def texts_of(fits):
    """Make every plot, and give the figures and all that is written on them."""
    axes = [plot(fits["by_host $"]) for plot in PLOTS] + [lrgs.plot_fit(fits["by kind $"])]
    axes.append(lrgs.plot_corner(fits["by kind $"], var_names="offset"))
    figures = [ax.figure for ax in axes]
    return figures, {text.get_text() for figure in figures for text in figure.findobj(Text)}


def test_names_stay_text_in_mathtext(fits):
    figures, texts = texts_of(fits)
    assert {"_other", r"5% \$", r"_a\$", HOSTS[1], r"tax_%_\$ [US\$]", "median, 68%"} <= texts
    assert any(text.startswith("offset\n" + r"[cost_\$, ty\$pe = _other]") for text in texts)
    for figure in figures:
        figure.draw_without_rendering()
    # The user's own legend has them too.
    assert len(figures[4].axes[0].legend().get_texts()) == len(KINDS)
    hidden = lrgs.plot_fit(fits["by kind $"], label="_nolegend_")
    assert hidden.get_legend() is None


@pytest.mark.parametrize("family", ["sans-serif", "serif"])
def test_mathtext_has_a_glyph_for_every_symbol(family):
    with plt.rc_context({"font.family": family}), warnings.catch_warnings(action="error"):
        figure = plt.figure()
        symbols = " ".join(MATHS)
        texts = [figure.text(0, 0, lettered(text)) for text in (symbols, f"${symbols} % & #$")]
        assert all(text.get_window_extent().width > 5 * len(MATHS) for text in texts)


def test_all_text_is_escaped_for_usetex(fits):
    with plt.rc_context({"text.usetex": True}):
        texts = texts_of(fits)[1]
    assert {r"\_other", r"median, 68\%", r"H$\alpha$ \& M${}_{\odot}$", r"\r{A} \#3"} <= texts
    for text in texts:
        assert text.isascii() and text.count("%") == text.count(r"\%"), text


@pytest.mark.skipif(not (shutil.which("latex") and shutil.which("dvipng")), reason="needs TeX")
def test_a_real_tex_sets_all_text_of_the_figures(fits):
    with plt.rc_context({"text.usetex": True}):
        # As one line, since each text takes a run of TeX.
        line = " ".join([*sorted(texts_of(fits)[1]), lettered(SYMBOLS)]).replace("\n", " ")
        text = plt.figure().text(0, 0.5, line, size="small")
        text.figure.savefig(io.BytesIO())
        assert text.get_window_extent().width > 1000
