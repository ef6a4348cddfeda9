"""What a stopping rule returns. It changes nothing itself: the loop acts on its decision."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ...objective.noise import Survey
from ..iterate import Eigenstep, Iterate, Probe
from ..models.checked import Checked
from ..result import Status


class Verdict(NamedTuple):
    """Why a run ends."""

    status: Status
    message: str
    converged: bool = False


class Curvature(NamedTuple):
    """λmin as it was found. λmin ≥ -eps_h is established, unless `failure_probability` is None."""

    lambda_min: float | None = None
    eps_h: float | None = None
    failure_probability: float | None = None


UNTESTED = Curvature()


@dataclass(frozen=True, kw_only=True)
class Decision:
    """What was found at the point, whatever is to be done.

    Attributes:
        eps_g: the gradient norm below which the point was a candidate.
        survey: of the cost's noise, if one was needed.
        warning: for the user.
    """

    eps_g: float | None = None
    curvature: Curvature = UNTESTED
    survey: Survey | None = None
    warning: str | None = None


@dataclass(frozen=True)
class Continue(Decision):
    """Let the method step. After a `refuted` point, a candidate needs a smaller gradient."""

    refuted: bool = False


@dataclass(frozen=True)
class Rescale(Decision):
    """Let the method step with scaled models from now on, and with this one first."""

    model: Checked


@dataclass(frozen=True)
class Follow(Decision):
    """Let the method step along negative curvature."""

    eigenstep: Eigenstep


@dataclass(frozen=True)
class Jump(Decision):
    """Go to a lower point that a search has found."""

    probe: Probe


@dataclass(frozen=True)
class Stop(Decision):
    verdict: Verdict


class StoppingRule(Protocol):
    @property
    def has_default_eps_g(self) -> bool:
        """If not, a proved bound may apply, within which short steps are no reason to give up."""

    def decide(self, iterate: Iterate) -> Decision:
        """It is asked once for each point, and again whenever the method stalls there."""
