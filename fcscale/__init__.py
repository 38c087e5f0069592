"""Fast, reproducible clustering of diffusion MRI streamlines.

The names in `__all__` are the whole public interface. Each is imported on first use, so that
importing the package costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "1.0.0"

if TYPE_CHECKING:
    from fcscale import distances
    from fcscale.clustering import cluster, ingest
    from fcscale.cohorts.batch import cohort
    from fcscale.cohorts.building import atlas
    from fcscale.cohorts.segmentation import segment
    from fcscale.demonstration import demo
    from fcscale.errors import FcscaleError, InputError
    from fcscale.evaluation.comparison import compare
    from fcscale.evaluation.measures import evaluate
    from fcscale.evaluation.simulator import simulate
    from fcscale.exporting.command import export
    from fcscale.inspection import info
    from fcscale.methods.elbow import elbow
    from fcscale.reports.writing import report
    from fcscale.store.reading import Store, open_store

_HOMES = {
    "FcscaleError": "errors",
    "InputError": "errors",
    "Store": "store.reading",
    "atlas": "cohorts.building",
    "cluster": "clustering",
    "cohort": "cohorts.batch",
    "compare": "evaluation.comparison",
    "demo": "demonstration",
    "elbow": "methods.elbow",
    "evaluate": "evaluation.measures",
    "export": "exporting.command",
    "info": "inspection",
    "ingest": "clustering",
    "open_store": "store.reading",
    "report": "reports.writing",
    "segment": "cohorts.segmentation",
    "simulate": "evaluation.simulator",
}

__all__ = [
    "FcscaleError",
    "InputError",
    "Store",
    "atlas",
    "cluster",
    "cohort",
    "compare",
    "demo",
    "distances",
    "elbow",
    "evaluate",
    "export",
    "info",
    "ingest",
    "open_store",
    "report",
    "segment",
    "simulate",
]


def __getattr__(name: str) -> Any:
    if name == "distances":
        return import_module("fcscale.distances")
    if name in _HOMES:
        return getattr(import_module(f"fcscale.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'fcscale' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
