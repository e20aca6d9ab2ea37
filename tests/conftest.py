import matplotlib
import matplotlib.pyplot as plt
import pytest

matplotlib.use("Agg")
# So that a failed assertion in a helper shows its values.
pytest.register_assert_rewrite("support")


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="also run the tests marked slow")


def pytest_collection_modifyitems(config, items):
    # With -m, the expression alone decides.
    if not config.getoption("--all") and not config.getoption("-m"):
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
