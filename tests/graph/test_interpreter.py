"""The interpreter gives what NumPy gives for the same graph, and leaves little to compile."""

from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile import Mode
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import RewriteDatabaseQuery
from pytensor.link.vm import VMLinker
from support.features import describe, table_with
from support.graphs import run
from support.marks import slow_except

from pymc_lrgs.graph.interpreter import vectors
from pymc_lrgs.graph.interpreter.operation import Interpret
from pymc_lrgs.graph.interpreter.rewrite import marked
from pymc_lrgs.graph.tensors import static_shape

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # advice on these tiny tables

N = 21  # two blocks of lanes, and part of a third
ROUNDING = 1e-11  # the kernels' exp and log are good to 1e-14, and a sum may cancel
GROUP = np.random.default_rng(0).integers(0, 9, N)
MASK = np.arange(N) % 3 == 0


def in_python(*rewrites):
    """Give a mode that makes these rewrites and the interpreter's, and compiles nothing."""
    query = RewriteDatabaseQuery(include=[*rewrites, "lrgs_interpreter"])
    return Mode(VMLinker(use_cloop=False, c_thunks=False), query)


def n_stages(function):
    return sum(isinstance(node.op, Interpret) for node in function.maker.fgraph.apply_nodes)


def assert_close(found, expected):
    for one, other in zip(found, expected, strict=True):
        assert one.dtype == other.dtype and one.shape == other.shape
        np.testing.assert_allclose(one, other, rtol=ROUNDING, atol=ROUNDING)


def lengthened(x):
    """Mark a variable, behind enough nodes to be worth interpreting."""
    for _ in range(10):
        x = pt.sin(x) + 0.25
    return marked(x)


