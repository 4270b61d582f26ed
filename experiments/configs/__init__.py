"""One config file for each data set."""

import pkgutil

# As in the package above, a project's own experiments/configs/ stays importable.
__path__ = pkgutil.extend_path(__path__, __name__)
