"""An analysis in words: what its effect means, and a paragraph of methods."""

from typing import NamedTuple

import numpy as np

from fcscale import __version__
from fcscale.statistics.analysis import Analysis
from fcscale.statistics.design import BETWEEN, INDEPENDENT, WITHIN, Design
from fcscale.statistics.findings import ContrastTests, Finding
from fcscale.statistics.formula import term_name
from fcscale.statistics.permutations import PERMUTATIONS, SIGN_FLIPS, TERM_FLIPS
from fcscale.statistics.settings import ALPHA, FDR, MAX, TFCE

_MOST_NAMED = 12  # selected bundles
_REFERENCES = {
    PERMUTATIONS: "Winkler AM, Ridgway GR, Webster MA, Smith SM, Nichols TE (2014). Permutation "
    "inference for the general linear model. NeuroImage 92:381\u2013397.",
    SIGN_FLIPS: "Liu RY (1988). Bootstrap procedures under some non-i.i.d. models. Ann Statist "
    "16:1696\u20131708.",
    "families": "Winkler AM, Webster MA, Vidaurre D, Nichols TE, Smith SM (2015). Multi-level block "
    "permutation. NeuroImage 123:253\u2013268.",
    TFCE: "Smith SM, Nichols TE (2009). Threshold-free cluster enhancement: addressing problems of "
    "smoothing, threshold dependence and localisation in cluster inference. NeuroImage 44:83\u201398.",
    FDR: "Benjamini Y, Hochberg Y (1995). Controlling the false discovery rate: a practical and "
    "powerful approach to multiple testing. J R Stat Soc B 57:289\u2013300.",
}


def statistic_name(design: Design) -> str:
    return "t" if design.tested.shape[1] == 1 else "F"


def bundle_title(tract: str) -> str:
    return f"Bundle {tract}" if tract.isdigit() else tract


def place_text(finding: Finding) -> str:
    first, last = finding["first_node"], finding["last_node"]
    if first is None:
        return ""
    return f", node {first}" if first == last else f", nodes {first}\u2013{last}"


def figures_text(analysis: Analysis, finding: Finding) -> str:
    name, peak = statistic_name(analysis.design), finding["peak_node"]
    value = f"{finding['t']:.2f}".replace("-", "\u2212")
    where = "" if peak is None else f" at node {peak}"
    which = f"{text}: " if (text := comparison_text(analysis, finding)) else ""
    return f"{which}{name} = {value}{where}, corrected p = {finding['p_corrected']:.2g}"


def comparison_text(analysis: Analysis, finding: Finding) -> str:
    """A finding's map and contrast, each only if the analysis has several."""
    parts = [finding["map"]] * (len(analysis.sample.measures) > 1)
    return ", ".join(parts + [finding["contrast"]] * (len(analysis.sample.designs) > 1))


def measures_text(analysis: Analysis) -> str:
    return _listed([data.measure for data in analysis.sample.measures])


def effect_text(analysis: Analysis) -> str:
    """What the column `effect` is, and so what the sign of t means."""
    design = analysis.design
    if statistic_name(design) == "F":
        return f"partial eta squared of {term_name(design.term)}, whose F is in the column t"
    variables = [design.variables[factor] for factor in design.term]
    if any(variable.levels for variable in variables):
        return _listed([design.contrast for design in analysis.sample.designs])
    parts = [f"per unit of {variable.factor}" for variable in variables]
    return " \u00d7 ".join(f"({part})" for part in parts) if parts[1:] else f"the change {parts[0]}"


class Strongest(NamedTuple):
    """The test with the smallest corrected p."""

    comparison: ContrastTests
    bundle: int
    node: int

    @classmethod
    def of(cls, analysis: Analysis) -> "Strongest":
        tests = [comparison.tests for comparison in analysis.comparisons]
        p, z = np.array([one.p_corrected for one in tests]), np.array([one.z for one in tests])
        place = np.unravel_index(np.lexsort((-np.abs(z).ravel(), p.ravel()))[0], p.shape)
        return cls(analysis.comparisons[place[0]], int(place[1]), int(place[2]))

    @property
    def p_by_null(self) -> dict[str, float]:
        by_null = self.comparison.tests.p_by_null
        return {name: float(p[self.bundle, self.node]) for name, p in by_null.items()}

    @property
    def decided_by(self) -> str:
        return max(self.p_by_null, key=self.p_by_null.__getitem__)


