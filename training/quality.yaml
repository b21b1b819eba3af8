# The shipped `quality` model. Build data/clips first, with training/prepare_data.py.
format_version: 1
seed_everything: 0
model:
  restorer:
    class_path: torch_fsd.Deblurrer
    init_args: {stages: 4, iterations: 24, priors: 4, width: 16, radius: 2}
  lr: 0.01
data:
  root: data/clips
  kernels: [gaussian, disk, motion, shake, shake]
  noise: [0.0, 0.05]
  kernel_error: 0.15
  compression: 0.2
  cuts: 0.1
  frames: 5
  crop: 96
  batch_size: 4
  batches: 250
  eval_windows: 3
trainer:
  default_root_dir: runs/quality
  max_steps: 3000
  gradient_clip_val: 1.0
