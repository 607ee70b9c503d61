"""Frozen, validated descriptions of models and designs. No numerics."""

from aggdesign.study.design.arm import Arm
from aggdesign.study.design.covariates.distributions import CovariateDistribution
from aggdesign.study.design.dose import Dose
from aggdesign.study.model.model import Model
from aggdesign.study.model.output import Output
from aggdesign.study.model.parameter import Covariance, Parameter
from aggdesign.study.settings.data_mapping import DataMapping
from aggdesign.study.settings.generator import Generator
from aggdesign.study.settings.optimize import Optimize
from aggdesign.study.study import Study

__all__ = [
    "Arm",
    "Covariance",
    "CovariateDistribution",
    "DataMapping",
    "Dose",
    "Generator",
    "Model",
    "Optimize",
    "Output",
    "Parameter",
    "Study",
]
