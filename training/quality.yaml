# The shipped `quality` model. Build data/clips first, with training/prepare_data.py.
format_version: 1
seed_everything: 0
model:
  restorer:
    class_path: torch_fsd.Deblurrer
    init_args: {stages: 4, iterations: 24, priors: 4, width: 24, radius: 3, outliers: true}
  lr: 0.005
data:
  root: data/clips
  kernels: [gaussian, disk, motion, shake, shake]
  max_kernel: 35
  noise: [0.0, 0.05]
  camera: 0.55
  kernel_error: 0.25
  compression: 0.2
  cuts: 0.1
  frames: 5
  crop: 96
  batch_size: 4
  batches: 275
  eval_windows: 1
trainer:
  default_root_dir: runs/quality
  max_steps: 2750
  gradient_clip_val: 1.0
