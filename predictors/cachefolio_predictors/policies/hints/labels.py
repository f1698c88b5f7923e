"""How each value of a hint shifts the log odds that a key returns.

These are random effects. The values of one name share a prior variance, which is estimated from
how much they turn out to differ. So the values of a useless name stay near 0, however many it has.
"""

from math import frexp
from typing import Final, final

from mypy_extensions import mypyc_attr

from cachefolio_predictors.predictor import Hints

MOST_NAMES: Final = 32
MOST_VALUES = 1024
"""For each name. Past either limit, the half with the least evidence is forgotten."""
MOST_LABELS: Final = 16
"""For one request, however often hints are added to it."""
USES_PER_FIT: Final = 128
FIRST_VARIANCE: Final = 0.1
LEAST_VARIANCE: Final = 0.003
GREATEST_VARIANCE: Final = 3.0
MEMORY: Final = 100.0
"""The evidence that an effect keeps, so that it follows a hint whose meaning changes."""


@final
@mypyc_attr(serializable=True)
class Prior:
    """What some effects have in common. It is estimated by the method of moments."""

    def __init__(self) -> None:
        self.centre = 0.0
        self.precision = 1 / FIRST_VARIANCE
        self._coverage = 0.0
        self._surprise = self._evidence = 0.0

    def add(self, surprise: float, evidence: float) -> None:
        """Follow the effects between fits, or what they all learn would pass for news."""
        self._surprise += surprise
        self._evidence += evidence
        self.centre = self._coverage * self._surprise / max(self._evidence, 1e-9)

    def fit(self, effects: "list[Effect]", coverage: float) -> None:
        """What all requests share is no news, so it is taken out as far as these cover them."""
        self._coverage, self._surprise, self._evidence = coverage, 0.0, 0.0
        for effect in effects:
            self.add(effect.surprise, effect.evidence)
        excess, total = FIRST_VARIANCE, 1.0
        for effect in effects:
            evidence, surprise = effect.evidence, effect.surprise - effect.evidence * self.centre
            weight = 1 / ((1 + evidence) * (1 + evidence))
            excess += weight * (surprise * surprise - evidence)
            total += weight * evidence * evidence
        self.precision = 1 / min(max(excess / total, LEAST_VARIANCE), GREATEST_VARIANCE)


@final
@mypyc_attr(serializable=True)
class Effect:
    """Sums the returns beyond those expected without it, and their variance."""

    def __init__(self, prior: Prior) -> None:
        self.prior = prior
        self.surprise = 0.0
        self.evidence = 0.0

    def variance(self) -> float:
        return 1 / (self.evidence + self.prior.precision)

    def mean(self) -> float:
        return (self.surprise - self.evidence * self.prior.centre) * self.variance()

    def learn(self, surprise: float, evidence: float) -> None:
        """`surprise` is against a forecast that included this effect."""
        forgotten = evidence / MEMORY
        surprise += evidence * self.mean() - forgotten * self.surprise
        evidence -= forgotten * self.evidence
        self.surprise += surprise
        self.evidence += evidence
        self.prior.add(surprise, evidence)


@final
@mypyc_attr(serializable=True)
class Label:
    """One value of one name. It has an effect at any age, and may have one for each age."""

    def __init__(self, name: str, prior: Prior, prior_by_age: Prior) -> None:
        self.name = name
        self.effect = Effect(prior)
        self.by_age: dict[int, Effect] = {}
        self._prior_by_age = prior_by_age

    def effect_at(self, age: int) -> Effect:
        effect = self.by_age.get(age)
        if effect is None:
            effect = self.by_age[age] = Effect(self._prior_by_age)
        return effect


@final
@mypyc_attr(serializable=True)
class Factor:
    """The labels of one name."""

    def __init__(self, name: str, requests: int) -> None:
        self.uses = 0
        self._name = name
        self._first_request = requests
        self._next_fit = 0
        self._prior = Prior()
        self._prior_by_age = Prior()
        self._labels: dict[object, Label] = {}

    def label(self, value: object, requests: int) -> Label:
        self.uses += 1
        if self.uses >= self._next_fit:
            self._fit(min(1.0, self.uses / (1 + requests - self._first_request)))
        label = self._labels.get(value)
        if label is None:
            if len(self._labels) >= MOST_VALUES:
                # Among equals the newest stay, since their first evidence may be on its way.
                ranked = sorted(self._labels.items(), key=lambda item: item[1].effect.evidence)
                self._labels = dict(ranked[MOST_VALUES // 2 :])
            label = self._labels[value] = Label(self._name, self._prior, self._prior_by_age)
        return label

    def _fit(self, coverage: float) -> None:
        labels = self._labels.values()
        by_age = [effect for label in labels for effect in label.by_age.values()]
        self._prior.fit([label.effect for label in labels], coverage)
        self._prior_by_age.fit(by_age, 0.0)
        # Early on each request teaches much, and fits come often.
        pause = min(8 + self.uses // 16, USES_PER_FIT) + 2 * len(labels) + len(by_age) // 8
        self._next_fit = self.uses + pause


@final
@mypyc_attr(serializable=True)
class Labels:
    """A string is a label, and so is a number's power of two.

    An integer may be a name or an amount, so it is taken as both.
    """

    def __init__(self) -> None:
        self.requests = 0
        """The owner counts them, with hints or without."""
        self._by_value: dict[str, Factor] = {}
        self._by_magnitude: dict[str, Factor] = {}

    def merge(self, labels: list[Label], hints: Hints) -> list[Label]:
        """Return the labels of `hints`, and those of `labels` whose names they leave out."""
        merged: list[Label] = []
        for name, value in hints.items():
            if not isinstance(value, float):
                merged.append(self._label(self._by_value, name, value))
            if not isinstance(value, str):
                merged.append(self._label(self._by_magnitude, name, _magnitude(value)))
        for label in labels:
            if label.name not in hints:
                merged.append(label)
        return merged if len(merged) <= MOST_LABELS else merged[:MOST_LABELS]

    def _label(self, factors: dict[str, Factor], name: str, value: object) -> Label:
        factor = factors.get(name)
        if factor is None:
            if len(factors) >= MOST_NAMES:
                _forget_rarest(factors)
            factor = factors[name] = Factor(name, self.requests)
        return factor.label(value, self.requests)


def _forget_rarest(factors: dict[str, Factor]) -> None:
    for name in sorted(factors, key=lambda each: factors[each].uses)[: MOST_NAMES // 2]:
        del factors[name]


def _magnitude(number: int | float) -> int:
    """Number the powers of two of either sign, and 0."""
    exponent = abs(number).bit_length() if isinstance(number, int) else frexp(number)[1]
    return 3 * exponent + (1 if number > 0 else 2 if number < 0 else 0)
