# Two sweeps of single-slice steps on a MotionBlur. Pass --data.root FOLDER to learn from your own
# videos or from pairs such as GoPro's; without it, the footage in the package is used.
format_version: 1
seed_everything: 0
model:
  restorer:
    class_path: torch_fsd.UnrolledFSD
    init_args:
      iterations: 24
      step: 1.0  # absolute, since the blur's norm is near 1 and costs more to find than the layer
      order: [5, 6, 0, 11, 3, 8, 1, 10, 4, 7, 2, 9]  # the middle moments, the ends, and the rest
  lr: 0.05
data:
  moments: 12
  max_kernel: 25
  noise: [0.001, 0.005]
  crop: 96
  batch_size: 4
  batches: 200
trainer:
  default_root_dir: runs/motion
  max_steps: 600
  gradient_clip_val: 1.0
