# The paper's phantom 1 with constant masses: the smallest example.
#
#   dpfw simulate crossing-bb.yaml
#   dpfw reconstruct crossing-bb.yaml
#   dpfw plot crossing-bb.result.h5

data: crossing-bb.h5      # beside this file; `simulate` writes it and `reconstruct` reads it

simulate:                 # delete this section when you bring your own data
  phantom: crossing       # two sources whose paths cross; 21 frames, 20 frequencies on a spiral
  # noise: {kind: gaussian, level: 0.2}
  # In place of the phantom, sources of your own on the unit square:
  # frames: 21
  # curves:
  #   - waypoints: [[0.2, 0.2], [0.5, 0.7], [0.8, 0.3]]
  #     masses: 1
  # walks: {count: 2, step: 0.01}
  # frequencies: {pattern: random, count: 30, highest: 5}

operator:
  kind: fourier           # samples at the frequencies in the data file
  window: 0.1             # sources fade out within this distance of the edge

fidelity:
  kind: quadratic         # half the squared residual
  weight: mean            # divided by the number of samples

penalty:
  kind: bb                # each source keeps its mass; `wfr` lets it change
  alpha: 0.5              # price of mass: higher gives fewer, fainter curves
  beta: 0.5               # price of motion: higher gives shorter, straighter curves

# The default solver needs no settings. For the paper's algorithm:
# solver: {method: random, resolution: 25, max_iterations: 100}
