"""The machinery that kernels are written in."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import special as scipy_special
from scipy import stats
from support import HERE, SIGMAS

from pymc_lrgs.jit import cache, linalg, random, special
from pymc_lrgs.jit.compiler import Kernel, kernel
from pymc_lrgs.jit.lanes import WIDTH, total, where
from pymc_lrgs.jit.pointers import LaneMatrix, Matrices, Matrix, Vector, Writes, flat, lane_array
from pymc_lrgs.jit.records import Action, Fixed, Reads, Record

FACTOR = 2.0


class Table(Record):
    x: LaneMatrix
    values: Vector
    matrices: Matrices
    matrix: Matrix
    number: float


@kernel
def functions(t: Writes[Table]) -> None:
    for b in range(len(t.x)):
        row, x = t.x[b], t.x[b, 0]
        row[1], row[2] = special.exp(x), special.log(abs(x))
        row[3], row[4] = special.normal_cdf(x), special.log_normal_cdf(x)
        row[5] = special.normal_quantile_below(x, 0.3)
        t.number += total(where(x > 0.0, x, 0.0))


def test_special_functions_match_scipy():
    t = Table(x=lane_array(50, 6))
    x = t.x[:, 0] = np.linspace(-30, 30, 50 * WIDTH).reshape(50, WIDTH)
    functions.bind(t)()
    log_cdf = scipy_special.log_ndtr(x)
    below = scipy_special.ndtri_exp(log_cdf + np.log(0.3))
    for row, expected in enumerate([np.exp(x), np.log(abs(x)), np.exp(log_cdf), log_cdf, below], 1):
        np.testing.assert_allclose(t.x[:, row], expected, rtol=1e-11, atol=1e-13)
    assert t.number == pytest.approx(x[x > 0].sum())


@kernel
def inverse(t: Writes[Table]) -> float:
    return linalg.invert(t.matrix, t.matrix, len(t.matrix))


def test_inversion_matches_numpy():
    matrix = stats.wishart.rvs(7, np.eye(5), random_state=0)
    t = Table(matrix=matrix.copy())
    assert inverse.bind(t)() == pytest.approx(np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(t.matrix, np.linalg.inv(matrix))


@kernel
def draws(rng: Writes[random.Stream], t: Writes[Table]) -> None:
    for i in range(len(t.x)):
        t.x[i, 0], t.x[i, 1] = random.uniform_lanes(rng), random.normal_lanes(rng)
        one = flat(t.x[i])
        for j in range(2 * WIDTH, 3 * WIDTH):
            one[j], one[j + WIDTH] = random.uniform(rng), random.normal(rng)
            one[j + 2 * WIDTH], one[j + 3 * WIDTH] = random.gamma(rng, 0.4), random.beta(rng, 3, 2)
        linalg.draw_inverse_wishart(rng, t.matrices[i], 5.0, 2)


def test_random_draws_have_their_distributions():
    generator, scale = np.random.default_rng(0), np.array([[2.0, 1], [1, 3]])
    t = Table(x=lane_array(10_000, 6), matrices=np.tile(scale, (10_000, 1, 1)))
    draws.bind(random.stream(generator), t)()
    laws = [stats.uniform, stats.norm] * 2 + [stats.gamma(0.4), stats.beta(3, 2)]
    uniforms = [law.cdf(t.x[:, row]).ravel() for row, law in enumerate(laws)]
    uniforms.append(stats.chi2.cdf(np.einsum("nij,ij->n", np.linalg.inv(t.matrices), scale), 10))
    for u in uniforms:
        assert stats.kstest(u, "uniform").pvalue > 2 * stats.norm.sf(SIGMAS)
        for lag in (1, WIDTH):
            assert abs(np.corrcoef(u[lag:], u[:-lag])[0, 1]) < SIGMAS / np.sqrt(len(u))


def test_each_lane_is_numpys_sfc64():
    rng, t = random.stream(np.random.default_rng(0)), Table(x=lane_array(1, 6))
    generator = np.random.SFC64()
    generator.state = generator.state | {"state": {"state": rng.state.view(np.uint64)[:, 3].copy()}}
    uniforms.bind(rng, t)()
    np.testing.assert_allclose(
        1 - t.x[0, :, 3], np.random.Generator(generator).random(6), atol=3e-16
    )


@kernel
def uniforms(rng: Writes[random.Stream], t: Writes[Table]) -> None:
    for i in range(6):
        t.x[0, i] = random.uniform_lanes(rng)


class Sized(Record):
    size: Fixed


@kernel
def size_of(record: Sized) -> int:
    return record.size


def test_a_fixed_field_is_compiled_for_each_value():
    assert [size_of.bind(Sized(size=size))() for size in (2, 3, 2)] == [2, 3, 2]


class Holder(Record):
    sized: Sized
    table: Reads[Table]


@kernel
def size_within(holder: Holder) -> int:
    return holder.sized.size


@kernel
def sizes(first: Sized, second: Sized, holder: Holder) -> int:
    return first.size + second.size + holder.sized.size


def test_a_fixed_field_is_found_in_a_record_within_a_record():
    assert [size_within.bind(Holder(sized=Sized(size=size)))() for size in (2, 3)] == [2, 3]


@pytest.mark.parametrize("second, held", [(3, 2), (2, 3)])
def test_records_that_disagree_on_a_fixed_field_are_refused(second, held):
    with pytest.raises(ValueError, match=r"Sized\.size is 3, but another .* has size = 2"):
        sizes.bind(Sized(size=2), Sized(size=second), Holder(sized=Sized(size=held)))


def test_a_field_that_is_only_read_stays_so_in_a_writable_record():
    def sets_what_it_reads(holder: Writes[Holder]) -> None:
        holder.table.number = 1.0

    with pytest.raises(Exception, match=r"Table\.number is read-only here"):
        kernel(sets_what_it_reads).bind(Holder(table=Table()))


def scaled(t: Table, index: int) -> float:
    spare = linalg.stack_vector(1)
    spare[0] = FACTOR * t.values[index]
    return spare[0]


@kernel
def plus(first: Action, amount: float) -> float:
    return first() + amount


def test_callbacks_nest_and_check_their_types():
    t = Table(values=np.arange(3.0))
    assert plus.bind(kernel(scaled).bind(t, 2))(0.5) == 4.5
    with pytest.raises(TypeError, match="Expected Callback"):
        plus.bind(kernel(scaled).bind(t))
    with pytest.raises(TypeError, match="C-ordered float64"):
        t.values = np.arange(3)


def sets_an_entry(t: Table) -> None:
    t.values[0] = 1.0


def sets_a_field(t: Table) -> None:
    t.number = 1.0


def passes_it_on(t: Table) -> float:
    return inverse(t)


@pytest.mark.parametrize("function", [sets_an_entry, sets_a_field, passes_it_on])
def test_a_kernel_cannot_write_what_its_signature_only_reads(function):
    with pytest.raises(Exception, match="read-only"):
        kernel(function).bind(Table())


def test_the_cache_notices_a_changed_constant(monkeypatch):
    t = Table(values=np.ones(1))
    assert kernel(scaled).bind(t)(0) == 2
    monkeypatch.setitem(globals(), "FACTOR", 3.0)
    assert kernel(scaled).bind(t)(0) == 3
    monkeypatch.setattr(Kernel, "_compile", None)
    assert kernel(scaled).bind(t)(0) == 3


@pytest.mark.parametrize("spare", [True, False])
def test_a_folder_that_cannot_be_written_is_passed_over(spare, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(cache, "folders", lambda: [tmp_path / "file" / "a"] + [tmp_path] * spare)
    monkeypatch.setitem(globals(), "FACTOR", 5.0 + spare)
    assert kernel(scaled).bind(Table(values=np.ones(1)))(0) == 5 + spare
    assert len(list(tmp_path.glob("*.code"))) == spare


@pytest.mark.slow
@pytest.mark.parametrize(
    ("switch", "message"),
    [
        ("PYMC_LRGS_CHECK_BOUNDS", "IndexError: An index is out of bounds in the kernel scaled"),
        ("NUMBA_DISABLE_JIT", "RuntimeError: The Gibbs sampler is compiled by Numba"),
    ],
)
def test_switches(switch, message):
    code = "from test_simd import *; kernel(scaled).bind(Table(values=np.ones(3)))(3)"
    environment = os.environ | {switch: "1", "PYTHONPATH": f"{HERE}{os.pathsep}{HERE.parent}"}
    run = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )
    assert message in run.stderr
