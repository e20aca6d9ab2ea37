from typing import Any

from pymc_lrgs.inputs.columns import read_variables  # noqa: F401  # TEMPORARY
from pymc_lrgs.inputs.objects import read_objects  # noqa: F401  # TEMPORARY


def assemble(x: Any, y: Any, **options: Any) -> Any:  # TEMPORARY
    import sys
    from unittest.mock import patch

    module = sys.modules["pymc_lrgs.model"]
    with patch.multiple(
        module,
        _completed=lambda spec: spec,
        build_regression=lambda spec, name: spec,
        _warn=lambda spec: None,
    ):
        return module.model(x, y, **options)
