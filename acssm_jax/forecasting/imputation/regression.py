"""Stage 4: explaining a smoother's error by the innovations of the regressors and the partners.

There are three steps, each on what the one before left over. The regressors enter by ridge
regression. The partners enter by Gaussian conditioning, so that where one is missing the others
take up its part. Their products enter by ridge regression again, where the partners are observed.
Each smoother is corrected so, and the two results are mixed.
"""

from collections.abc import Sequence
from typing import Final, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.forecasting.imputation.cokriging import NoisyColumns, condition, fit_covariances
from acssm_jax.forecasting.imputation.covariates import CellTimes, Regressors
from acssm_jax.forecasting.imputation.features import (
    BROAD,
    KRIGING,
    SMOOTHERS,
    CellFeatures,
    product_terms,
)
from acssm_jax.forecasting.imputation.kriging import Variogram
from acssm_jax.forecasting.imputation.settings import ImputerSettings
from acssm_jax.stats.ridge import RowWeights, cross_validated_ridge

# The situations of a cell: its closest partners are clear or not, and it is near an end or not.
SITUATIONS: Final = 4
# With fewer distinct cells than this there are no products.
FEWEST_FOR_PRODUCTS = 100


class Regression(NamedTuple):
    """One variable's coefficients for one smoother. A `column` is the variable or a partner."""

    regressors: Float[np.ndarray, "regressor column"]
    covariances: Float[np.ndarray, "2 column column"]
    products: Float[np.ndarray, "stage 1+product"]


class _Explained(NamedTuple):
    """The parts of a smoother's error that each step explains."""

    regressors: Float[np.ndarray, " cell"]
    partners: Float[np.ndarray, "cell partner"]
    products: Float[np.ndarray, " cell"]
    # The share of the variance that the partners leave.
    unexplained: Float[np.ndarray, " cell"]

    @property
    def total(self) -> Float[np.ndarray, " cell"]:
        return self.regressors + self.partners.sum(axis=1) + self.products


class CellEstimates(NamedTuple):
    """Cells of any variables, with what the network reads.

    Attributes:
        base: the mixture of the regressions. It is in the user's units, like the next five.
        scale: roughly the standard deviation of its error.
        kriged: kriging without a regression.
        repeated: a value that many neighbours share, or NaN.
        deviation: `scale` in the unit of the cell's features.
        terms: other estimates less the base, and the parts of a regression, over `scale`.
    """

    variable: Int[np.ndarray, " cell"]
    base: Float[np.ndarray, " cell"]
    scale: Float[np.ndarray, " cell"]
    line: Float[np.ndarray, " cell"]
    previous: Float[np.ndarray, " cell"]
    kriged: Float[np.ndarray, " cell"]
    repeated: Float[np.ndarray, " cell"]
    deviation: Float[np.ndarray, " cell"]
    distance: Float[np.ndarray, " cell"]
    two_sided: Bool[np.ndarray, " cell"]
    terms: Float[np.ndarray, "cell term"]
    features: Float[np.ndarray, "cell feature"]


