import contextlib
from concurrent.futures import ThreadPoolExecutor

import torch

from torch_fsd.jobs.threads import io_threads


def test_only_the_reader_and_the_writer_keep_to_one_core():
    with contextlib.ExitStack() as stack:
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(3)
        pools = [*io_threads(stack, torch.device("cpu")), stack.enter_context(ThreadPoolExecutor())]
        assert [pool.submit(torch.get_num_threads).result() for pool in pools] == [1, 1, 3]
        assert torch.get_num_threads() == 3
