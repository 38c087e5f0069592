"""The methods paragraph of a report, and the papers that it cites."""

from typing import Any

from fcscale.atlases.catalogue import CATALOGUE
from fcscale.atlases.reference import AUTO
from fcscale.places.location import Location
from fcscale.store import layout
from fcscale.store.metadata import damaged
from fcscale.store.reading import Contents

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
    "Yeh 2022": "Population-based tract-to-region connectome of the human brain and its "
    "hierarchical topology. Nature Communications 13, 4933. doi:10.1038/s41467-022-32595-4",
}
_DME = "the largest distance between corresponding points, in the better direction (dME)"
_RMS = "the root-mean-square distance between smoothed streamlines"


def _refinement(given: dict[str, Any]) -> str:
    text = ""
    if given["refine"]:
        text += (
            f" Refinement (rounds: {given['refine']}) merged close centroids and gave each streamline to the "
            f"nearest within {2 * given['threshold']:g} mm."
        )
    if given["max_diameter"]:
        text += f" Clusters wider than {given['max_diameter']:g} mm were discarded (Goicovich et al. 2021)."
    return f"{text} Clusters of under 3 streamlines were noise."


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
    return text + _refinement(given)


def _clustering(attributes: dict[str, Any]) -> str:
    given = attributes["parameters"]
    if given["method"] == "ffclust":
        text = _ffclust(given, attributes["findings"])
    elif given["method"] == "density":
        text = (
            "They were clustered by density: from the densest on, a streamline led a cluster unless "
            f"a leader lay within {attributes['findings']['radius_mm']:.3g} mm root-mean-square. "
            f"Other distances were {_DME}.{_refinement(given)}"
        )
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
    if not given["min_length"]:
        return text
    short = f"{text} Streamlines under {given['min_length']:g} mm were left out"
    if given.get("adopt_short"):
        return (
            f"{short} at first, and then given to the nearest centroid within "
            f"{given['threshold']:g} mm by MAM-min (Garyfallidis et al. 2012)."
        )
    return f"{short}."


def _registration(given: dict[str, Any]) -> str:
    return "an affine transform" + " and a B-spline warp" * bool(given.get("warp"))


def _atlas_name(path: str) -> str:
    name = Location.of(path).name
    is_published = name == CATALOGUE["hcp1065"].files[0].name
    return "the HCP1065 atlas (Yeh 2022)" if is_published else f"the atlas {name}"


def _segmentation(attributes: dict[str, Any]) -> str:
    given, thresholds = attributes["parameters"], attributes["thresholds_mm"]
    if given.get("segmented"):
        return "Each subject's bundles were taken as its files give them."
    low, high = (f"{pick(thresholds):.4g}" for pick in (min, max))
    limit = f"{low if low == high else f'{low} to {high}'} mm"
    start = f"After registration by {_registration(given)}, each" if given["align"] else "Each"
    named = f"{start} was named by the nearest streamline of {_atlas_name(given['atlas'])}"
    if given["threshold"] == AUTO:
        return f"{named} under {_RMS}, if that was within its bundle's reach ({limit})."
    return (
        f"{named} under {_DME}, as defined by Vázquez et al. 2020, if that distance and a penalty "
        f"for unequal lengths were together under {limit}."
    )


def _atlas(attributes: dict[str, Any]) -> str:
    given = attributes["parameters"]
    aligned = f"registered to their mean, each by {_registration(given)}, and " * given["align"]
    text = f"The centroids of {len(attributes['subjects']):,} subjects were {aligned}"
    if attributes.get("whole_tracts"):
        return (
            f"{text}then together to {_atlas_name(given['names'])}. Each streamline was named by "
            "that atlas's nearest streamline."
        )
    if given.get("bundles"):
        text += (
            f"divided into {attributes['clusters']:,} bundles by k-means under {_RMS}. Each "
            f"streamline was given to the nearest bundle within {attributes['reach_mm']:g} mm."
        )
    else:
        text += (
            "clustered together by FFClust (Vázquez et al. 2020) with refinement, at "
            f"{given['threshold']:g} mm. Bundles found in at least {given['min_subjects']:.0%} of "
            "the subjects were kept, and the streamlines of their clusters were each given to the "
            "nearest such bundle."
        )
    if given.get("names"):
        text += (
            " Each bundle got the name that most of its streamlines have in "
            f"{_atlas_name(given['names'])}."
        )
    return text


def _step(result: Contents) -> tuple[str, str]:
    """The sentences on how a store was made, and the version of fcscale that made it."""
    steps = {layout.CLUSTERS: _clustering, layout.SEGMENTATION: _segmentation, layout.ATLAS: _atlas}
    try:
        return steps[result.kind](result.attrs), result.attrs["versions"]["fcscale"]
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise damaged(result.place, f"the record of its run cannot be read ({error})") from error


def methods(*results: Contents) -> dict[str, Any]:
    """The methods paragraph and its references, for stores in the order in which they were made."""
    steps, versions = zip(*map(_step, results), strict=True)
    first, last = "Streamlines were resampled to 21 equidistant points.", versions[-1]
    text = " ".join([first, *steps, f"The software was fcscale {last}."])
    return {
        "text": text,
        "references": [f"{name}. {rest}" for name, rest in REFERENCES.items() if name in text],
    }
