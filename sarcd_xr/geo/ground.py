"""The area on the ground of pixels, in any CRS."""

from typing import Any

import numpy as np

#: A projection that distorts areas by less, as UTM does, is taken at its word.
TOLERATED_DISTORTION = 0.01


class Ground:
    """A region's area is the sum of its ``pixel_areas``, over the ``distortion`` at its centre."""

    def __init__(self, wkt: str, transform: Any) -> None:
        from pyproj import CRS

        self.crs = CRS.from_user_input(wkt) if wkt and transform is not None else None
        self.transform = transform

    @property
    def is_on_earth(self) -> bool:
        return self.crs is not None and (self.crs.is_projected or self.crs.is_geographic)

    @property
    def pixel(self) -> float:
        """The side of a pixel on the map."""
        return float(abs(self.transform.determinant) ** 0.5)

    def on_map(self, rows: Any, columns: Any) -> tuple[Any, Any]:
        """The x and y of positions in pixels, counted from the image's outer corner."""
        t = self.transform
        return t.a * columns + t.b * rows + t.c, t.d * columns + t.e * rows + t.f

    def pixel_areas(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """In square metres; NaN with no CRS."""
        if self.crs is None:
            return np.full(len(rows), np.nan)
        unit = self.crs.axis_info[0].unit_conversion_factor  # to metres, or to radians
        area = abs(self.transform.determinant) * unit**2
        if not self.crs.is_geographic:
            return np.full(len(rows), area)
        latitude = self.on_map(rows + 0.5, columns + 0.5)[1] * unit
        geod: Any = self.crs.get_geod()
        radii = geod.b**2 / (1 - geod.es * np.sin(latitude) ** 2) ** 2  # of curvature, multiplied
        return np.asarray(area * radii * np.cos(latitude))

    def areas_over(self, box: tuple[slice, slice], shape: tuple[int, int]) -> np.ndarray:
        """The ground of each pixel of a window, in an array that broadcasts. With no CRS, 1."""
        rows, columns = (np.arange(span.start, span.stop) for span in box)
        if self.crs is None:
            return np.ones((1, 1))
        if self.crs.is_geographic:
            return self.pixel_areas(rows[:, None], columns if self.transform.d else columns[:1])
        area = self.pixel_areas(rows[:1], columns[:1])[None]
        if np.isscalar(self.distortion(rows[:1], columns[:1], shape)):
            return area
        # The distortion is slow to compute, and is the same over a few pixels.
        cells = [np.unique(own // 8, return_inverse=True) for own in (rows, columns)]
        centres = np.meshgrid(*(8 * cell + 4.0 for cell, _ in cells), indexing="ij")
        return np.asarray(area / self._scale(*centres)[np.ix_(*(index for _, index in cells))])

    def distortion(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Any:
        """Area on the map over area on the ground: 4 for Web Mercator at 60 degrees north."""
        if self.crs is None or not self.crs.is_projected or not len(rows):
            return 1.0
        probes = self._scale(*(np.array([0, 0.5, 1]) * size for size in shape))
        return (
            1.0 if np.abs(probes - 1).max() < TOLERATED_DISTORTION else self._scale(rows, columns)
        )

    def _scale(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        from pyproj import Proj

        crs: Any = self.crs
        projection = Proj(crs)
        degrees = projection(*self.on_map(rows, columns), inverse=True)
        scale = np.asarray(projection.get_factors(*degrees).areal_scale)
        return np.where(np.isfinite(scale) & (scale > 0), scale, 1.0)
