"""The machinery that kernels are written in."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import special as scipy_special
from scipy import stats
from support.monte_carlo import SIGMAS
from support.paths import ROOT, TESTS

from pymc_lrgs.jit import cache, linalg, random, special
from pymc_lrgs.jit.compiler import Kernel, kernel
from pymc_lrgs.jit.lanes import WIDTH, total, where
from pymc_lrgs.jit.pointers import LaneMatrix, Matrices, Matrix, Vector, Writes, flat, lane_array
from pymc_lrgs.jit.records import Action, Fixed, Reads, Record

FACTOR = 2.0


class Arrays(Record):
    """The inputs and outputs of the kernels here."""

    x: LaneMatrix
    values: Vector
    matrices: Matrices
    matrix: Matrix
    number: float


@kernel
def functions(arrays: Writes[Arrays]) -> None:
    for b in range(len(arrays.x)):
        row = arrays.x[b]
        x = row[0]
        row[1] = special.exp(x)
        row[2] = special.log(abs(x))
        row[3] = special.normal_cdf(x)
        row[4] = special.log_normal_cdf(x)
        row[5] = special.normal_quantile_below(x, 0.3)
        arrays.number += total(where(x > 0.0, x, 0.0))


def test_special_functions_match_scipy():
    arrays = Arrays(x=lane_array(50, 6))
    x = arrays.x[:, 0] = np.linspace(-30, 30, 50 * WIDTH).reshape(50, WIDTH)
    functions.bind(arrays)()
    log_cdf = scipy_special.log_ndtr(x)
    below = scipy_special.ndtri_exp(log_cdf + np.log(0.3))
    for row, expected in enumerate([np.exp(x), np.log(abs(x)), np.exp(log_cdf), log_cdf, below], 1):
        np.testing.assert_allclose(arrays.x[:, row], expected, rtol=1e-11, atol=1e-13)
    assert arrays.number == pytest.approx(x[x > 0].sum())


@kernel
def inverse(arrays: Writes[Arrays]) -> float:
    return linalg.invert(arrays.matrix, arrays.matrix, len(arrays.matrix))


def test_inversion_matches_numpy():
    matrix = stats.wishart.rvs(7, np.eye(5), random_state=0)
    arrays = Arrays(matrix=matrix.copy())
    assert inverse.bind(arrays)() == pytest.approx(np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(arrays.matrix, np.linalg.inv(matrix))


@kernel
def draws(rng: Writes[random.Stream], arrays: Writes[Arrays]) -> None:
    for i in range(len(arrays.x)):
        arrays.x[i, 0] = random.uniform_lanes(rng)
        arrays.x[i, 1] = random.normal_lanes(rng)
        numbers = flat(arrays.x[i])
        for k in range(WIDTH):
            numbers[2 * WIDTH + k] = random.uniform(rng)
            numbers[3 * WIDTH + k] = random.normal(rng)
            numbers[4 * WIDTH + k] = random.gamma(rng, 0.4)
            numbers[5 * WIDTH + k] = random.beta(rng, 3, 2)
        linalg.draw_inverse_wishart(rng, arrays.matrices[i], 5.0, 2)


def test_random_draws_have_their_distributions():
    generator = np.random.default_rng(0)
    scale = np.array([[2.0, 1], [1, 3]])
    arrays = Arrays(x=lane_array(10_000, 6), matrices=np.tile(scale, (10_000, 1, 1)))
    draws.bind(random.stream(generator), arrays)()
    laws = [stats.uniform, stats.norm] * 2 + [stats.gamma(0.4), stats.beta(3, 2)]
    uniforms = [law.cdf(arrays.x[:, row]).ravel() for row, law in enumerate(laws)]
    # If S ~ InverseWishart(scale, 5) in two dimensions, then trace(scale S^-1) ~ chi^2(10).
    traces = np.einsum("nij,ij->n", np.linalg.inv(arrays.matrices), scale)
    uniforms.append(stats.chi2.cdf(traces, 10))
    for u in uniforms:
        assert stats.kstest(u, "uniform").pvalue > 2 * stats.norm.sf(SIGMAS)
        for lag in (1, WIDTH):
            assert abs(np.corrcoef(u[lag:], u[:-lag])[0, 1]) < SIGMAS / np.sqrt(len(u))


def test_each_lane_is_numpys_sfc64():
    rng = random.stream(np.random.default_rng(0))
    arrays = Arrays(x=lane_array(1, 6))
    generator = np.random.SFC64()
    generator.state = generator.state | {"state": {"state": rng.state.view(np.uint64)[:, 3].copy()}}
    uniforms.bind(rng, arrays)()
    np.testing.assert_allclose(
        1 - arrays.x[0, :, 3], np.random.Generator(generator).random(6), atol=3e-16
    )


@kernel
def uniforms(rng: Writes[random.Stream], arrays: Writes[Arrays]) -> None:
    for i in range(6):
        arrays.x[0, i] = random.uniform_lanes(rng)


class Sized(Record):
    size: Fixed


@kernel
def size_of(record: Sized) -> int:
    return record.size


def test_a_fixed_field_is_compiled_for_each_value():
    assert [size_of.bind(Sized(size=size))() for size in (2, 3, 2)] == [2, 3, 2]


class Holder(Record):
    sized: Sized
    arrays: Reads[Arrays]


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
        holder.arrays.number = 1.0

    with pytest.raises(Exception, match=r"Arrays\.number is read-only here"):
        kernel(sets_what_it_reads).bind(Holder(arrays=Arrays()))


def scaled(arrays: Arrays, index: int) -> float:
    spare = linalg.stack_vector(1)
    spare[0] = FACTOR * arrays.values[index]
    return spare[0]


@kernel
def plus(first: Action, amount: float) -> float:
    return first() + amount


def test_callbacks_nest_and_check_their_types():
    arrays = Arrays(values=np.arange(3.0))
    assert plus.bind(kernel(scaled).bind(arrays, 2))(0.5) == 4.5
    with pytest.raises(TypeError, match="Expected Callback"):
        plus.bind(kernel(scaled).bind(arrays))
    with pytest.raises(TypeError, match="C-ordered float64"):
        arrays.values = np.arange(3)


def sets_an_entry(arrays: Arrays) -> None:
    arrays.values[0] = 1.0


def sets_a_field(arrays: Arrays) -> None:
    arrays.number = 1.0


def passes_it_on(arrays: Arrays) -> float:
    return inverse(arrays)


@pytest.mark.parametrize("function", [sets_an_entry, sets_a_field, passes_it_on])
def test_a_kernel_cannot_write_what_its_signature_only_reads(function):
    with pytest.raises(Exception, match="read-only"):
        kernel(function).bind(Arrays())


def test_the_cache_notices_a_changed_constant(monkeypatch):
    arrays = Arrays(values=np.ones(1))
    assert kernel(scaled).bind(arrays)(0) == 2
    monkeypatch.setitem(globals(), "FACTOR", 3.0)
    assert kernel(scaled).bind(arrays)(0) == 3
    monkeypatch.setattr(Kernel, "_compile", None)
    assert kernel(scaled).bind(arrays)(0) == 3


@pytest.mark.parametrize("spare", [True, False])
def test_a_folder_that_cannot_be_written_is_passed_over(spare, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    folders = [tmp_path / "file" / "a"]
    if spare:
        folders.append(tmp_path)
    monkeypatch.setattr(cache, "folders", lambda: folders)
    factor = 6.0 if spare else 5.0
    monkeypatch.setitem(globals(), "FACTOR", factor)
    assert kernel(scaled).bind(Arrays(values=np.ones(1)))(0) == factor
    assert len(list(tmp_path.glob("*.code"))) == (1 if spare else 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("switch", "message"),
    [
        ("PYMC_LRGS_CHECK_BOUNDS", "IndexError: An index is out of bounds in the kernel scaled"),
        ("NUMBA_DISABLE_JIT", "RuntimeError: The Gibbs sampler is compiled by Numba"),
    ],
)
def test_switches(switch, message):
    code = "from test_simd import *; kernel(scaled).bind(Arrays(values=np.ones(3)))(3)"
    folders = os.pathsep.join(map(str, [TESTS / "jit", TESTS, ROOT]))
    environment = os.environ | {switch: "1", "PYTHONPATH": folders}
    run = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )
    assert message in run.stderr