class VariableModel(NamedTuple):
    """A variogram, a regression for each smoother, and the broad one's share in each situation."""

    variogram: Variogram
    mixture: Float[np.ndarray, " situation"]
    regressions: tuple[Regression, ...]

    @classmethod
    def fit(
        cls,
        variogram: Variogram,
        cells: CellFeatures,
        truth: Float[np.ndarray, " cell"],
        rows: RowWeights,
    ) -> Self:
        """Fit to masked cells, whose `truth` is in the terms of their features."""
        settings = variogram.settings
        fits = [_fit_regression(settings, cells, smoother, truth, rows) for smoother in SMOOTHERS]
        regressions, parts = zip(*fits, strict=True)
        kriging, broad = _corrected(cells, parts).T
        inputs, error = _situations(settings, cells) * (broad - kriging)[:, None], truth - kriging
        return cls(
            variogram, cross_validated_ridge(inputs, error, rows.robust_to(error)), regressions
        )

    @classmethod
    def kriging_alone(cls, variogram: Variogram, regressors: Regressors) -> Self:
        """The model of a variable of which no cell could be masked."""
        settings, partners = variogram.settings, regressors.choice.partners.shape[1]
        count = regressors.at(CellTimes.at_rows(regressors.panel, np.arange(0))).shape[1]
        products = len(product_terms(settings, regressors.covariates, partners))
        nothing = Regression(
            np.zeros((count, 1 + partners)),
            np.array([np.eye(1 + partners)] * 2),
            np.zeros((len(settings.product_stages), 1 + products)),
        )
        return cls(variogram, np.zeros(SITUATIONS), (nothing,) * len(SMOOTHERS))

    def estimates(self, variable: int, variables: int, cells: CellFeatures) -> CellEstimates:
        """Apply the model to cells of its variable, which is one of so many."""
        settings = self.variogram.settings
        parts = [_explain(settings, self.regressions[each], cells, each) for each in SMOOTHERS]
        main, corrected = parts[KRIGING], _corrected(cells, parts)
        share = (_situations(settings, cells) @ self.mixture).clip(0, 1)
        base = (1 - share) * corrected[:, KRIGING] + share * corrected[:, BROAD]
        deviation = cells.deviation * np.sqrt(main.unexplained).clip(settings.least_deviation)

        line = np.zeros_like(base)
        others = np.column_stack([line, cells.smoothed, corrected, cells.simple]) - base[:, None]
        terms = np.column_stack([others, main.regressors, main.products, main.partners])
        terms = (terms / deviation[:, None]).clip(-settings.largest_term, settings.largest_term)
        features = [
            np.arcsinh(terms),
            np.arcsinh(cells.partners[:, KRIGING] / cells.deviation[:, None]),
            np.log(main.unexplained),
            share,
            cells.revealed,
            cells.covariates,
            cells.description,
            np.tile(_code(variable, variables, settings.code_size), (len(base), 1)),
        ]
        return CellEstimates(
            variable=np.full(len(base), variable),
            base=cells.line + cells.unit * base,
            scale=cells.unit * deviation,
            line=cells.line,
            previous=cells.previous,
            kriged=cells.line + cells.unit * cells.smoothed[:, KRIGING],
            repeated=cells.repeated,
            deviation=deviation,
            distance=cells.distance,
            two_sided=cells.two_sided,
            terms=rounded(settings, terms),
            features=rounded(settings, np.column_stack(features)),
        )


def rounded(settings: ImputerSettings, values: np.ndarray) -> np.ndarray:
    """Numbers as the network reads them."""
    return (np.round(values / settings.resolution) * settings.resolution).astype(np.float32)


def _code(variable: int, variables: int, size: int) -> Float[np.ndarray, " code"]:
    """One-hot where that fits the `size`, and else cosines that differ between variables."""
    if variables <= size:
        return np.eye(variables)[variable]
    return np.cos(variable * np.arange(1.0, size + 1) ** 1.5)


def _corrected(
    cells: CellFeatures, parts: Sequence[_Explained]
) -> Float[np.ndarray, "cell smoother"]:
    return cells.smoothed + np.column_stack([part.total for part in parts])


def _clarity(cells: CellFeatures, smoother: int, partners: int) -> Float[np.ndarray, " cell"]:
    """1 where the first few `partners` are observed at the cell and its neighbours, down to 0."""
    clear = cells.revealed[:, :partners] / (1 + cells.blur[:, smoother, :partners])
    return clear.prod(axis=1) ** 2


def _farness(settings: ImputerSettings, cells: CellFeatures) -> Float[np.ndarray, " cell"]:
    near, far = settings.near_and_far
    return np.log(cells.distance.clip(near, far) / near) / np.log(far / near)


