# The paper's phantom 2 with 60 % noise, and a penalty three times as strong.
#
#   dpfw simulate three-bb-noise60-strong.yaml
#   dpfw reconstruct three-bb-noise60-strong.yaml
#   dpfw plot three-bb-noise60-strong.result.h5

data: three-bb-noise60-strong.h5 # beside this file; `simulate` writes it and `reconstruct` reads it

simulate:                 # delete this section when you bring your own data
  phantom: three          # three sources; 51 frames, 15 frequencies on a line that turns
  noise:
    kind: gaussian        # complex, like the samples
    level: 0.6            # norm of the noise over norm of the clean data
  seed: 0                 # another seed draws other noise

operator:
  kind: fourier           # samples at the frequencies in the data file
  window: 0.1             # sources fade out within this distance of the edge

fidelity:
  kind: quadratic         # half the squared residual
  weight: mean            # divided by the number of samples

penalty:
  kind: bb                # each source keeps its mass; `wfr` lets it change
  alpha: 0.3              # price of mass: higher gives fewer, fainter curves
  beta: 0.3               # price of motion: higher gives shorter, straighter curves

# The default solver needs no settings. For the paper's algorithm:
# solver: {method: random, resolution: 25, max_iterations: 100}
