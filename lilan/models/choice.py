"""Choose the estimator that a job's baseline names."""

from lilan.models.closed_form import ClosedFormEstimator
from lilan.models.estimator import Estimator, FitContext
from lilan.models.gaussian_process import GaussianProcessEstimator
from lilan.models.network import DistilledNetworkEstimator, NetworkEstimator
from lilan.models.polynomial import PolynomialEstimator
from lilan.nets.architecture import GAUSSIAN_PROCESS, POLYNOMIAL
from lilan.transforms.training_data import TrainingData, TransformedData


def choose_estimator(data: TrainingData, context: FitContext) -> Estimator:
    """Return the estimator of the model that the settings name, for these training data."""
    baseline = context.config.baseline
    if baseline.network == GAUSSIAN_PROCESS:
        return GaussianProcessEstimator(data, context)
    if baseline.network == POLYNOMIAL:
        return PolynomialEstimator(data, context)
    if baseline.is_fitted_directly:
        return ClosedFormEstimator(data, context)
    if isinstance(data, TransformedData):
        return DistilledNetworkEstimator(data, context)
    return NetworkEstimator(data.setup(context.config), context)
