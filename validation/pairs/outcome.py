"""What came of one set of features, and the verdict on it."""

from dataclasses import dataclass, field

MOST_SIGMAS = 4.0
_LEAST_ESS = 20  # below this, a short chain's width is rough
_LEAST_ESS_IF_CLOSE = 8  # but it is good enough for a fit that is far within the limit
FAILURES = ("off in silence", "off, with an unrelated alarm", "off after the advice", "raised")


@dataclass
class Fit:
    """One fit: how far it is from the truth, and what the package said of it."""

    sigmas: dict[str, float] = field(default_factory=dict)
    least_ess: float = 0.0
    warnings: list[str] = field(default_factory=list)
    failed_checks: dict[str, str] = field(default_factory=dict)  # with their advice
    cause: str = ""  # a true one, that an alarm names

    @property
    def worst(self) -> str:
        """The parameter that is furthest from its truth."""
        return max(self.sigmas, key=lambda label: abs(self.sigmas[label]))

    @property
    def is_off(self) -> bool:
        return not all(abs(sigmas) <= MOST_SIGMAS for sigmas in self.sigmas.values())

    @property
    def is_clearly_right(self) -> bool:
        """Whether the worst deviation z is within the limit by twice its Monte Carlo error.

        With the errors of a mean and of a standard deviation, Var(z) = (1 + z^2 / 2) / ESS.
        """
        z = abs(self.sigmas[self.worst])
        error = ((1 + z**2 / 2) / self.least_ess) ** 0.5
        return self.least_ess >= _LEAST_ESS_IF_CLOSE and z + 2 * error < MOST_SIGMAS

    @property
    def alarms(self) -> list[str]:
        return self.warnings + [f"{name}: {said}" for name, said in self.failed_checks.items()]


@dataclass
class Outcome:
    name: str
    length: str  # of the run
    status: str = "fitted"  # or "refused", "left to NUTS", "out of time" or "raised"
    message: str = ""  # of the refusal or the exception
    fits: list[Fit] = field(default_factory=list)  # the first, and any that followed advice
    seconds: float = 0.0

    @property
    def has_mixed(self) -> bool:
        """Whether the last fit can be judged. A full run can, unless it is off and unconverged."""
        last = self.fits[-1]
        if self.length == "full":
            return not (last.is_off and "convergence" in last.failed_checks)
        return last.least_ess >= _LEAST_ESS or last.is_clearly_right

    @property
    def verdict(self) -> str:
        if self.status != "fitted":
            return self.status
        if not self.has_mixed:
            return "not mixed"
        first, *refits = self.fits
        if refits and refits[-1].is_off:
            return "off after the advice"
        if not first.is_off:
            return "right, with an alarm" if first.alarms else "right"
        if refits:
            return "off, and right after the advice"
        if first.cause:
            return "off, with its cause named"
        return "off, with an unrelated alarm" if first.alarms else "off in silence"