def _situations(
    settings: ImputerSettings, cells: CellFeatures
) -> Float[np.ndarray, "cell situation"]:
    """How far each cell is in each situation. The shares add up to one."""
    clear = _clarity(cells, BROAD, settings.closest_partners)
    near = settings.half_near / (settings.half_near + cells.distance)
    return np.column_stack([a * b for a in (clear, 1 - clear) for b in (near, 1 - near)])


def _stage_inputs(
    settings: ImputerSettings,
    cells: CellFeatures,
    smoother: int,
    partners: int,
    so_far: Float[np.ndarray, " cell"],
) -> Float[np.ndarray, "cell 1+product"]:
    """What was explained so far and the products of a stage's partners, as those are clear."""
    present = min(partners, cells.revealed.shape[1])
    inputs = np.column_stack([so_far, cells.products[:, smoother]])
    inputs[:, 1 + len(product_terms(settings, cells.covariates.shape[1], present)) :] = 0
    return inputs * _clarity(cells, smoother, partners)[:, None]


def _explain(
    settings: ImputerSettings, regression: Regression, cells: CellFeatures, smoother: int
) -> _Explained:
    """Predict the error of one smoother."""
    expected = cells.regressors[:, smoother] @ regression.regressors
    surprise = cells.partners[:, smoother] - cells.revealed * expected[:, 1:]
    measured = NoisyColumns(surprise, cells.revealed, cells.blur[:, smoother])
    by_partner, unexplained = condition(regression.covariances, measured, _farness(settings, cells))
    total = linear = expected[:, 0] + by_partner.sum(axis=1)
    for partners, coefficients in zip(settings.product_stages, regression.products, strict=True):
        total = total + _stage_inputs(settings, cells, smoother, partners, total) @ coefficients
    return _Explained(expected[:, 0], by_partner, total - linear, unexplained)


def _fit_regression(
    settings: ImputerSettings,
    cells: CellFeatures,
    smoother: int,
    truth: Float[np.ndarray, " cell"],
    rows: RowWeights,
) -> tuple[Regression, _Explained]:
    """Fit to masked cells. Also return what the regression explains of them."""
    error = truth - cells.smoothed[:, smoother]
    rows = rows.robust_to(error)
    regressors = cells.regressors[:, smoother]
    measured = np.column_stack([error, cells.partners[:, smoother]])
    revealed = np.pad(cells.revealed, ((0, 0), (1, 0)), constant_values=1)
    blur = np.pad(cells.blur[:, smoother], ((0, 0), (1, 0)))
    linear = np.column_stack(
        [
            cross_validated_ridge(regressors, column, rows.times(share**2))
            for column, share in zip(measured.T, revealed.T, strict=True)
        ]
    )
    surprise = NoisyColumns(measured - revealed * (regressors @ linear), revealed, blur)
    covariances = fit_covariances(surprise, _farness(settings, cells), rows)

    curved = np.zeros((len(settings.product_stages), 1 + cells.products.shape[-1]))
    explained = _explain(settings, Regression(linear, covariances, curved), cells, smoother)
    if len(error) * rows.distinct_share >= FEWEST_FOR_PRODUCTS and cells.products.size:
        for stage, partners in enumerate(settings.product_stages):
            inputs = _stage_inputs(settings, cells, smoother, partners, explained.total)
            left = error - explained.total
            clear = rows.times(_clarity(cells, smoother, partners)).robust_to(left)
            curved[stage] = cross_validated_ridge(inputs, left, clear)
            # Products may take the place of what was explained so far, but may not amplify it.
            # That was fitted to the same cells, so more of it would only undo its shrinkage.
            if curved[stage, 0] > 0:
                curved[stage] = np.append(0, cross_validated_ridge(inputs[:, 1:], left, clear))
            explained = explained._replace(products=explained.products + inputs @ curved[stage])
    return Regression(linear, covariances, curved), explained
