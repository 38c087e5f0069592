"""The outputs of one export: all are checked before any is written."""

from dataclasses import dataclass, field

from fcscale.errors import InputError
from fcscale.exporting import row_values
from fcscale.exporting.cluster_folder import Folder
from fcscale.exporting.exporter import Exporter
from fcscale.formats.tables.labels import LABEL_ENDINGS
from fcscale.formats.tractograms.bundles import data_file
from fcscale.formats.tractograms.detection import WRITERS, writer_for
from fcscale.places.location import Location
from fcscale.places.outputs import new_file
from fcscale.progress import log
from fcscale.store.reading import Contents

ENDINGS = {
    "labels": LABEL_ENDINGS,
    "centroids": tuple(WRITERS),
    "streamlines": tuple(WRITERS),
    "table": ("csv",),
    **dict.fromkeys(row_values.KINDS, LABEL_ENDINGS),
}
OF_ORIGINALS = frozenset({"streamlines", "split", "density"})
_BESIDE_SPLIT: tuple[str, ...] = ("rows", "weights")  # each file of --split gets its own too


def recorded_inputs(store: Contents) -> list[Location]:
    """A store, and the files that it was made from."""
    paths = [source["path"] for source in store.attrs.get("sources", [])]
    paths += [store.attrs.get("weights"), *store.attrs.get("weights_files", [])]
    paths += store.attrs.get("transform_files", [])
    return [store.place, *(Location.of(path) for path in paths if path)]


def _ending(file: Location) -> str:
    return file.name.rpartition(".")[2].lower()


@dataclass
class Outputs:
    """The files of an export. The table is checked here, and is the caller's to write."""

    job: Exporter
    files: dict[str, Location] = field(default_factory=dict)
    folders: dict[str, Folder] = field(default_factory=dict)

    def _inputs(self, asked: dict[str, Location]) -> list[Location]:
        """Opening them refuses an export that lacks what it needs."""
        job = self.job
        inputs = recorded_inputs(job.store) + job.moved_to
        if asked.keys() - {"centroids", "table"}:
            inputs.append(job.labels.place)
        if asked.keys() & OF_ORIGINALS:
            inputs += job.originals.files() + recorded_inputs(job.space.own)
        if "weights" in asked:
            inputs += [job.weights().place, *recorded_inputs(job.space.own)]
        return inputs

    def check(
        self, asked: dict[str, Location], format: str | None, force: bool, inputs: list[Location]
    ) -> None:
        job, inputs = self.job, inputs + self._inputs(asked)
        for kind, place in asked.items():
            if kind in ENDINGS:
                if any(other.holds(place) for other in self.files.values()):
                    raise InputError(f"{place}: is named for two outputs. Give each its own file.")
                self.files[kind] = file = new_file(place, force, inputs, ENDINGS[kind])
                if _ending(file) == "bundles":
                    new_file(data_file(file), True, inputs)
        if "split" in asked:
            ending = job.split_ending(format)
            self.folders["split"] = job.folder("split", asked["split"], ending, force)
        if "density" in asked:
            self.folders["density"] = job.folder("density", asked["density"], "nii.gz", force)
            self._maps = job.density_maps()
        if "centroids" in asked:
            self._centroid_move = job.space.centroid_move()
        for folder in self.folders.values():
            folder.check(force, inputs, list(self.files.values()))

    def write(self) -> None:
        job, files, folders = self.job, self.files, self.folders
        # The originals come first: if they have changed, nothing is written.
        if "streamlines" in files:
            job.write_streamlines(files["streamlines"])
            self._advise(files["streamlines"])
        if "split" in folders:
            beside = {kind: _ending(files[kind]) for kind in _BESIDE_SPLIT if kind in files}
            job.write_split(folders["split"], beside)
        if "density" in folders:
            job.write_density(folders["density"], self._maps)
        if "labels" in files:
            job.write_labels(files["labels"])
        with_noise = job.everything and ("streamlines" in files or "split" not in folders)
        for kind in row_values.KINDS:
            if kind in files:
                job.write_row_values(kind, files[kind], with_noise)
        if "centroids" in files:
            job.write_centroids(files["centroids"], self._centroid_move)
        wrote_streamlines = "streamlines" in files or "split" in folders
        if wrote_streamlines and "weights" not in files and job.space.own.attrs.get("weights"):
            log.info(f"{job.space.own.place}: has weights. --weights FILE.txt writes them too.")

    def written(self) -> dict[str, str | int]:
        paths: dict[str, str | int] = {kind: str(file) for kind, file in self.files.items()}
        for option, count in (("split", "files"), ("density", "maps")):
            if folder := self.folders.get(option):
                paths |= {option: str(folder.place), count: len(folder.stems)}
        return paths

    def _advise(self, tracks: Location) -> None:
        """Tell the user how to get labels that fit a TCK, line for line."""
        if writer_for(tracks) is not WRITERS["tck"] or "row_labels" in self.files:
            return
        exported, whole = self.job.count(self.job.everything), len(self.job.labels)
        if "labels" not in self.files:
            option = "--labels" if exported == whole else "--row-labels"
            log.info(
                f"{tracks}: TCK has no place for labels. {option} FILE.txt writes them beside it."
            )
        elif exported != whole:
            log.warning(
                f"{self.files['labels']}: has a label for each of the source's {whole:,} streamlines, "
                f"and {tracks} has {exported:,}. For the labels of just those, as connectome2tck "
                "needs them, give --row-labels FILE.txt."
            )
