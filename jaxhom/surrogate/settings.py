"""The choice of network and how it is trained."""

from dataclasses import dataclass, replace
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Settings:
    """A network and its training. The defaults are those of the periodic network; `preset` gives the others'.

    Attributes:
        network: "periodic", "general", "alexnet" or "densenet".
        learning_rate, dropout, l2, units, filters, layers: the paper's six hyperparameters. `units` and `layers`
            size the dense head; `filters` is the width of the first convolution, or DenseNet's growth rate. In the
            general network `filters` and `layers` size the convolutions, `units` the layer that reads the materials,
            and `l2` is a weight decay.
        steps: updates of the whole network.
        head_steps: further updates of the head alone. The convolutions then run only once, so these take eight
            times the batch.
        batch: labels of each family in one update.
        interval: steps from one validation and checkpoint to the next.
        patience: stop after this many validations without a better error, and halve the learning rate after every
            third of that. With 0, it follows a cosine to zero instead.
        validation: the share of the geometries that is held out.
    """

    network: str = "periodic"
    learning_rate: float = 0.005
    dropout: float = 0.0
    l2: float = 0.0
    units: int = 128
    filters: int = 21
    layers: int = 3
    steps: int = 2000
    head_steps: int = 10_000
    batch: int = 8
    interval: int = 1000
    patience: int = 0
    validation: float = 0.1
    seed: int = 0

    def __post_init__(self) -> None:
        if self.network not in _PRESETS:
            raise ValueError(f"There is no network {self.network!r}. Choose from {', '.join(_PRESETS)}.")
        least = dict.fromkeys(("units", "filters", "layers", "batch", "interval"), 1)
        for name, lowest in (least | dict.fromkeys(("steps", "head_steps", "patience", "seed"), 0)).items():
            if not isinstance(value := getattr(self, name), int) or value < lowest:
                raise ValueError(f"{name} must be a whole number of at least {lowest}, not {value!r}.")
        for name, highest in _LARGEST.items():
            if getattr(self, name) > highest:
                raise ValueError(f"{name} must be at most {highest}, not {getattr(self, name)!r:.20}.")
        for name in "learning_rate", "dropout", "l2", "validation":
            if not 0 <= (value := getattr(self, name)) < 1:
                raise ValueError(f"{name} must be at least 0 and below 1, not {value!r}.")
        if not self.steps + self.head_steps:
            raise ValueError("steps and head_steps are both 0, so nothing would be trained.")

    @classmethod
    def preset(cls, network: str, **changes: Any) -> "Settings":
        """The settings of `network`: for AlexNet and DenseNet, the paper's two tables."""
        return replace(cls(network=network), **(_PRESETS[network] | changes))

    def for_fine_tuning(self) -> "Settings":
        """This architecture, with the preset's training at a fraction of the learning rate."""
        kept = {name: getattr(self, name) for name in ARCHITECTURE}
        if self.network == "general":
            # Its cells are mostly of one family, and it has little to learn of them.
            return Settings.preset(**kept, learning_rate=self.learning_rate / 16, steps=500, batch=16, interval=100)
        return Settings.preset(**kept, learning_rate=self.learning_rate / 5)


_LARGEST = {"units": 2**16, "filters": 2**12, "layers": 2**8}
ARCHITECTURE = ("network", "units", "filters", "layers", "dropout")
_PAPER = {"layers": 2, "steps": 20_000, "head_steps": 0, "batch": 32, "interval": 200, "patience": 12}
_NO_HEAD = {"head_steps": 0, "batch": 2}
_PRESETS: dict[str, dict[str, Any]] = {
    "periodic": {},
    "general": {"learning_rate": 0.008, "l2": 0.03, "units": 32, "filters": 30, "layers": 4} | _NO_HEAD,
    "alexnet": _PAPER | {"learning_rate": 0.005, "dropout": 0.0, "l2": 0.0, "units": 2048, "filters": 32},
    "densenet": _PAPER | {"learning_rate": 0.01, "dropout": 0.15, "l2": 1e-4, "units": 1024, "filters": 12},
}
