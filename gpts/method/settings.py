"""Everything that decides a forecast, apart from the data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gpts.gp.spec import ModelSpec, PriorSpec
from gpts.inference.objective import Search
from gpts.method.rule import Rule
from gpts.method.tails import Tails
from gpts.method.transforms import RAW, Power, Transform
from gpts.method.views import ViewSpec
from gpts.method.zeros import Occurrence

#: The ranges of frequency that may have a model of their own, and the steps a year below which each ends.
BANDS = {
    "yearly": 2.0,
    "quarterly": 8.0,
    "monthly": 20.0,
    "weekly": 100.0,
    "daily": 500.0,
    "subdaily": np.inf,
}
#: The key of the model that serves every band without its own.
DEFAULT = "model"

MAX_WINDOW = 50_000
MAX_DENSE_WINDOW = 2_000


#: The view that every series has: each step of its window.
FULL = "full"


class Expert(NamedTuple):
    """One of a series' GPs: a view of it under a transform."""

    view: str
    transform: Transform

    @property
    def name(self) -> str:
        return f"{self.view}_{self.transform.name}"


OCCURRENCE = Expert(FULL, Occurrence())


@dataclass(frozen=True)
class Section:
    """The model for one range of frequencies."""

    model: ModelSpec
    tails: Tails = field(default_factory=Tails)
    # A power's weight is proportional to exp(temper * evidence / sqrt(n) + log_odds * (1 - power)).
    temper: float = 1.0
    log_odds: float = 0.0
    min_step: float = 0.0  # in the model's unit; a shorter step counts as this long
    search_window: int | None = None  # the latest steps that the full view's hyperparameters are fitted on
    views: Mapping[str, ViewSpec] = field(default_factory=dict)  # besides the full one


@dataclass(frozen=True)
class Settings:
    sections: Mapping[str, Section]
    search: Search = field(default_factory=Search)
    window: int = 20_000  # the latest steps that the Toeplitz solver uses
    dense_window: int = 500  # the latest observations that the dense solver uses
    gap_budget: int | None = None  # with it, a grid may have any gaps, which cost a matrix of this order
    reach: int | None = None  # the latest steps that a view of block means may use, if not the window
    min_cycles: float = 2.0  # how many times a season must fit into the series
    powers: tuple[Power, ...] = (RAW,)  # the transforms of the full view
    nonnegative: bool = False  # no negative forecast for a series that has never been negative
    zero_share: float | None = None  # from this share of zeros on, model whether a value is zero
    event_threshold: float | None = None  # the t statistic from which an event is modelled
    spells: bool = False  # whether an event may be an interval of time
    settle: int = 0  # steps after a level shift, in which evidence alone weighs the full view's transforms
    find_periods: bool = False
    find_dates: bool = False  # whether recurring dates are looked for
    shapes: bool = False  # whether a numeric regressor may act non-linearly, and is held near its range
    bounds: tuple[float, float] | None = None
    fill_for_search: bool = (
        False  # whether a long series' few gaps are filled while its hyperparameters are sought
    )
    regressor: PriorSpec | None = field(default_factory=lambda: PriorSpec(-1.5, 1.0))
    rule: Rule | None = None  # how experts are weighted and their mixture calibrated

    def section_names(self, steps_per_year: np.ndarray) -> np.ndarray:
        """The key of the section that serves each rate."""
        names = np.array([name if name in self.sections else DEFAULT for name in BANDS])
        return names[band_of(steps_per_year)]

    def section(self, steps_per_year: float) -> Section:
        return self.sections[str(self.section_names(np.array(steps_per_year)))]

    def by_section(self, steps_per_year: np.ndarray, read: Callable[[Section], float]) -> np.ndarray:
        """A number of the section that serves each rate."""
        sections = (self.sections.get(name) or self.sections[DEFAULT] for name in BANDS)
        return np.array([read(section) for section in sections])[band_of(steps_per_year)]

    @property
    def longest(self) -> int:
        """The most steps of a series that anything uses."""
        return max(self.reach or 0, self.window)

    @property
    def full_experts(self) -> list[Expert]:
        return [Expert(FULL, power) for power in self.powers]

    @property
    def experts(self) -> list[Expert]:
        """Every expert that can have a share in a forecast, those of the full view first."""
        views = (item for section in self.sections.values() for item in section.views.items())
        others = (Expert(name, transform) for name, view in views for transform in view.transforms)
        return list(dict.fromkeys([*self.full_experts, *others]))


def band_of(steps_per_year: np.ndarray) -> np.ndarray:
    """Indices into `BANDS`."""
    return np.searchsorted(list(BANDS.values())[:-1], steps_per_year, "right")
