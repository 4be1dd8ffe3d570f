"""Bundle methods for nonsmooth optimization in JAX."""

from ._methods.proximal_bundle import ProximalBundle
from ._minimize import minimize
from ._oracle.autodiff import value_and_subgrad
from ._oracle.supplied import oracle
from ._result import Result
from ._status import Status

__all__ = ["ProximalBundle", "Result", "Status", "minimize", "oracle", "value_and_subgrad"]
