"""`evaluate`: the validity scores of one clustering."""

from typing import Any, cast

from fcscale import limits
from fcscale.compute.resources import LOCAL, THREADS, Resources
from fcscale.compute.session import started
from fcscale.evaluation.contingency import bundle_scores, cross, partition_scores
from fcscale.evaluation.quality import ADJACENT_MM, internal_scores, truth_and_labels
from fcscale.evaluation.scores import Evaluation
from fcscale.evaluation.stability import Rerun
from fcscale.places.location import Location, PathLike
from fcscale.store.reading import LABELLED, Contents


def evaluate(
    store: PathLike,
    *,
    truth: PathLike | None = None,
    stability: bool = False,
    threshold: float = ADJACENT_MM,
    seed: int = 0,
    scheduler: str = "threads",
    workers: int | None = None,
    memory_limit: str | int | None = None,
) -> Evaluation:
    """Score a clustering by internal indices, against the ground truth, or by its stability.

    Parameters
    ----------
    store : path, URL or Store
        One subject's clusters or named bundles.
    truth : path or URL, optional
        A ``.npy`` or text file with the true label of each streamline.
    stability : bool
        Run the store's method again with 1% of the streamlines left out, and compare the labels.
    threshold : float
        The MDF in mm within which a streamline is adjacent to a centroid.
    seed : int
        Chooses the silhouette's sample, and the streamlines that `stability` leaves out.
    scheduler : str
        ``"threads"``, ``"local"`` for worker processes, or a Dask scheduler's address or file.
    workers : int, optional
        How many threads or processes. By default, one for each available core.
    memory_limit : str or int, optional
        Memory for each worker, such as ``"2GB"``.

    Returns
    -------
    Evaluation
        A dict of the scores that ``docs/reference/evaluation.md`` defines. One that is undefined is None.

    Examples
    --------
    >>> simulated = fcscale.simulate("brain.tck", bundles=5)
    >>> scores = fcscale.evaluate(fcscale.cluster("brain.tck"), truth=simulated["truth"])
    >>> scores["streamlines"] == simulated["streamlines"], 0 < scores["accuracy"] <= 1
    (True, True)
    """
    threshold = limits.millimetres("--threshold", threshold)
    seed = limits.whole("--seed", seed, 0, limits.SEED)
    resources = Resources.checked(scheduler, workers, memory_limit, "cpu")
    contents = Contents(store, *LABELLED)
    scores: dict[str, Any] = {}
    if truth is not None:
        table = cross(truth_and_labels(contents, Location.of(truth)))
        scores = bundle_scores(table) | partition_scores(table)
    elsewhere = resources.scheduler not in (THREADS, LOCAL)
    rerun = Rerun(contents, elsewhere) if stability else None
    with started(resources, [contents.place], rerun.output.place if rerun else None) as engine:
        scores = internal_scores(engine, contents, threshold, seed) | scores
        return cast(Evaluation, scores | rerun.scores(engine, seed) if rerun else scores)
