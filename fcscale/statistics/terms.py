"""Checks that the tested term means what its user would take it to mean."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from fcscale.statistics.design_matrix import Blocks, basis, remainder
from fcscale.statistics.formula import CENTER, LOG, SCALE, Factor, Term, term_name
from fcscale.statistics.variables import Variable

_MOST_INFLATION = 10  # of the effect's variance by the covariates: the usual limit for a VIF


def _columns(term: Term) -> set[str]:
    return {factor.column for factor in term}


def missing_margins(term: Term, terms: Sequence[Term]) -> list[Term]:
    """The parts of a tested interaction that the model lacks, and that it would otherwise absorb."""
    present = [set(other) for other in terms]
    parts = (part for size in range(1, len(term)) for part in combinations(term, size))
    return [part for part in parts if set(part) not in present]


def _is_power(factor: Factor) -> bool:
    return factor.function in ("", CENTER, SCALE)


def curved_columns(term: Term, terms: Sequence[Term]) -> set[str]:
    """The tested columns of which the model has a whole polynomial, with a higher power than tested.

    Their powers are taken about the mean. The curve is the same, but its slope is tested there and
    not at 0.
    """
    curved = set()
    for tested in filter(_is_power, term):
        powers = {
            other[0].power
            for other in terms
            if not other[1:] and other[0].column == tested.column and _is_power(other[0])
        }
        if max(powers, default=0) == len(powers) > tested.power:
            curved.add(tested.column)
    return curved


def about_the_mean(factor: Factor, curved: set[str]) -> Factor:
    """The factor that is computed in place of this one."""
    return (
        factor._replace(function=CENTER)
        if factor.column in curved and not factor.function
        else factor
    )


def conditional_effect(
    term: Term, others: Sequence[Term], variables: Mapping[Factor, Variable]
) -> list[str]:
    """A warning, if an interaction makes the tested effect that of one level or value."""
    partners = {
        f: None for other in others if set(other) > set(term) for f in other if f not in term
    }
    where = [
        f"{factor.column} is least"
        if factor.spline_columns
        else f"{factor} is {(variables[factor].levels or ('0',))[0]}"
        for factor in partners
        if factor.function not in (CENTER, SCALE)
    ]
    if not where:
        return []
    return [
        f"`{term_name(term)}` is also in an interaction, so its effect is that where "
        f"{' and '.join(where)}. Use center() on a number to test at its mean, or name the "
        "interaction with --test."
    ]


def _is_beside(other: Term, term: Term, curved: set[str]) -> bool:
    """Whether a covariate is a part of the term, or an interaction or curve that contains it."""
    if _columns(other) != _columns(term):
        return _columns(other) < _columns(term) or _columns(other) > _columns(term)
    is_lower = sum(f.power for f in other) < sum(f.power for f in term)
    is_same_scale = (LOG in (f.function for f in other)) == (LOG in (f.function for f in term))
    return is_same_scale and (is_lower or bool(curved))


def near_confounding(
    blocks: Blocks, term: Term, others: Sequence[Term], curved: set[str], where: str = ""
) -> list[str]:
    """A warning, if covariates leave so little of the tested term that its effect would be lost."""
    parts = [o for o in others if _is_beside(o, term, curved) and _columns(o) <= _columns(term)]
    rivals = [other for other in others if not _is_beside(other, term, curved)]
    alone = {**blocks, term: basis(remainder(blocks, term, parts))}

    def share_left(covariates: list[Term]) -> float:
        return float(np.square(remainder(alone, term, parts + covariates)).sum(axis=0).mean())

    if (left := share_left(rivals)) * _MOST_INFLATION >= 1:
        return []
    for other in list(rivals):
        if share_left(fewer := [kept for kept in rivals if kept != other]) * _MOST_INFLATION < 1:
            rivals = fewer
    names = " and ".join(f"`{term_name(other)}`" for other in rivals)
    return [
        f"`{term_name(term)}` nearly follows from {names}{where}: only {left:.1%} of its variance is "
        "left to test, so a real effect may be missed or turned round. Leave one of them out of --model."
    ]
