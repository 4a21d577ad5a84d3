name: napari-chebmpi
display_name: ChebMPI
categories: ["Image Processing", "IO"]
contributions:
  commands:
    - id: napari-chebmpi.read
      python_name: chebmpi.plugin.hooks.reader:get_reader
      title: Open MPI data
    - id: napari-chebmpi.write
      python_name: chebmpi.plugin.hooks.writer:write_images
      title: Save images
    - id: napari-chebmpi.write_nifti
      python_name: chebmpi.plugin.hooks.writer:write_nifti
      title: Save images as NIfTI
    - id: napari-chebmpi.write_tiff
      python_name: chebmpi.plugin.hooks.writer:write_tiff
      title: Save images as OME-TIFF
    - id: napari-chebmpi.write_labels
      python_name: chebmpi.plugin.hooks.writer:write_labels
      title: Save labels as NIfTI
    - id: napari-chebmpi.write_tiff_labels
      python_name: chebmpi.plugin.hooks.writer:write_tiff_labels
      title: Save labels as OME-TIFF
    - id: napari-chebmpi.snake_sample
      python_name: chebmpi.plugin.hooks.example_data:snake_sample
      title: Snake, 2D (simulated)
    - id: napari-chebmpi.letter_sample
      python_name: chebmpi.plugin.hooks.example_data:letter_sample
      title: Letter F, 2D (simulated)
    - id: napari-chebmpi.bolus_sample
      python_name: chebmpi.plugin.hooks.example_data:bolus_sample
      title: Bolus, 2D series (simulated)
    - id: napari-chebmpi.volume_sample
      python_name: chebmpi.plugin.hooks.example_data:volume_sample
      title: Helix, 3D (simulated)
    - id: napari-chebmpi.pair_sample
      python_name: chebmpi.plugin.hooks.example_data:pair_sample
      title: Two tracers, 2D (simulated)
    - id: napari-chebmpi.measured_letters_sample
      python_name: chebmpi.plugin.hooks.example_data:measured_letters_sample
      title: Letters A and C (measured, 76 kB download)
    - id: napari-chebmpi.paper_sample
      python_name: chebmpi.plugin.hooks.example_data:paper_sample
      title: The paper's snake (measured, 80 MB download)
    - id: napari-chebmpi.workbench
      python_name: chebmpi.plugin.widgets.dock:WorkbenchWidget
      title: MPI workbench
    - id: napari-chebmpi.scan
      python_name: chebmpi.plugin.widgets.scan:ScanWidget
      title: MPI scan
    - id: napari-chebmpi.signal
      python_name: chebmpi.plugin.widgets.signal:SignalWidget
      title: MPI signal
    - id: napari-chebmpi.blurred
      python_name: chebmpi.plugin.widgets.blurred:BlurredWidget
      title: MPI blurred image
    - id: napari-chebmpi.kernels
      python_name: chebmpi.plugin.widgets.kernels:KernelWidget
      title: MPI kernels
    - id: napari-chebmpi.reconstruct
      python_name: chebmpi.plugin.widgets.reconstruct:ReconstructWidget
      title: MPI reconstruct
    - id: napari-chebmpi.compare
      python_name: chebmpi.plugin.widgets.compare:CompareWidget
      title: MPI compare
    - id: napari-chebmpi.simulate
      python_name: chebmpi.plugin.widgets.simulate:SimulateWidget
      title: MPI simulate
    - id: napari-chebmpi.tracer
      python_name: chebmpi.plugin.widgets.tracer:TracerWidget
      title: MPI tracer
    - id: napari-chebmpi.measure
      python_name: chebmpi.plugin.widgets.measure:MeasureWidget
      title: MPI measure
    - id: napari-chebmpi.export
      python_name: chebmpi.plugin.widgets.export:ExportWidget
      title: MPI export
    - id: napari-chebmpi.overlay
      python_name: chebmpi.plugin.widgets.overlay:OverlayWidget
      title: MPI overlay
    - id: napari-chebmpi.matrix
      python_name: chebmpi.plugin.widgets.matrix:MatrixWidget
      title: MPI matrix
    - id: napari-chebmpi.follow
      python_name: chebmpi.plugin.widgets.follow:FollowWidget
      title: MPI follow a running scan
    - id: napari-chebmpi.validate
      python_name: chebmpi.plugin.widgets.validate:ValidateWidget
      title: MPI validate
  readers:
    - command: napari-chebmpi.read
      accepts_directories: true
      filename_patterns:
        ["*.mdf", "*.MDF", "*.h5", "*.H5", "*.hdf", "*.HDF", "*.hdf5", "*.HDF5", "*.nii", "*.nii.gz", "*.ome.tif", "*.ome.tiff", "*.toml"]
  writers:
    - command: napari-chebmpi.write
      display_name: MDF image
      layer_types: ["image+"]
      filename_extensions: [".mdf"]
    - command: napari-chebmpi.write_nifti
      display_name: NIfTI
      layer_types: ["image+"]
      filename_extensions: [".nii.gz", ".nii"]
    - command: napari-chebmpi.write_tiff
      display_name: OME-TIFF
      layer_types: ["image+"]
      filename_extensions: [".ome.tif", ".ome.tiff"]
    - command: napari-chebmpi.write_labels
      display_name: NIfTI labels
      layer_types: ["labels"]
      filename_extensions: [".nii.gz", ".nii"]
    - command: napari-chebmpi.write_tiff_labels
      display_name: OME-TIFF labels
      layer_types: ["labels"]
      filename_extensions: [".ome.tif", ".ome.tiff"]
  sample_data:
    - key: snake
      display_name: Snake, 2D (simulated)
      command: napari-chebmpi.snake_sample
    - key: letter
      display_name: Letter F, 2D (simulated)
      command: napari-chebmpi.letter_sample
    - key: bolus
      display_name: Bolus, 2D series (simulated)
      command: napari-chebmpi.bolus_sample
    - key: volume
      display_name: Helix, 3D (simulated)
      command: napari-chebmpi.volume_sample
    - key: pair
      display_name: Two tracers, 2D (simulated)
      command: napari-chebmpi.pair_sample
    - key: measured_letters
      display_name: Letters A and C (measured, 76 kB download)
      command: napari-chebmpi.measured_letters_sample
    - key: paper
      display_name: The paper's snake (measured, 80 MB download)
      command: napari-chebmpi.paper_sample
  # napari lists every widget in the Plugins menu, in this order. A widget that is not here cannot be opened by name.
  widgets:
    - command: napari-chebmpi.workbench
      display_name: Workbench
    - command: napari-chebmpi.scan
      display_name: Scan
    - command: napari-chebmpi.reconstruct
      display_name: Reconstruct
    - command: napari-chebmpi.measure
      display_name: Measure
    - command: napari-chebmpi.export
      display_name: Export
    - command: napari-chebmpi.follow
      display_name: Follow
    - command: napari-chebmpi.tracer
      display_name: Tracer
    - command: napari-chebmpi.overlay
      display_name: Overlay
    - command: napari-chebmpi.compare
      display_name: Compare
    - command: napari-chebmpi.validate
      display_name: Validate
    - command: napari-chebmpi.signal
      display_name: Signal
    - command: napari-chebmpi.blurred
      display_name: Blurred image
    - command: napari-chebmpi.kernels
      display_name: Kernels
    - command: napari-chebmpi.matrix
      display_name: Matrix
    - command: napari-chebmpi.simulate
      display_name: Simulate
  menus:
    napari/layers/data:
      - command: napari-chebmpi.scan
      - command: napari-chebmpi.export
    napari/layers/measure:
      - command: napari-chebmpi.measure
    napari/layers/transform:
      - command: napari-chebmpi.reconstruct
