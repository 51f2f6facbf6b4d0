from spatial_core.cluster.workers import Workers
from spatial_core.engines.interface import Fit, FitOptions


def with_robust_errors(fit: Fit, options: FitOptions, workers: Workers) -> Fit:
    return fit