# Each is a function of a (3, N) array.
EXPRESSIONS = {
    "broadcasting": lambda a: a[:, None] * a[None, :2, :1] - a[0, 5],
    "masks": lambda a: a * MASK + a[::-1] * np.eye(3, N) + pt.where(MASK, 2.0, a),
    "sums": lambda a: a.sum(axis=0)[:3] * a.sum(axis=1) + a[:, :16].sum(),
    "a sum of copies": lambda a: pt.broadcast_to(a[:, :1], (3, N)).sum(axis=1),
    "two long axes": lambda a: (a[0, :, None] * a[1, :9]).sum(axis=0),
    "extremes": lambda a: a.max(axis=1) - a.min() + (a + 1)[:, :5].prod(axis=1),
    "cumulative sums": lambda a: a.cumsum(axis=1) * a.cumsum(axis=0),
    "diagonals": lambda a: pt.diag(a[0, :3]) @ a + pt.diagonal(a)[:, None],
    "a sum in logarithms": lambda a: pt.logsumexp(30 * a, axis=0),
    "softmax": lambda a: pt.special.softmax(a, axis=0) + pt.special.log_softmax(a, axis=1),
    "repeated indices": lambda a: a[:, :9][:, GROUP] * a + a[[0, 0, 2]],
    "increments": lambda a: pt.inc_subtensor(a[1, GROUP], a[2] ** 2),
    "replacements": lambda a: pt.set_subtensor(a[1:, 2:12], a[0, :10] * 3),
    "joins": lambda a: pt.exp(pt.concatenate([a[0], np.arange(4.0), pt.stack([a[1, 1], 2.0])])),
    "reshaping": lambda a: pt.exp(a.T.reshape((9, -1))) / a.shape[1],
    "logic": lambda a: pt.switch(((a > 1.1) | (a < 0.9)).all(axis=0), a[0], -a[1]),
    "a sum of booleans": lambda a: a * ((a > 0.5) + (a > 1.0)) * (a > 1.0).sum(),
    "bitwise logic": lambda a: a * ((9 * a).astype("int64") & 6),
    "a remainder": lambda a: a * (1 + (49 * (a < 9).sum(axis=0)) % 49 + 49 * (a < 9) // 49),
    "a node with no rule": lambda a: lengthened(pt.linalg.inv(a[:, :3] + np.eye(3))) * a[0, 0],
}


@pytest.mark.parametrize("name", slow_except(EXPRESSIONS, "masks", "sums", "repeated indices"))
def test_an_expression_and_its_gradient(name):
    x = pt.tensor("x", shape=(3, N))
    result = EXPRESSIONS[name](lengthened(x) + x / 4)
    outputs = [result, result > 1, pytensor.grad(pt.cos(result).sum(), x)]
    function = pytensor.function([x], outputs, mode=in_python())
    assert n_stages(function) >= (2 if name == "a node with no rule" else 1)
    value = np.random.default_rng(1).normal(size=(3, N))
    assert_close(function(value), run(outputs, {x: value}))


def random_point(model):
    rng = np.random.default_rng(0)
    point = {}
    for rv, u in model.rvs_to_values.items():
        if u in model.value_vars:
            shape = static_shape(rv) if None in u.type.shape else u.type.shape
            point[u] = rng.normal(0, 0.3, shape)
    return point


def density_and_gradient(model):
    logp = rewrite_pregrad(model.logp())
    return [logp, *pytensor.grad(logp, model.value_vars)]


# Between them, these have every part of a model.
MODELS = [
    ("one Gaussian",),
    ("several covariates", "several responses", "correlated errors", "a mixture"),
    ("outliers", "upper limits on y", "gaps in x"),
    ("pooled groups", "log y", "a fitted error scale"),
    ("a truncated process", "a sharp cut on y"),
    ("fitted shared sizes", "two limits in a row", "a uniform population"),
    ("a broken line", "two-sided y about a peak"),
]
BY_NAME = {describe(features): features for features in MODELS}


@pytest.mark.parametrize("name", slow_except(BY_NAME, "one Gaussian"))
def test_the_density_and_gradient_of_a_model(name):
    model = table_with(BY_NAME[name]).model()
    outputs = density_and_gradient(model)
    point = random_point(model)
    mode = in_python("ShapeOpt", "useless", "merge", "canonicalize", "stabilize")
    function = pytensor.function(list(point), outputs, mode=mode)
    assert n_stages(function) >= 1
    assert_close(function(*point.values()), run(outputs, point))


@pytest.fixture(scope="module")
def compiled():
    """Give a model, and the function that PyMC's NUTS calls, from PyTensor's default backend."""
    model = table_with(MODELS[1]).model()
    return model, model.logp_dlogp_function(ravel_inputs=True)._pytensor_function


@pytest.mark.slow
def test_nuts_has_one_operation_to_compile_and_its_gradient_is_right(compiled):
    model, function = compiled
    assert n_stages(function) == 1
    # Without the interpreter there are hundreds.
    assert len(function.maker.fgraph.apply_nodes) < 5 * len(model.value_vars)
    u = np.concatenate([value.ravel() for value in random_point(model).values()])
    gradient = function(u)[1].copy()
    step = 1e-5
    steps = step * np.eye(len(u))
    differences = [(float(function(u + h)[0]) - function(u - h)[0]) / (2 * step) for h in steps]
    np.testing.assert_allclose(gradient, differences, rtol=1e-6, atol=1e-6)


@pytest.mark.slow
def test_a_wild_proposal_is_rejected_without_an_error(compiled):
    model, function = compiled
    size = sum(value.size for value in random_point(model).values())
    for u in (800.0, -800.0, np.inf, np.nan):
        assert not np.isfinite(function(np.full(size, u))[0])


@pytest.mark.slow
def test_copies_for_other_processes_and_threads_agree(compiled):
    model, function = compiled
    size = sum(value.size for value in random_point(model).values())
    points = np.random.default_rng(0).normal(0, 0.3, (2, 200, size))
    expected = [[float(function(u)[0]) for u in chain] for chain in points]
    copies = [cloudpickle.loads(cloudpickle.dumps(function)) for _ in points]
    with ThreadPoolExecutor(2) as pool:
        found = pool.map(lambda copy, chain: [float(copy(u)[0]) for u in chain], copies, points)
    assert list(found) == expected


@pytest.mark.slow
def test_second_derivatives():
    model = table_with(MODELS[0]).model()
    point = random_point(model)
    u = model.rvs_to_values[model["slope"]]
    gradient = pytensor.grad(model.logp(), u).sum()
    outputs = [gradient, pytensor.grad(gradient, u).sum()]
    function = pytensor.function(list(point), outputs, mode=in_python())
    assert n_stages(function) == 1
    below, at, above = (function(*(point | {u: point[u] + h}).values()) for h in (-1e-5, 0, 1e-5))
    assert at[1] == pytest.approx((above[0] - below[0]) / 2e-5, rel=1e-6)


def test_new_data_reach_an_interpreted_graph():
    data = pytensor.shared(np.ones(3), shape=(3,))
    any_length = pytensor.shared(np.ones(2))
    x = pt.tensor("x", shape=(3,))
    outputs = [lengthened(x * data).sum() * any_length]
    function = pytensor.function([x], outputs, mode=in_python())
    assert n_stages(function) == 1
    data.set_value(np.arange(3.0))
    any_length.set_value(np.arange(5.0))
    assert_close(function(np.ones(3)), run(outputs, {x: np.ones(3)}))


@pytest.mark.slow
def test_a_maximum_is_found_again_across_stages():
    # Lengths that are not known split this graph into stages, one of which is very short.
    t = np.linspace(0.1, 1, 10)
    with table_with(("one Gaussian",)).model() as model:
        model.add_coord("k", range(3))
        pm.Normal("other", dims="k")
        a = pm.Normal("a")
        pm.Normal("by_max", pt.exp(a * t).max() * pm.Data("factor", t), observed=t)
    gradient = model.compile_dlogp()
    start = model.initial_point()
    for a in np.linspace(0.1, 0.9, 9):
        expected = -a + ((t - np.exp(a) * t) * np.exp(a) * t).sum()
        assert gradient(start | {"a": np.array(a)})[-1] == pytest.approx(expected, rel=ROUNDING)


@pytest.mark.slow
def test_a_users_wrapped_graph_stays_stable():
    z = pt.dscalar()
    softplus = OpFromGraph([z], [pt.log(1 + pt.exp(z))])
    x = pt.dscalar()
    function = pytensor.function([x], [softplus(x), lengthened(x)])
    assert n_stages(function) == 1
    assert function(800.0)[0] == 800


def test_a_check_of_a_parameter_still_acts():
    x = pt.tensor("x", shape=(3,))
    logp = pm.logp(pm.Normal.dist(0, lengthened(x) * x), 0.5)
    function = pytensor.function([x], logp, mode=in_python())
    assert n_stages(function) >= 1
    with pytest.raises(pm.logprob.utils.ParameterValueError):
        function(-np.ones(3))


def test_an_input_of_the_wrong_size_is_refused():
    x = pt.tensor("x", shape=(N,))
    function = pytensor.function([x], lengthened(x), mode=in_python())
    (node,) = (node for node in function.maker.fgraph.apply_nodes if isinstance(node.op, Interpret))
    words, constants, _ = node.inputs
    with pytest.raises(ValueError, match="shape"):
        node.op.perform(node, [words.data, constants.data, np.ones(N - 1)], [[None]])


def test_other_graphs_and_large_ones_are_left_to_pytensor(monkeypatch):
    x = pt.tensor("x", shape=(N,))
    output = lengthened(x)
    unmarked = output.owner.inputs[0]
    assert n_stages(pytensor.function([x], output, mode=in_python())) == 1
    assert n_stages(pytensor.function([x], unmarked, mode=in_python())) == 0
    monkeypatch.setattr(vectors, "_MOST_ENTRIES", 5 * N)
    function = pytensor.function([x], [output], mode=in_python())
    assert n_stages(function) == 0
    assert_close(function(np.ones(N)), run([output], {x: np.ones(N)}))
