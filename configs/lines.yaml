# Two tracers between the screens of a positron camera. Half of the lines are scatter.
#   dpfw simulate lines.yaml && dpfw reconstruct lines.yaml
data: lines.h5
simulate:
  frames: 101                 # at which the truth is known, over one second
  lines: {size: [400, 500, 600], sigma: 2.5, scatter: 0.5}   # in mm
  curves:                     # a mass is the true lines per second
    - waypoints: [[120, 180, 260], [200, 160, 280], [260, 220, 300], [280, 300, 340]]
      masses: 600
    - waypoints: [[270, 180, 380], [220, 260, 360], [150, 320, 330]]
      masses: [300, 450, 600]
