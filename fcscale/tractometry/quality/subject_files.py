"""A second look at the few subjects that are in doubt, for which their files are read again."""

from functools import lru_cache

import numpy as np

from fcscale.errors import FcscaleError
from fcscale.tractometry.inputs import Inputs
from fcscale.tractometry.maps import ImageMap, opened_map
from fcscale.tractometry.quality.overlay import Contrasts, inner_points
from fcscale.tractometry.sampling import Sample, sample_of
from fcscale.tractometry.settings import ProfileSettings

_STRANGERS = 3
UNREADABLE = (FcscaleError, OSError)


class SubjectFiles:
    def __init__(self, subjects: list[Inputs], settings: ProfileSettings) -> None:
        self.subjects, self._settings = subjects, settings
        self.sample = lru_cache(4)(self._sample)
        self.image = lru_cache(_STRANGERS + 1)(self._image)

    def _sample(self, subject: int) -> Sample:
        return sample_of(self.subjects[subject].originals())

    def _image(self, subject: int, name: str) -> ImageMap:
        inputs = self.subjects[subject]
        opened = opened_map(inputs.maps[name], inputs.originals(), self._settings.valid.get(name))
        assert isinstance(opened, ImageMap), "only an image has a contrast or a picture"
        return opened

    def in_common_space(self, subject: int) -> np.ndarray:
        return self.sample(subject).in_common_space(self.subjects[subject].subjects[0])

    def _contrast_in(self, other: int, name: str, lines: np.ndarray) -> float:
        native = self.subjects[other].subjects[0].native_to_common()[0].inverse()(lines)
        image = self.image(other, name)
        return abs(Contrasts(image.without_extremes(), image.to_voxels, inner_points(native)).at())

    def stranger_contrast(self, subject: int, name: str, others: list[int]) -> float | None:
        """The contrast of a subject's streamlines in others' maps, by way of the common space."""
        try:
            lines = self.in_common_space(subject)
            contrasts = [self._contrast_in(other, name, lines) for other in others[:_STRANGERS]]
        except UNREADABLE:
            return None
        return float(np.median(contrasts)) if contrasts else None