def decision_text(analysis: Analysis) -> str:
    """Which null distribution decided the strongest result, if there were two."""
    strongest = Strongest.of(analysis)
    if len(by_null := strongest.p_by_null) < 2:
        return ""
    figures = " and ".join(f"{p:.2g} by {name}" for name, p in by_null.items())
    decided = f", so the {strongest.decided_by} decided" if len(set(by_null.values())) > 1 else ""
    return f"The strongest result had a corrected p of {figures}{decided}."


def lost_to_flips(analysis: Analysis) -> str:
    """A note if nothing is found where permutations alone, as with `--null permute`, find something."""
    by_null = [comparison.tests.p_by_null for comparison in analysis.comparisons]
    if analysis.findings or set(by_null[0]) != {PERMUTATIONS, SIGN_FLIPS}:
        return ""
    if not any((p[PERMUTATIONS] < ALPHA).any() for p in by_null):
        return ""
    return (
        "Permutations alone would find something, but they assume that all subjects vary alike. The "
        "sign flips, which allow for unequal variances, decided."
    )


def terms_text(design: Design) -> dict[str, str]:
    """How each column was read."""
    texts = {}
    for factor, variable in design.variables.items():
        levels, values = variable.levels, variable.values
        texts[str(factor)] = (
            f"a category: {levels[0]} (reference), {', '.join(levels[1:])}"
            if levels
            else f"a number, from {values.min():.4g} to {values.max():.4g}"
        )
    return texts


def _listed(names: list[str]) -> str:
    return f"{', '.join(names[:-1])} and {names[-1]}" if names[1:] else names[0]


def _selection_sentence(analysis: Analysis) -> list[str]:
    sample, select = analysis.sample, analysis.settings.select
    if select is None:
        return []
    words = select if isinstance(select, str) else ",".join(map(str, select))
    tracts = sample.measures[0].tracts
    names = f": {_listed(tracts)}" if len(tracts) <= _MOST_NAMED else ""
    return [
        f'Only {len(tracts):,} of the {sample.bundles:,} bundles were analysed, selected as "{words}"{names}.'
    ]


def _model_sentences(analysis: Analysis) -> list[str]:
    design, is_tested = analysis.design, analysis.is_tested
    who = f"{design.people:,} participants"
    who = who if design.kind == INDEPENDENT else f"{len(design.scans):,} scans of {who}"
    who += "" if design.families is None else f" from {design.unit_count:,} families"
    bundles = f"{is_tested.any(axis=1).sum():,} bundles"
    where = f"for each of {bundles}"
    if analysis.has_nodes:
        where = f"at each of {is_tested.sum():,} nodes along {bundles}, and to each bundle's mean"
    covariates = [term_name(term) for term in design.covariates]
    adjusted = f", adjusted for {_listed(covariates)}" if covariates else ""
    each = " of each pair of levels" * (len(analysis.sample.designs) > 1)
    is_t, name = statistic_name(design) == "t", term_name(design.term)
    test = f"a two-sided t test{each} ({effect_text(analysis)})" if is_t else "an F test"
    sentences = [
        *_selection_sentence(analysis),
        f"Using fcscale {__version__}, a linear model ({analysis.settings.formula.text}) was fitted "
        f"to {measures_text(analysis)} in {who}, {where}.",
        f"The effect of {name} was assessed by {test}{adjusted}.",
    ]
    if design.kind == BETWEEN:
        sentences.append("Each participant's scans, and their covariates, were averaged first.")
    elif design.kind == WITHIN:
        sentences.append("The model had an intercept for each participant.")
    return sentences


