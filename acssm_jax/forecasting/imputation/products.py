"""Products of the best partners and the best known input, which describe curved relations."""

import itertools

import numpy as np
from jaxtyping import Float

MOST_INPUTS, MOST_PARTNERS, DEGREE = 1, 3, 3
# In standard deviations. Products level off here, so that they cannot run away.
LARGEST_FACTOR = 4.0


def terms(inputs: int, partners: int) -> list[tuple[int, ...]]:
    """The factors of each product. The terms for fewer partners are the first of those for more."""
    factors = range(min(inputs, MOST_INPUTS) + min(partners, MOST_PARTNERS))
    by_degree = (itertools.combinations_with_replacement(factors, 1 + k) for k in range(DEGREE))
    return sorted(itertools.chain(*by_degree), key=max)


def of(
    inputs: Float[np.ndarray, "cell point input"], partners: Float[np.ndarray, "cell point partner"]
) -> Float[np.ndarray, "cell point product"]:
    """The products, in the order of `terms`."""
    factors = np.concatenate([inputs[..., :MOST_INPUTS], partners[..., :MOST_PARTNERS]], axis=-1)
    factors = np.moveaxis(factors.clip(-LARGEST_FACTOR, LARGEST_FACTOR), -1, 0).copy()
    wanted = terms(inputs.shape[-1], partners.shape[-1])
    result = np.empty((len(wanted), *factors.shape[1:]))
    lower: dict[tuple[int, ...], np.ndarray | float] = {(): 1.0}
    for term, product in zip(wanted, result, strict=True):
        lower[term] = np.multiply(lower[term[:-1]], factors[term[-1]], out=product)
    return np.moveaxis(result, 0, -1)
