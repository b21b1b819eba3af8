"""Running a layer's plan on a system: fused, or one iteration after another."""

import torch
from torch import Tensor

from torch_fsd.nn.fusing import fused
from torch_fsd.nn.iteration import LayerHook
from torch_fsd.nn.plan import Plan
from torch_fsd.operators.protocol import grid_of, product
from torch_fsd.solvers.operands import Operands
from torch_fsd.solvers.recurrence import check_history, nearness


def run_plan(plan: Plan, operands: Operands, blocks: list[range], fuses: bool) -> Tensor:
    """The last iterate, or all that the plan's hook keeps, with flat tubes."""
    operator, b, shape, _, x0, prior = operands
    start = prior if x0 is None else x0
    residual = b if start is None else b - product(operator, start)
    if x0 is not None and plan.damping is not None and len(blocks) > 1:
        penalty_gradient = plan.damping[..., None, None, None] * (
            x0 if prior is None else x0 - prior
        )
        gradient = product(operator, residual, adjoint=True)
        plan = plan._replace(nearness=nearness(gradient, penalty_gradient))
    if fuses:
        spectra = operator.block_spectra(blocks, b.dtype)
        x = fused(plan, spectra, grid_of(operator, b.dtype), residual, start, prior)
        return x if x.shape == shape else x.expand(shape).contiguous()

    x = b.new_zeros(shape) if start is None else start.expand(shape)
    revisited = min(len(blocks), len(plan.visits) - len(set(plan.visits)))
    check_history(operator, shape, x, revisited, plan.damping is not None)
    split = operator.splitting(blocks, b.dtype, torch.is_grad_enabled())
    residual = residual.expand(*shape[:-3], *b.shape[-3:])
    # A view of its own, so that a checkpoint tells its gradient from that of the start.
    Z = None if prior is None or plan.damping is None else split.pack(prior.view_as(prior))
    last = plan.run(split, split.pack(x), split.pack(residual), Z)
    if isinstance(plan.hook, LayerHook) and plan.hook.iterates is not None:
        return torch.stack(plan.hook.iterates)
    return split.unpack(last).contiguous()