def _exclusion_sentences(analysis: Analysis) -> list[str]:
    sample, settings = analysis.sample, analysis.settings
    unit, reasons = "node" if analysis.has_nodes else "bundle", list(sample.left_out.values())
    sentences = [
        f"A missing value left out that scan at that {unit} only; nothing was imputed, and a {unit} "
        f"was tested if at least {settings.min_subjects:.0%} of the sample had a value there."
    ]
    if untested := analysis.untested:
        sentences.append(
            f"Of {len(analysis.is_tested):,} bundles, {len(untested):,} could not be tested."
        )
    if sample.small:
        sentences.append(
            f"A scan's bundle with fewer than {settings.min_count:,} streamlines counted as missing."
        )
    if reasons:
        counts = [f"{reasons.count(reason):,} ({reason})" for reason in dict.fromkeys(reasons)]
        sentences.append(f"The scans excluded beforehand numbered {_listed(counts)}.")
    return sentences


def _null_sentences(analysis: Analysis) -> list[str]:
    design, settings, tests = analysis.design, analysis.settings, analysis.comparisons[0].tests
    within = " within participants" if design.kind == WITHIN else ""
    if design.families is not None and not within:
        within = ", within families and between families of one size (Winkler et al. 2015),"
    whole = "families" if design.families is not None else "participants"
    nulls = {
        PERMUTATIONS: f"permutations{within} of the tested term, orthogonalised to the covariates "
        "(the Smith procedure; Winkler et al. 2014)",
        SIGN_FLIPS: f"sign flips of the residuals of whole {whole} (a wild bootstrap; Liu 1988), with "
        "the covariates fitted by weighted least squares",
        TERM_FLIPS: f"sign flips of whole {whole}",
    }
    drawn = " and with as many ".join(nulls[name] for name in tests.p_by_null)
    sentences = [
        f"Statistics were converted to z, and compared with {settings.permutations:,} "
        f"{drawn} (seed {settings.seed})."
    ]
    if len(tests.p_by_null) > 1:
        reason = ", which is valid if either the variances are equal or the errors symmetric"
        sentences += [
            f"The larger p was kept{reason * (SIGN_FLIPS in tests.p_by_null)}.",
            decision_text(analysis),
        ]
    elif PERMUTATIONS in tests.p_by_null and design.kind != WITHIN:
        sentences.append("This assumes that all participants vary alike.")
    if any(comparison.tests.is_pooled for comparison in analysis.comparisons):
        sentences.append(
            "The uncorrected p was the larger of the parametric one and that among all permuted z."
        )
    return sentences


def _correction_sentences(analysis: Analysis) -> list[str]:
    sample = analysis.sample
    over = ["all nodes of all bundles" if analysis.has_nodes else "all bundles"]
    over += [f"the {len(sample.measures)} measures"] * (len(sample.measures) > 1)
    family = _listed(over + [f"the {len(sample.designs)} contrasts"] * (len(sample.designs) > 1))
    extent = "nodes" if sample.measures[0].lengths is None else "millimetres"
    family_wise = (
        f"The family-wise error rate over {family} was controlled at {ALPHA} by the maximum"
    )
    corrections = {
        TFCE: f"{family_wise} of threshold-free cluster enhancement (Smith and Nichols 2009; E = 0.5, "
        f"H = 2, with extent in {extent}).",
        MAX: f"{family_wise} z.",
        FDR: f"The false discovery rate over {family} was controlled at {ALPHA} (Benjamini and "
        "Hochberg 1995).",
    }
    sentences = [corrections[correction_used(analysis)]]
    if analysis.has_nodes:
        how = "in the same way" if analysis.settings.correction == FDR else "by the maximum z"
        sentences.append(f"The bundles' means were corrected as a separate family, {how}.")
    return sentences


def correction_used(analysis: Analysis) -> str:
    asked = analysis.settings.correction
    return MAX if asked == TFCE and not analysis.has_nodes else asked


def methods_text(analysis: Analysis) -> str:
    parts = (_model_sentences, _exclusion_sentences, _null_sentences, _correction_sentences)
    return " ".join(sentence for part in parts for sentence in part(analysis))


def references(analysis: Analysis) -> list[str]:
    cited = [*analysis.comparisons[0].tests.p_by_null, correction_used(analysis)]
    cited += ["families"] * (analysis.design.families is not None)
    return [_REFERENCES[key] for key in cited if key in _REFERENCES]
