"""The quantile levels at which every model states a prediction. Importing them loads no JAX."""

from statistics import NormalDist

import numpy as np

LEVELS = np.array([0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99], np.float32)
NORMAL_SCORES = np.array([NormalDist().inv_cdf(float(level)) for level in LEVELS], np.float32)
