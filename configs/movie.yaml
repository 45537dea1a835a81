# A small fluorescence movie: faint spots that diffuse, appear and vanish on an uneven background.
#
#   dpfw simulate movie.yaml
#   dpfw reconstruct movie.yaml
#   dpfw export movie.result.h5 -o tracks.csv
#   dpfw plot movie.result.h5 -o movie.gif

data: movie.h5            # beside this file. For your own movie: `data: cells.tif`,
                          # or `data: {path: cells.tif, invert: true}` if its spots are dark

simulate:                 # delete this section when you bring your own data
  frames: 30
  seed: 0
  movie:
    size: [80, 64]        # pixels along x and y; one number for a kymograph, three for a volume
    sigma: 1.5            # spot width in pixels
    background: 10        # photons per pixel
    haze: 10              # photons at the peak of a broad glow
    gain: 2               # counts per photon
    offset: 100           # counts in the dark
    read_noise: 2         # counts
  walks:
    count: 8              # sources at a time
    step: 1               # pixels per frame, along each axis
    lifetime: 30          # mean, in frames
    shortest: 8
    mass: 300             # photons per frame
    mass_spread: 0.2
  noise:
    kind: poisson

# `reconstruct` reads nothing under `simulate`. It estimates the background, the noise, the spot
# width and the motion from the movie, and prints them. To override an estimate, set its key:
# operator: {kind: gaussian, sigma: 1.5}
