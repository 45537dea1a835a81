"""Write the files in this folder from their configs."""

from pathlib import Path

import pandas as pd
import tifffile

from dpfw.config.parsing import load_config
from dpfw.io import data_file
from dpfw.io.tables import columns
from dpfw.simulation import simulate

HERE = Path(__file__).parent
CONFIGS = HERE.parent / "configs"

for name in ("crossing-bb", "three-wfr"):
    data_file.save(simulate(load_config(CONFIGS / f"{name}.yaml")), HERE / f"{name}.h5")

movie = simulate(load_config(CONFIGS / "movie.yaml"))
tifffile.imwrite(HERE / "movie.tif", movie.measurements, metadata={"axes": "TYX"}, compression="zlib")
pd.DataFrame(columns(movie.truth)).to_csv(HERE / "movie-truth.csv", index=False, float_format="%.4f")
