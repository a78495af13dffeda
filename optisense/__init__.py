"""OptiSense: where to put sensors, how many, and how good they must be."""

from typing import TYPE_CHECKING, Any

from . import examples
from ._version import __version__ as __version__
from .criteria.base import Criterion
from .criteria.determinant import DOptimality
from .criteria.gaussian import Entropy, InformationGain, MutualInformation, PosteriorVariance
from .criteria.kalman import KalmanTrace
from .criteria.layout import LayoutCriterion
from .criteria.minimax import EOptimality, MVOptimality
from .criteria.modal import ModalAssurance
from .criteria.variance import AOptimality
from .design import Design
from .economics import compare_grades, fewest_sensors, matching_noise
from .errors import InvalidInputError, OptiSenseError
from .estimation import simulate
from .fields.field import GaussianField
from .gaussian.kernels import Matern
from .io.fields.snapshots import read_snapshots
from .io.models.matrices import read_system
from .io.models.structures import read_structure
from .io.results.store import load
from .io.siting.sites import read_sites
from .outcome import Outcome
from .problem import Problem
from .selectors.actuators import select_actuators
from .selectors.auto import Auto, select
from .selectors.base import Selector
from .selectors.branch_and_bound import BranchAndBound
from .selectors.exchange import Exchange
from .selectors.exhaustive import Exhaustive
from .selectors.greedy import GradientGreedy, Greedy
from .selectors.newton import Newton
from .selectors.random import RandomSelector
from .selectors.refine import refine
from .selectors.sdp import SDP
from .selectors.simplicial import SimplicialDecomposition
from .selectors.swap import Swap
from .selectors.wynn_fedorov import WynnFedorov
from .sensors.base import SensorModel
from .sensors.cells import CellSensors
from .sensors.mobile import MobileSensors, Vehicle
from .sensors.patch import PatchSensors
from .sensors.points import PointSensors
from .sensors.scanning import ScanningSensors
from .sensors.vector import VectorSensors
from .spaces.constraints import (
    Budget,
    Constraint,
    Exclude,
    LinearConstraint,
    MinDistance,
    RegionLimit,
    Require,
)
from .study import Study
from .systems.base import System
from .systems.lti import LTISystem
from .systems.parametric import ParametricModel
from .systems.pde import AdvectionDiffusion, HeatPlate
from .systems.pod import PODROM
from .systems.random import RandomLTI
from .systems.regression import Regression
from .systems.scenarios import Scenarios
from .systems.structure import SecondOrderSystem

if TYPE_CHECKING:
    from .estimation.reconstructor import SparseReconstructor

__all__ = [
    "PODROM",
    "SDP",
    "AOptimality",
    "AdvectionDiffusion",
    "Auto",
    "BranchAndBound",
    "Budget",
    "CellSensors",
    "Constraint",
    "Criterion",
    "DOptimality",
    "Design",
    "EOptimality",
    "Entropy",
    "Exchange",
    "Exclude",
    "Exhaustive",
    "GaussianField",
    "GradientGreedy",
    "Greedy",
    "HeatPlate",
    "InformationGain",
    "InvalidInputError",
    "KalmanTrace",
    "LTISystem",
    "LayoutCriterion",
    "LinearConstraint",
    "MVOptimality",
    "Matern",
    "MinDistance",
    "MobileSensors",
    "ModalAssurance",
    "MutualInformation",
    "Newton",
    "OptiSenseError",
    "Outcome",
    "ParametricModel",
    "PatchSensors",
    "PointSensors",
    "PosteriorVariance",
    "Problem",
    "RandomLTI",
    "RandomSelector",
    "RegionLimit",
    "Regression",
    "Require",
    "ScanningSensors",
    "Scenarios",
    "SecondOrderSystem",
    "Selector",
    "SensorModel",
    "SimplicialDecomposition",
    "SparseReconstructor",
    "Study",
    "Swap",
    "System",
    "VectorSensors",
    "Vehicle",
    "WynnFedorov",
    "compare_grades",
    "examples",
    "fewest_sensors",
    "load",
    "matching_noise",
    "read_sites",
    "read_snapshots",
    "read_structure",
    "read_system",
    "refine",
    "select",
    "select_actuators",
    "simulate",
]


def __getattr__(name: str) -> Any:
    """Import what is slow to import on first use."""
    if name == "SparseReconstructor":
        from .estimation.reconstructor import SparseReconstructor

        return SparseReconstructor
    if name == "testing":
        from importlib import import_module

        return import_module(".testing", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
