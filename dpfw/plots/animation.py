"""A GIF or an MP4 video of the sources, frame by frame."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from dpfw.core.errors import InputError, notices
from dpfw.io.atomic import replacing
from dpfw.io.movies.video import import_av
from dpfw.plots.curves import draw_moment, draw_truth
from dpfw.plots.panels import Panel, contrast, draw_backdrop, flattened, make_panels
from dpfw.plots.scene import Scene
from dpfw.plots.style import Canvas

_MILLISECONDS = 100  # per frame
_MOST_IN_A_VIDEO = 5000
_CUBE = 51 * np.array(list(np.ndindex(6, 6, 6)))
_GREYS = 256 - len(_CUBE)


def save_animation(
    figure: Figure, canvases: Sequence[Canvas], scenes: Sequence[Scene], path: str | Path
) -> None:
    """Play each scene on its own canvas of the figure."""
    video, total = Path(path).suffix.lower() == ".mp4", len(scenes[0].time)
    frames = np.arange(0, total, -(-total // _MOST_IN_A_VIDEO)) if video else scenes[0].sampled_frames
    if any(len(scene.time) != total for scene in scenes):
        raise InputError("results can only be animated together if they have the same number of frames")
    if len(frames) < total:
        notices.warning(f"the animation shows {len(frames)} of the {total} frames, evenly spaced")
    stages = [_Stage(canvas, scene) for canvas, scene in zip(canvases, scenes, strict=True)]
    with replacing(path) as temporary:
        (_write_video if video else _write_gif)(_pictures(figure, stages, frames), temporary)


def _write_gif(pictures: Iterator[np.ndarray], path: Path) -> None:
    indexed = map(_indexed, pictures)
    next(indexed).save(path, "GIF", save_all=True, append_images=indexed, duration=_MILLISECONDS, loop=0)


def _write_video(pictures: Iterator[np.ndarray], path: Path) -> None:
    av = import_av("writing video")
    with av.open(str(path), "w", format="mp4") as file:
        # H.264 at half the colour resolution is what every player shows. It needs even sides.
        stream = file.add_stream("h264", rate=1000 // _MILLISECONDS, options={"crf": "18"})
        for index, picture in enumerate(pictures):
            even = picture[: len(picture) // 2 * 2, : picture.shape[1] // 2 * 2, :3].copy()
            if not index:
                stream.height, stream.width, stream.pix_fmt = *even.shape[:2], "yuv420p"
            file.mux(stream.encode(av.VideoFrame.from_ndarray(even, format="rgb24")))
        file.mux(stream.encode())


def _pictures(figure: Figure, stages: Sequence["_Stage"], frames: np.ndarray) -> Iterator[np.ndarray]:
    screen = FigureCanvasAgg(figure)
    for frame in frames:
        for stage in stages:
            stage.show(int(frame))
        screen.draw()
        figure.set_layout_engine("none")  # or the panels would jump as the title changes
        yield np.asarray(screen.buffer_rgba())


def _indexed(pixels: np.ndarray) -> Image.Image:
    """Reduce (row, column, rgba) to 256 colours. Pillow's own choice tints a grey movie and flickers."""
    red, green, blue = (pixels[..., channel].astype(np.uint16) for channel in range(3))
    cube = (red + 25) // 51 * 36 + (green + 25) // 51 * 6 + (blue + 25) // 51
    index = np.where((red == green) & (green == blue), len(_CUBE) + (red * (_GREYS - 1) + 127) // 255, cube)
    picture = Image.fromarray(index.astype(np.uint8))
    picture.putpalette(
        np.concatenate([_CUBE.ravel(), np.linspace(0, 255, _GREYS).repeat(3)]).astype(np.uint8).tobytes()
    )
    return picture


class _Stage:
    """The panels of one scene, and what is on them now."""

    def __init__(self, canvas: Canvas, scene: Scene) -> None:
        self.scene, self.title = scene, canvas.suptitle(scene.label, fontsize=10)
        self.panels: list[Panel] = make_panels(canvas, scene)
        self.marks: list[Any] = []
        images = draw_backdrop(self.panels, scene, 0)
        self.images = [] if scene.dim == 1 else list(zip(self.panels, images, strict=False))
        if not scene.is_movie:
            draw_truth(self.panels, scene, scene.heaviest)
        if scene.backdrop is not None and self.images:
            # One grey scale for all frames, so that fading shows and nothing flickers.
            samples = [
                scene.backdrop.image(frame) for frame in np.linspace(0, len(scene.time) - 1, 5, dtype=int)
            ]
            for panel, image in self.images:
                image.set_clim(contrast(scene, np.array([flattened(panel, scene, each) for each in samples])))

    def show(self, frame: int) -> None:
        scene = self.scene
        for mark in self.marks:
            mark.remove()
        self.marks = draw_moment(self.panels, scene, frame)
        if scene.backdrop is not None and self.images:
            volume = scene.backdrop.image(frame)
            for panel, image in self.images:
                image.set_data(flattened(panel, scene, volume))
        self.title.set_text(f"{scene.label}, {scene.time_name} {scene.time[frame]:.6g}")
