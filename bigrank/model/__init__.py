"""The fitted result, and what users do with it."""

from bigrank.model.describe import describe_model
from bigrank.model.format import load, write_model
from bigrank.model.model import Model
from bigrank.model.posterior import Beliefs, Posterior
from bigrank.model.status import Status

__all__ = ["Beliefs", "Model", "Posterior", "Status", "describe_model", "load", "write_model"]
