"""Bundle methods for nonsmooth optimization in JAX."""

from . import plot, problems, regularizers
from ._constraints import LinearConstraint, NonlinearConstraint
from ._methods.analytic_center import AnalyticCenter
from ._methods.cutting_plane import CuttingPlane
from ._methods.ellipsoid import Ellipsoid
from ._methods.epsilon_descent import EpsilonDescent
from ._methods.generalized_bundle import GeneralizedBundle
from ._methods.interior_point import InteriorPoint
from ._methods.proximal_bundle import ProximalBundle
from ._methods.proximal_point import ProximalPoint
from ._methods.quasi_newton_proximal import QuasiNewtonProximal
from ._methods.r_algorithm import RAlgorithm
from ._methods.semismooth_newton import SemismoothNewton
from ._methods.subgradient import Subgradient
from ._methods.variable_metric import VariableMetricBundle
from ._minimax import minimax
from ._minimize import explain, minimize
from ._optax import as_optax, best_params
from ._oracle.autodiff import value_and_subgrad
from ._oracle.supplied import oracle
from ._prox import moreau_envelope, prox
from ._result import Result
from ._smoothing import smooth_abs, smooth_max
from ._status import Status

__all__ = [
    "AnalyticCenter",
    "CuttingPlane",
    "Ellipsoid",
    "EpsilonDescent",
    "GeneralizedBundle",
    "InteriorPoint",
    "LinearConstraint",
    "NonlinearConstraint",
    "ProximalBundle",
    "ProximalPoint",
    "QuasiNewtonProximal",
    "RAlgorithm",
    "Result",
    "SemismoothNewton",
    "Status",
    "Subgradient",
    "VariableMetricBundle",
    "as_optax",
    "best_params",
    "explain",
    "minimax",
    "minimize",
    "moreau_envelope",
    "oracle",
    "plot",
    "problems",
    "prox",
    "regularizers",
    "smooth_abs",
    "smooth_max",
    "value_and_subgrad",
]
