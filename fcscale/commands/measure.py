"""`measure`: the size of each subject's bundles, and the values of maps along them."""

from collections.abc import Mapping, Sequence

from fcscale.cohorts.measuring import MeasureOptions, planned
from fcscale.compute.resources import Resources
from fcscale.compute.session import started
from fcscale.places.location import Location, PathLike
from fcscale.places.outputs import new_file
from fcscale.results.direction import CENTROID
from fcscale.results.opening import open_result
from fcscale.tractometry import files
from fcscale.tractometry.settings import DEFAULT_NODES, EQUAL, RESAMPLE, ProfileSettings
from fcscale.tractometry.writing import MeasureResult, advise_on_size, measure_into


def measure(
    source: PathLike,
    output: PathLike,
    *,
    map: str | Sequence[str] | Mapping[str, PathLike] | None = None,
    nodes: int = DEFAULT_NODES,
    profile: str = RESAMPLE,
    direction: str = CENTROID,
    weighting: str = EQUAL,
    valid: str | Sequence[str] | Mapping[str, tuple[float, float]] | None = None,
    regions: PathLike | None = None,
    region_names: PathLike | None = None,
    format: str = files.CSV,
    force: bool = False,
    scheduler: str = "threads",
    workers: int | None = None,
    memory_limit: str | int | None = None,
) -> MeasureResult:
    """Write each subject's bundle measures and along-tract profiles, with their quality control.

    Parameters
    ----------
    source : path
        A store of clusters, a segmentation, an atlas, a segmented cohort's folder or a study's.
    output : path
        The folder for `bundles.csv`, `nodes.csv`, `subjects.csv`, `qc.csv` and the other tables.
    map : str, list or dict, optional
        "NAME=IMAGE", in each subject's native space. IMAGE may hold `{subject}`, `{sub}`, `{ses}`
        and a `*`, or name a per-point array of the tractogram.
    nodes : int
        Nodes along each bundle.
    profile : {"resample", "nearest"}
        How points are given to nodes.
    direction : {"centroid", "anatomical"}
        Where node 0 is: at the centroid's first point, or inferior, posterior or medial.
    weighting : {"equal", "density"}
        What counts once at a node: each streamline, or each 3 mm voxel that they visit.
    valid : str, list or dict, optional
        "NAME=LOW:HIGH". Voxels of that map outside the range are left out.
    regions : path or "cerebra", optional
        Each subject's parcellation, for the regions that bundles connect and for connectomes.
    region_names : path, optional
        The labels that are regions, and their names: FreeSurfer's, MRtrix's or BIDS's table.
    format : {"csv", "parquet"}
        Of the tables of bundles and of nodes.
    force : bool
        Replace tables that exist.
    scheduler, workers, memory_limit
        Where it runs, as for `cluster`.

    Returns
    -------
    MeasureResult
        One of several subjects that fails raises nothing: `failed` counts them, and `subjects` has
        each one's `error`, `warnings` and `flags`. `qc` says why each flagged subject is.

    Examples
    --------
    >>> _ = fcscale.simulate("brain.tck", bundles=5)
    >>> result = fcscale.measure(fcscale.cluster("brain.tck", "brain.zarr"), "tables", nodes=20)
    >>> result["nodes"], result["failed"]
    (20, 0)
    """
    settings = ProfileSettings.checked(nodes, profile, direction, weighting, valid)
    options = MeasureOptions.checked(map, settings, regions, region_names, format)
    resources = Resources.checked(scheduler, workers, memory_limit, "cpu")
    result, folder = open_result(Location.of(source)), Location.of(output)
    plan = planned([result], options)
    stores = list(dict.fromkeys(subject.result.place for subject in result.subjects))
    for file in files.replaced(folder, plan.format, plan.method.regions is not None):
        new_file(file, force, stores)
    advise_on_size(plan.format, len(plan.subjects) * len(plan.names[0]) * nodes, len(plan.maps))
    with started(resources, stores[:1]) as engine:
        return measure_into(engine, plan, folder)
