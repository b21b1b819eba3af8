# The shipped `fast` model. Build data/clips first, with training/prepare_data.py.
format_version: 1
seed_everything: 0
model:
  restorer:
    class_path: torch_fsd.Deblurrer
    init_args: {stages: 1, iterations: 24, edge_iterations: 3, outliers: true}
  lr: 0.01
data:
  root: data/clips
  kernels: [gaussian, disk, motion, shake, shake]
  max_kernel: 35
  noise: [0.0, 0.05]
  camera: 0.55
  kernel_error: 0.25
  compression: 0.15
  crop: 156
  batch_size: 4
  batches: 250
  eval_windows: 1
trainer:
  default_root_dir: runs/fast
  max_steps: 1000
  gradient_clip_val: 1.0
