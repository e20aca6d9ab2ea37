"""Tables that are easily misread, and the warnings that they get."""

import pymc_lrgs as lrgs
from support.fitting import stated_spec
from validation import catalogues


def messages(arguments):
    """Give the warnings without building a graph."""
    spec = stated_spec(**arguments)
    return [message for part in spec.parts for message in part.warnings(spec)]


def as_plain(catalogue):
    def simulate(rng, **options):
        data = catalogue(rng, **options)[0]
        return {k: v.err if isinstance(v, lrgs.Proportional) else v for k, v in data.items()}

    return simulate


counts = as_plain(catalogues.counts_in_y)
share = as_plain(catalogues.share_of_y)
