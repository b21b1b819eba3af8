def estimate_noise(video, kernel):
    raise NotImplementedError
