# The shipped `fast` model. Build data/clips first, with training/prepare_data.py.
format_version: 1
seed_everything: 0
model:
  restorer:
    class_path: torch_fsd.Deblurrer
    init_args: {stages: 1, iterations: 24, edge_iterations: 3}
  lr: 0.01
data:
  root: data/clips
  kernels: [gaussian, disk, motion, shake, shake]
  noise: [0.0, 0.05]
  kernel_error: 0.15
  compression: 0.15
  crop: 160
  batch_size: 4
  batches: 250
  eval_windows: 3
trainer:
  default_root_dir: runs/fast
  max_steps: 1500
  gradient_clip_val: 1.0
