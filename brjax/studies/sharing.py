"""Letting scenarios that differ in their number of units share their compiled fits.

In a study of a few thousand replicates, compiling a fit takes longer than running it. So the data
sets of smaller scenarios are padded with weightless units to the size of a larger one, wherever the
added work is less than that of compiling. The choice rests on shapes alone.
"""

import equinox as eqx
import jax

from brjax.core.likelihood import Likelihood
from brjax.core.messages.advice import passes
from brjax.studies.scenario import Scenario

_WORK_OF_COMPILING = 2**24
"""Compiling a fit takes about as long as fitting so many observations by logistic regression."""
_UNINTERPOLATED = 8
"""How many times more a unit costs if its expectations are sums of its own."""


def largest_alike(scenarios: list[Scenario], replicates: int) -> list[Scenario | None]:
    """Return for each scenario the one to whose size it is padded, or None if it shares nothing."""
    hosts: list[Scenario | None] = [None] * len(scenarios)
    waiting = sorted(range(len(scenarios)), key=lambda index: -scenarios[index].units)
    while waiting:
        host = scenarios[waiting[0]]
        alike = [index for index in waiting if _differ_in_size_alone(host, scenarios[index])]
        reach = 0.0
        if scenarios[alike[-1]].units < host.units:
            reach = _WORK_OF_COMPILING / replicates / host.measure(_work_of_unit)
        near = [index for index in alike if host.units - scenarios[index].units <= reach]
        for index in near:
            hosts[index] = host if scenarios[near[-1]].units < host.units else None
        waiting = [index for index in waiting if index not in near]
    return hosts


def _differ_in_size_alone(first: Scenario, second: Scenario) -> bool:
    def shapes(scenario: Scenario) -> object:
        of_unit = jax.tree.map(lambda leaf: (leaf.shape[1:], leaf.dtype), scenario.x_shapes)
        return callable(scenario.x), of_unit, jax.tree.map(jax.typeof, scenario.truth)

    is_same_model = first is second or eqx.tree_equal(first.model, second.model)
    return bool(is_same_model) and shapes(first) == shapes(second)


def _work_of_unit(likelihood: Likelihood) -> float:
    """Return the cost of one more unit, relative to one in a logistic regression.

    It is infinite where padding is ruled out: for dependent rows, integrals over random effects,
    and expectations by simulation, whose draws depend on the number of units.
    """
    is_plain = passes(likelihood.require_independent_units) and likelihood.has_cheap_expectations
    if likelihood.is_monte_carlo or not is_plain:
        return float("inf")
    in_batch = likelihood.replace(is_in_batch=True)
    has_own_sums = likelihood.rule is not None and not in_batch.interpolates
    work = likelihood.space.width * likelihood.expectation_copies * max(likelihood.size / 5, 1)
    return work * (_UNINTERPOLATED if has_own_sums else 1)
