"""Running a trained layer for longer, saving it, and loading what release 0.1 saved."""

import json
import pickle
from pathlib import Path

import pytest
import safetensors.torch
import torch
from reference import ByContext, Rolled, fsd_iterates, same, system
from torch import nn

import torch_fsd as fsd

STORED = Path(__file__).parents[1] / "stored"
OPTIONS = [
    dict,
    lambda: {"learn": "shared", "step": [0.001, 0.002] * 3},
    lambda: {"learn": "none", "order": [4, 0, 2, 1, 3]},
    lambda: {"learn": "slice", "slices": 5, "block_size": 2},
    lambda: {"step": nn.Parameter(torch.full((6,), 0.5)), "relative": True},
    lambda: {"step": nn.Parameter(torch.tensor(0.5)), "relative": True, "damp": 0.5},
    lambda: {
        "damp": nn.Parameter(torch.ones(())),
        "rules": [fsd.rules.Feedback(), fsd.rules.Momentum([0.1, 0.2], nesterov=True)],
    },
]


def trained(options):
    layer = fsd.UnrolledFSD(6, **options).double()
    for parameter in layer.parameters():
        parameter.data += 0.1 * torch.rand_like(parameter)
    return layer


@pytest.mark.parametrize("options", OPTIONS[:5])
@pytest.mark.parametrize("count", [1, 4, 17])
def test_a_resized_layer_cuts_or_repeats_its_steps(options, count):
    (A, B, _), layer = system(), trained(options())
    steps, other = layer.step_sizes(A).tolist(), layer.resized(count)
    steps = (steps[:3] * 6 if layer.block_size == 2 else steps * 3)[:count]
    visits = None if layer.order == "cyclic" else layer.order
    same(other(A, B), fsd_iterates(A, B, steps, layer.block_size, visits)[-1])
    assert layer.iterations == 6
    assert len([*other.parameters()]) == len({*other.parameters()} - {*layer.parameters()})


def test_a_step_module_repeats_too_and_a_changed_count_is_named():
    A, B, _ = system()
    layer, context = fsd.UnrolledFSD(4, ByContext(4), relative=True), torch.ones(1)
    steps = layer.step_sizes(A, context=context)
    same(layer.resized(2).resized(8).step_sizes(A, context=context), steps.repeat(2))
    layer = fsd.UnrolledFSD(4)
    layer.iterations = 8
    with pytest.raises(ValueError, match=r"resized\(8\)"):
        layer(A, B)


@pytest.mark.parametrize("options", OPTIONS)
def test_a_layer_comes_back_from_its_file_whole(options, tmp_path):
    (A, B, _), layer = system(), trained(options()).resized(9)
    layer.save(tmp_path / "layer.safetensors")
    again = fsd.UnrolledFSD.pretrained(tmp_path / "layer.safetensors")
    same(again(A, B), layer(A, B), 0)
    assert dict(again.named_parameters()).keys() == dict(layer.named_parameters()).keys()
    assert all(parameter.requires_grad for parameter in again.parameters())


def test_files_that_hold_no_layer_are_refused(tmp_path):
    path = tmp_path / "layer.safetensors"
    with pytest.raises(ValueError, match="state_dict"):
        fsd.UnrolledFSD(3, rules=fsd.rules.Prox(torch.relu)).save(path)
    with pytest.raises(FileNotFoundError):
        fsd.UnrolledFSD.pretrained(path)
    with pytest.raises(ValueError, match=r"Deblurrer\.pretrained"):
        fsd.UnrolledFSD.pretrained(STORED / "deblurrer-v1.safetensors")
    config = {"iterations": 3, "rules": [{"count": 10**12, "nesterov": False}]}
    header = json.dumps({"format_version": 2, "kind": "UnrolledFSD", "config": config})
    safetensors.torch.save_file({}, path, {"torch_fsd": header})
    with pytest.raises(ValueError, match="past the limit"):
        fsd.UnrolledFSD.pretrained(path)


@pytest.fixture
def old():
    return safetensors.torch.load_file(STORED / "layer-outputs-v1.safetensors")


def part(stored, prefix):
    return {key.removeprefix(prefix): v for key, v in stored.items() if key.startswith(prefix)}


@pytest.mark.parametrize("form", ["dense", "blur", "own"])
def test_steps_stored_in_the_old_unit_give_their_old_results(form, old, tmp_path):
    A = {"dense": old["A"], "blur": fsd.Blur(old["kernel"], (8, 6)), "own": Rolled(old["A"])}[form]
    from_file = fsd.UnrolledFSD.pretrained(STORED / "layer-v1.safetensors")
    pickled = torch.load(STORED / "layers-v1.pickle", weights_only=False)[0]
    network = nn.ModuleDict({"layer": fsd.UnrolledFSD(7, block_size=2)})
    network.load_state_dict({f"layer.{k}": v for k, v in from_file.state_dict().items()})
    pickled.resized(7).save(tmp_path / "again.safetensors")
    again = fsd.UnrolledFSD.pretrained(tmp_path / "again.safetensors")
    for layer in (from_file, pickled, network["layer"], again, pickle.loads(pickle.dumps(again))):
        same(layer(A, old["B"]), old[f"{form} steps"], 1e-10)
    layer = fsd.UnrolledFSD(7, ByContext(7), relative=True)
    layer.load_state_dict(part(old, "module/"))
    same(layer(A, old["B"], context=torch.ones(1)), old[f"{form} module"], 1e-6)


def test_the_unit_comes_with_the_steps_and_only_with_them(old):
    layer = fsd.UnrolledFSD.pretrained(STORED / "layer-v1.safetensors")
    fresh, A = fsd.UnrolledFSD(7, block_size=2), old["A"]
    expected = fresh.step_sizes(A)
    layer.load_state_dict(fresh.state_dict())
    fresh.load_state_dict({"steps.log_gain": torch.zeros(7)}, strict=False)
    same((layer.step_sizes(A), fresh.step_sizes(A)), (expected, expected))


def test_other_things_that_release_0_1_stored_still_work(old):
    _, implicit, dense, blur = torch.load(STORED / "layers-v1.pickle", weights_only=False)
    assert dense.support == (0, 1, 2, 3)
    same(dense(implicit(dense, old["B"])), old["B"], 1e-4)
    same(blur(old["B"]), fsd.Blur(old["kernel"], (8, 6))(old["B"]))
    layer = fsd.UnrolledFSD(7, nn.Parameter(torch.tensor(0.1)))
    layer.load_state_dict(part(old, "parameter/"))
    same(layer(old["A"], old["B"]), old["parameter"], 1e-6)
