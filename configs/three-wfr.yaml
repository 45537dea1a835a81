# The paper's phantom 2 with changing masses.
#
#   dpfw simulate three-wfr.yaml
#   dpfw reconstruct three-wfr.yaml
#   dpfw plot three-wfr.result.h5

data: three-wfr.h5        # beside this file; `simulate` writes it and `reconstruct` reads it

simulate:                 # delete this section when you bring your own data
  phantom: three          # three sources; 51 frames, 15 frequencies on a line that turns
  unbalanced: true        # their masses change with time
  # noise: {kind: gaussian, level: 0.2}

operator:
  kind: fourier           # samples at the frequencies in the data file
  window: 0.1             # sources fade out within this distance of the edge

fidelity:
  kind: quadratic         # half the squared residual
  weight: mean            # divided by the number of samples

penalty:
  kind: wfr               # masses may change; `bb` keeps them constant
  alpha: 0.1              # price of mass: higher gives fewer, fainter curves
  beta: 0.1               # price of motion: higher gives shorter, straighter curves
  delta: 0.1              # higher makes changing mass dearer than moving

# The default solver needs no settings. For the paper's algorithm:
# solver: {method: random, resolution: 25, mass_levels: 10, max_iterations: 100}
