"""Networks that predict the effective stiffness, and the datasets and training behind them."""

from jaxhom.surrogate.data.dataset import Dataset, generate, load_dataset
from jaxhom.surrogate.data.sampling import Family, Ranges
from jaxhom.surrogate.evaluation import evaluate
from jaxhom.surrogate.model import Model, load, untrained
from jaxhom.surrogate.prediction import Prediction, predict
from jaxhom.surrogate.settings import Settings
from jaxhom.surrogate.training.fitting import train
from jaxhom.surrogate.training.tuning import search

__all__ = [
    "Dataset",
    "Family",
    "Model",
    "Prediction",
    "Ranges",
    "Settings",
    "evaluate",
    "generate",
    "load",
    "load_dataset",
    "predict",
    "search",
    "train",
    "untrained",
]
