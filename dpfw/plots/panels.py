"""The views of a domain: position against time in 1-D, the plane in 2-D, projections in 3-D."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from dpfw.plots.scene import Scene
from dpfw.plots.style import Canvas, whole_ticks

TIME = -1  # the column of the time in a point (x, [y, [z,]] time)
_RASTER_SEGMENTS = 20_000  # more than these make a vector file that viewers choke on
_LARGEST_IMAGE = 2048  # pixels along one side


@dataclass(frozen=True)
class Panel:
    """Axes that show some columns of the points (x, [y, [z,]] time): two, or three in perspective."""

    axes: Any
    columns: tuple[int, ...]

    def lines(self, segments: np.ndarray, **style: Any) -> Any:
        """Draw segments (segment, end, column) in their order."""
        style.update(capstyle="round", rasterized=len(segments) > _RASTER_SEGMENTS)
        if len(self.columns) == 2:
            return self.axes.add_collection(
                LineCollection(list(segments[..., self.columns]), **style), autolim=False
            )
        from mpl_toolkits.mplot3d.art3d import Line3DCollection

        return self.axes.add_collection(Line3DCollection(segments[..., self.columns], **style), autolim=False)

    def dots(self, points: np.ndarray, **style: Any) -> Any:
        flat = {} if len(self.columns) == 2 else {"depthshade": False}
        return self.axes.scatter(*points[:, self.columns].T, **flat, **style)

    def path(self, points: np.ndarray, **style: Any) -> Any:
        """Draw one line through points (point, column), broken at NaN."""
        return self.axes.plot(*points[:, self.columns].T, **style)[0]


def aspect(scene: Scene) -> float:
    """Return about the width over the height of the scene's panels."""
    if scene.dim != 2:
        return 1.3 if scene.dim == 1 else 1.1
    width, height = np.diff(scene.box)[:, 0]
    return float(np.clip(width / height, 0.6, 2))


def make_panels(canvas: Canvas, scene: Scene) -> list[Panel]:
    """Fill the canvas with empty, labelled panels."""
    if scene.dim < 3:
        panels = [Panel(canvas.add_subplot(), (TIME, 0) if scene.dim == 1 else (0, 1))]
    else:
        planes = [(0, 1), (2, 1), (0, 2)]
        panels = [Panel(canvas.add_subplot(2, 2, place), plane) for place, plane in enumerate(planes, 1)]
        panels.append(Panel(canvas.add_subplot(2, 2, 4, projection="3d", computed_zorder=False), (0, 1, 2)))
    for panel in panels:
        label_panel(panel, scene)
    return panels


def label_panel(panel: Panel, scene: Scene) -> None:
    axes = panel.axes
    for name, column in zip("xyz", panel.columns, strict=False):
        if column == TIME:
            label, limits = scene.time_name, scene.time[[0, -1]]
        else:
            unit = " (slices)" if column == 2 else " (pixels)"
            label = "xyz"[column] + (unit if scene.is_movie and len(panel.columns) == 2 else "")
            limits = scene.box[column, :: -1 if scene.is_movie and name == "y" else 1]
        axes.set(**{f"{name}label": label, f"{name}lim": tuple(limits)})
        axis = getattr(axes, f"{name}axis")
        if scene.is_movie:
            axis.set_major_locator(whole_ticks())
        if len(panel.columns) == 3:
            axis.set_major_locator(MaxNLocator(2, prune="lower" if name == "y" else None))
            axis.set_pane_color("0.98")
            axis.labelpad = -6
    if len(panel.columns) == 3:
        axes.tick_params(pad=-2, labelsize=7)
        axes.set_box_aspect((1, 1, 1), zoom=0.9)
        return
    axes.spines[:].set_visible(True)
    if scene.dim == 2:
        axes.set_aspect("equal")


def flattened(panel: Panel, scene: Scene, image: np.ndarray) -> np.ndarray:
    """Return the (row, column) picture that a flat panel shows of an image ([z,] y, x)."""
    assert scene.backdrop is not None
    if scene.dim == 3:
        (hidden,) = {0, 1, 2} - set(panel.columns)
        image = scene.backdrop.project.reduce(image, axis=2 - hidden)
    return image if panel.columns[0] < panel.columns[1] else image.T


def draw_backdrop(panels: list[Panel], scene: Scene, frame: int | None = None) -> list[Any]:
    """Draw one frame of the backdrop, or all merged, on the flat panels, and return the images."""
    if scene.backdrop is None:
        return []
    if scene.dim == 1:
        frames = np.arange(0, len(scene.time), -(-len(scene.time) // _LARGEST_IMAGE))
        kymograph = np.array([scene.backdrop.image(int(index)) for index in frames]).T
        edges = np.linspace(scene.box[0, 0], scene.box[0, 1], len(kymograph) + 1)
        times = scene.time[frames]
        moments = np.concatenate([scene.time[:1], (times[1:] + times[:-1]) / 2, scene.time[-1:]])
        return [
            panels[0].axes.pcolormesh(moments, edges, kymograph, rasterized=True, **_shades(scene, kymograph))
        ]
    image = scene.still if frame is None else scene.backdrop.image(frame)
    drawn = []
    for panel in panels[:3]:
        picture, extent = flattened(panel, scene, image), tuple(scene.box[list(panel.columns)].ravel())
        shape = panel.axes.get_aspect()
        drawn.append(
            panel.axes.imshow(picture, extent=extent, origin="lower", aspect=shape, **_shades(scene, picture))
        )
    return drawn


def contrast(scene: Scene, values: np.ndarray) -> tuple[float, float]:
    """Return the values at the two ends of the backdrop's grey scale, ignoring a few hot or dead pixels."""
    assert scene.backdrop is not None
    values = values[np.isfinite(values)]
    low, high = np.quantile(values, [0.002, 0.9995]) if values.size else (0, 1)
    high = low + (high - low) / (1 - scene.backdrop.headroom)
    return float(low), float(high if high > low else low + max(abs(low), 1))


def _shades(scene: Scene, picture: np.ndarray) -> dict[str, Any]:
    assert scene.backdrop is not None
    low, high = contrast(scene, picture)
    return {"cmap": scene.backdrop.colours, "vmin": low, "vmax": high, "zorder": 0}
