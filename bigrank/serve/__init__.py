"""What users do with a model: predict, evaluate, recommend, compare columns and fold in."""

from bigrank.serve.describe import describe_model
from bigrank.serve.model import Model, load

__all__ = ["Model", "describe_model", "load"]
