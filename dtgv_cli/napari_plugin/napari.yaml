name: dtgv-cli
display_name: dtgv
categories: [Image Processing, IO]
contributions:
  commands:
    - id: dtgv-cli.read
      title: Open a microscope's file with its scale and optics
      python_name: dtgv_cli.napari_plugin.reader:get_reader
    - id: dtgv-cli.widget
      title: Deconvolve and denoise
      python_name: dtgv_cli.napari_plugin.widget:RestoreWidget
  readers:
    - command: dtgv-cli.read
      accepts_directories: true
      filename_patterns: [
        "*.tif", "*.tiff", "*.btf", "*.tf2", "*.tf8", "*.stk", "*.lsm",
        "*.png", "*.jpg", "*.jpeg", "*.jp2", "*.bmp", "*.pgm", "*.ppm", "*.pnm", "*.gif", "*.webp",
        "*.nd2", "*.czi", "*.lif", "*.ims", "*.dv", "*.r3d", "*.mrc", "*.mrcs",
        "*.zarr", "*.ozx", "*.zip",
      ]
  widgets:
    - command: dtgv-cli.widget
      display_name: Deconvolve
