name: dpfw
display_name: dpfw
contributions:
  commands:
    - id: dpfw.read_result
      title: Open a dpfw result
      python_name: dpfw.napari_plugin.reader:reader_for
    - id: dpfw.track
      title: Track spots
      python_name: dpfw.napari_plugin.widget:TrackWidget
  readers:
    - command: dpfw.read_result
      filename_patterns: ["*.h5", "*.hdf5"]
      accepts_directories: false
  widgets:
    - command: dpfw.track
      display_name: Track spots
