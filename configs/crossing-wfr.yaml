# The paper's phantom 1 with changing masses.
#
#   dpfw simulate crossing-wfr.yaml
#   dpfw reconstruct crossing-wfr.yaml
#   dpfw plot crossing-wfr.result.h5

data: crossing-wfr.h5     # beside this file; `simulate` writes it and `reconstruct` reads it

simulate:                 # delete this section when you bring your own data
  phantom: crossing       # two sources whose paths cross; 21 frames, 20 frequencies on a spiral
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
  alpha: 0.5              # price of mass: higher gives fewer, fainter curves
  beta: 0.5               # price of motion: higher gives shorter, straighter curves
  delta: 0.1              # higher makes changing mass dearer than moving

# The default solver needs no settings. For the paper's algorithm:
# solver: {method: random, resolution: 25, mass_levels: 10, max_iterations: 100}
