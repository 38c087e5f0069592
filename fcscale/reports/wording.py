"""The methods paragraph of a report, and the papers that it cites."""

from typing import Any

from fcscale.store import layout

REFERENCES = {
    "Vázquez et al. 2020": "FFClust: fast fiber clustering for large tractography datasets for a "
    "detailed study of brain connectivity. NeuroImage 220, 117070. "
    "doi:10.1016/j.neuroimage.2020.117070",
    "Goicovich et al. 2021": "Fiber clustering acceleration with a modified Kmeans++ algorithm "
    "using data parallelism. Frontiers in Neuroinformatics 15. doi:10.3389/fninf.2021.727859",
    "Garyfallidis et al. 2012": "QuickBundles, a method for tractography simplification. "
    "Frontiers in Neuroscience 6, 175. doi:10.3389/fnins.2012.00175",
    "Siless et al. 2013": "A comparison of metrics and algorithms for fiber clustering. "
    "International Workshop on Pattern Recognition in Neuroimaging.",
}
_DME = "the largest distance between corresponding points, in the better direction (dME)"


def _ffclust(given: dict[str, Any], findings: dict[str, Any]) -> str:
    form = (
        "as published"
        if given["published"]
        else "in a form that is blind to a streamline's direction"
    )
    text = (
        f"They were clustered by FFClust (Vázquez et al. 2020) {form}, under {_DME}, with "
        f"K = {', '.join(map(str, findings['k']))} and thresholds of {given['reassign_threshold']:g} mm "
        f"for reassignment and {given['merge_threshold']:g} mm for merging."
    )
    if given["init"] == "farthest" or given["retraction"]:
        text += (
            f" K-means began from {given['init']} points, retracted by "
            f"{given['retraction']:g} (Goicovich et al. 2021)."
        )
    if given["refine"]:
        text += (
            f" Refinement (rounds: {given['refine']}) merged close centroids and gave each streamline to the "
            f"nearest within {2 * given['threshold']:g} mm."
        )
    if given["max_diameter"]:
        text += f" Clusters wider than {given['max_diameter']:g} mm were discarded (Goicovich et al. 2021)."
    return f"{text} Clusters of under 3 streamlines were noise."


def _clustering(attributes: dict[str, Any]) -> str:
    given = attributes["parameters"]
    if given["method"] == "ffclust":
        text = _ffclust(given, attributes["findings"])
    elif given["method"] == "kmeans":
        metric = {
            "hausdorff": "Hausdorff distance",
            "euclidean": "undirected Euclidean distance",
        }.get(given["metric"])
        metric = metric or f"point density model, with σ = {given['sigma']:g} mm"
        text = (
            f"They were clustered by k-means (k = {given['clusters']:,}) on a Nyström "
            f"embedding of the {metric} (Siless et al. 2013)."
        )
    else:
        name = (
            "QuickBundles"
            if given["method"] == "quickbundles"
            else "QuickBundlesX, a tree of QuickBundles"
        )
        text = (
            f"They were clustered by {name} (Garyfallidis et al. 2012) on "
            f"{given['points']} points, at an MDF of {given['threshold']:g} mm."
        )
    return text + f" Streamlines under {given['min_length']:g} mm were left out." * bool(
        given["min_length"]
    )


def _segmentation(attributes: dict[str, Any]) -> str:
    low, high = (f"{pick(attributes['thresholds_mm']):g}" for pick in (min, max))
    aligned = (
        "After an affine registration to the atlas, each"
        if attributes["parameters"]["align"]
        else "Each"
    )
    return (
        f"{aligned} was named by the nearest atlas streamline under {_DME}, as "
        "defined by Vázquez et al. 2020, if "
        "that distance and a penalty for unequal lengths were together under "
        f"{low if low == high else f'{low} to {high}'} mm."
    )


def _atlas(attributes: dict[str, Any]) -> str:
    given = attributes["parameters"]
    aligned = "registered to their mean by affine transforms, and " * given["align"]
    return (
        f"The centroids of {len(attributes['subjects']):,} subjects were "
        f"{aligned}clustered together by FFClust "
        f"(Vázquez et al. 2020) with refinement, at {given['threshold']:g} mm. Bundles found in at least "
        f"{given['min_subjects']:.0%} of the subjects were kept, and the streamlines of their clusters "
        "were each given to the nearest such bundle."
    )


def methods(*results: dict[str, Any]) -> dict[str, Any]:
    """From the attributes of one or more stores, in the order in which they were made."""
    steps = {layout.CLUSTERS: _clustering, layout.SEGMENTATION: _segmentation, layout.ATLAS: _atlas}
    text = " ".join(
        ["Streamlines were resampled to 21 equidistant points."]
        + [steps[result["kind"]](result) for result in results]
        + [f"The software was fcscale {results[-1]['versions']['fcscale']}."]
    )
    return {
        "text": text,
        "references": [f"{name}. {rest}" for name, rest in REFERENCES.items() if name in text],
    }
