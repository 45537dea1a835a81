# The paper's phantom 2 with constant masses and no noise.
#
#   dpfw simulate three-bb.yaml
#   dpfw reconstruct three-bb.yaml
#   dpfw plot three-bb.result.h5

data: three-bb.h5         # beside this file; `simulate` writes it and `reconstruct` reads it

simulate:                 # delete this section when you bring your own data
  phantom: three          # three sources; 51 frames, 15 frequencies on a line that turns
  # noise: {kind: gaussian, level: 0.2}

operator:
  kind: fourier           # samples at the frequencies in the data file
  window: 0.1             # sources fade out within this distance of the edge

fidelity:
  kind: quadratic         # half the squared residual
  weight: mean            # divided by the number of samples

penalty:
  kind: bb                # each source keeps its mass; `wfr` lets it change
  alpha: 0.1              # price of mass: higher gives fewer, fainter curves
  beta: 0.1               # price of motion: higher gives shorter, straighter curves

# The default solver needs no settings. For the paper's algorithm:
# solver: {method: random, resolution: 25, max_iterations: 100}
